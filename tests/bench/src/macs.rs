//! A LAN with a million addresses, taught over a veth at a pace that it can follow.

use std::process::Command;

use kit::Namespace;

use crate::Options;
use crate::cases::lans;
use crate::forwarding::{DEVICES, sorted};
use crate::signalling::resident_bytes;
use crate::subject::Subject;

const NAME: &str = "vpn: 1,000,000 MACs";
const MACS: u32 = 1_000_000;
/// Their destinations' slots fill 4 MB of cache lines.
const FRAMES: u32 = 65_536;
const MOST_ROUNDS: usize = 20;
const TEACHER: &str =
    "[port.teacher]\ninterface = 'teacher'\nmac = '02:00:00:00:00:01'\naddresses = ['198.51.100.1/24']\n";

pub fn run(options: &Options) {
    if !options.wants(NAME) || kit::skip::without_root() {
        return;
    }
    let (case, folder, namespace) =
        (lans::unicast(true, MACS, FRAMES), kit::folder(), Namespace::quiet("bench"));
    kit::pcap::write(&folder.path().join("in.pcap"), &case.input);
    namespace.veth("teacher", &namespace, "far", 1500);
    let config = case.config(DEVICES, "idle = \"poll\"") + TEACHER;
    let mut node = namespace.enter(|| Subject::start(Command::new(&options.pwedge), folder.path(), &config));
    let (before, sender) = (resident_bytes(&node), namespace.raw_sender("far"));
    let is_taught = (0..MOST_ROUNDS).any(|_| {
        (0..MACS).for_each(|number| sender.send(&lans::greeting_from_afar(number)));
        node.lan("macs") == case.macs
    });
    assert!(is_taught, "only {} addresses were learnt", node.lan("macs"));

    let (bytes, flooded) = (resident_bytes(&node).saturating_sub(before), node.settled_floods());
    let rates = sorted((0..options.turns.max(1)).map(|_| node.turn(options.window()) / 1e6));
    node.assert_floods(flooded);
    println!("\n| Case | Mpps, encap | Resident bytes a MAC |\n| --- | ---: | ---: |");
    println!("| {NAME} | {:.1} | {:.0} |", rates[rates.len() / 2], bytes as f64 / case.macs as f64);
}
