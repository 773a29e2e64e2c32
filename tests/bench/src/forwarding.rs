//! The table of forwarding rates.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use frames::{Ethernet, Ip, ethertype};
use kit::Signal;

use crate::cases::{self, Case};
use crate::subject::Subject;
use crate::testpmd::Testpmd;
use crate::{Options, callgrind};

/// Sends nowhere, as the null device does.
const TEACHING_SINK: &str = "net_pcap1,rx_pcap=lesson.pcap";
pub const DEVICES: [&str; 2] = ["net_pcap0,rx_pcap=in.pcap,infinite_rx=1", "net_null0,no-rx=1"];

pub fn run(options: &Options) {
    let mut rates = BTreeMap::new();
    let wanted: Vec<_> = cases::all().into_iter().filter(|(name, _)| options.wants(name)).collect();
    if !wanted.is_empty() {
        println!(
            "| Case | Mpps | testpmd | Ratio | Spread | Instructions |\n| --- | ---: | ---: | ---: | ---: | ---: |"
        );
    }
    for (name, make) in wanted {
        let (case, folder) = (make(), kit::folder());
        kit::pcap::write(&folder.path().join("in.pcap"), &case.input);
        check_output(&options.pwedge, folder.path(), &case);
        let turns = take_turns(options, folder.path(), &case);
        // Where fragments come in, the rate is that of whole frames.
        let frames_per_packet = case.output.len().min(case.input.len()) as f64 / case.input.len() as f64;
        let [ours, theirs] =
            [0, 1].map(|side| sorted(turns.iter().map(|turn| turn[side] * frames_per_packet / 1e6)));
        let ratios = sorted(turns.iter().map(|[ours, theirs]| 100.0 * ours / theirs));
        let instructions = match options.no_callgrind || case.lesson.is_some() {
            true => "-".into(),
            false => format!(
                "{:.0}",
                callgrind::instructions(&options.pwedge, folder.path(), &case) / frames_per_packet
            ),
        };
        let spread = format!("{:.0}–{:.0}%", ratios[0], ratios[ratios.len() - 1]);
        let [ours, theirs, ratio] = [&ours, &theirs, &ratios].map(|values| values[values.len() / 2]);
        let against = case
            .compared_with
            .and_then(|other| Some(format!(" ({:.0}% of {other})", 100.0 * ours / rates.get(other)?)));
        println!(
            "| {name} | {ours:.1}{} | {theirs:.1} | {ratio:.0}% | {spread} | {instructions} |",
            against.unwrap_or_default()
        );
        rates.insert(name, ours);
    }
}

pub fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

/// Our rate and testpmd's in each turn.
fn take_turns(options: &Options, folder: &Path, case: &Case) -> Vec<[f64; 2]> {
    let mut testpmd = Testpmd::start(folder, DEVICES);
    case.lesson.iter().for_each(|lesson| kit::pcap::write(&folder.join("lesson.pcap"), lesson));
    let devices = [DEVICES[0], if case.lesson.is_some() { TEACHING_SINK } else { DEVICES[1] }];
    let mut node =
        Subject::start(Command::new(&options.pwedge), folder, &case.config(devices, "idle = \"poll\""));
    assert_eq!(node.show("buffers")["hugepages"], true, "too few hugepages are free");
    let flooded = (case.macs > 0).then(|| {
        kit::wait_for("the addresses to be learnt", case.macs, || node.lan("macs"));
        node.settled_floods()
    });
    let turns = (0..options.turns.max(1))
        .map(|_| [node.turn(options.window()), testpmd.turn(options.window())])
        .collect();
    flooded.into_iter().for_each(|flooded| node.assert_floods(flooded));
    turns
}

/// One pass of the same frames into a file, so that no rate comes from wrong bytes.
fn check_output(pwedge: &Path, folder: &Path, case: &Case) {
    let config = case.config(["net_pcap0,rx_pcap=in.pcap", "net_pcap1,tx_pcap=out.pcap"], "");
    let mut node = Subject::start(Command::new(pwedge), folder, &config);
    kit::wait_for("the frames to be read", case.input.len() as u64, || node.total("packets"));
    node.process.stop(Signal::SIGTERM);
    let mut output = kit::pcap::read(&folder.join("out.pcap"));
    // The node announces its addresses to groups.
    output.retain(|frame| frame[0] & 1 == 0);
    assert_eq!(output.len(), case.output.len());
    for (found, expected) in output.iter().zip(&case.output) {
        assert_eq!(without_id(found), without_id(expected));
    }
}

/// The IP ID is the sender's choice. Reading the header verifies its checksum.
fn without_id(frame: &[u8]) -> Vec<u8> {
    let (link, packet) = Ethernet::read(frame);
    if ![ethertype::IPV4, ethertype::IPV6].contains(&link.ethertype) {
        return frame.to_vec();
    }
    let (header, payload) = Ip::read(packet);
    link.build(&Ip { id: 0, ..header }.build(payload))
}
