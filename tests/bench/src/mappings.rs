//! One node takes many label mappings from another over a new LDP session, and installs them.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use api::Request;
use kit::Namespace;

use crate::Options;
use crate::subject::Subject;

const MAPPINGS: u32 = 100_000;
/// The range that RFC 2544 sets aside for benchmarks.
const FIRST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const LONGEST: Duration = Duration::from_secs(120);

pub fn run(options: &Options) {
    if !options.wants("ldp mappings") || kit::skip::without_root() {
        return;
    }
    println!("\n| LDP | Taken and installed |\n| --- | ---: |");
    for (title, password) in [("", ""), (", with TCP MD5", "password = 'bench'")] {
        println!("| {MAPPINGS} mappings{title} | {:.2} s |", measure(options, password).as_secs_f64());
    }
}

/// Both sides route every prefix onwards over an LDP link, so each has a label of its own for each.
/// Side 0 does so through side 1, whose next hop never answers.
fn config(side: usize, password: &str, protocols: &str) -> String {
    let (role, near, far) = (["server", "client"][side], side + 1, 2 - side);
    let mut config = format!(
        "[node]\nrouter-id = '192.0.2.{near}'\n[dataplane]\ncores = [{side}]\n\
         [port.core]\ndevice = 'net_memif0,role={role},socket=core'\naddresses = ['192.0.2.{near}/24']\n\
         [port.beyond]\ndevice = 'net_null0,no-rx=1'\naddresses = ['203.0.113.1/24']\n\
         [link.core]\nport = 'core'\nneighbor = '192.0.2.{far}'\nprotocols = [{protocols}]\n\
         [link.beyond]\nport = 'beyond'\nneighbor = '203.0.113.2'\nprotocols = ['ldp']\n\
         [ldp]\ncontrol = 'independent'\n[[ldp.neighbor]]\naddress = '192.0.2.{far}'\n{password}\n"
    );
    for index in 0..MAPPINGS {
        let (address, via) =
            (Ipv4Addr::from_bits(FIRST.to_bits() + index), ["192.0.2.2", "203.0.113.2"][side]);
        writeln!(config, "[[route]]\nprefix = '{address}/32'\nvia = '{via}'").unwrap();
    }
    config
}

/// From the start of a session, in which as many mappings go the other way.
fn measure(options: &Options, password: &str) -> Duration {
    let (edge, folders) = (Namespace::quiet("edge"), [kit::folder(), kit::folder()]);
    let [taker, giver] = [0, 1].map(|side| {
        let config = config(side, password, ["'ldp'", ""][side]);
        edge.enter(|| Subject::start(Command::new(&options.pwedge), folders[side].path(), &config))
    });
    kit::wait_until("the link", || taker.show("links")[1]["state"] == "up");
    std::fs::write(folders[1].path().join("pwedge.toml"), config(1, password, "'ldp'")).unwrap();
    api::ask(&giver.socket, &Request::Reload).unwrap();
    let began = Instant::now();
    while taker.show("peers")[0]["prefix_mappings"].as_u64() < Some(MAPPINGS.into()) {
        assert!(began.elapsed() < LONGEST, "the mappings did not arrive: {}", taker.show("peers"));
        std::thread::sleep(Duration::from_millis(5));
    }
    let taken = began.elapsed();
    let installed =
        || taker.show("labels").as_array().unwrap().iter().filter(|row| row["out"][0].is_u64()).count();
    kit::wait_for("the labels that are swapped", MAPPINGS as usize, installed);
    taken
}
