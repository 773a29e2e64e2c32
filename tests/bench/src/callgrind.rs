//! Counts of instructions, which unlike time are the same in every run.

use std::path::Path;
use std::process::Command;

use kit::Signal;

use crate::cases::Case;
use crate::subject::Subject;

/// Forwarding alone: the drivers' receive and transmit are outside it.
const FUNCTION: &str = "*worker::poll::Worker::forward*";
const LEAST_PACKETS: usize = 4096;
/// The client's thread reads the file, and the control thread does the rest.
const RELOAD: [&str; 4] = [
    "pwedge::run::reloading::<impl pwedge::run::remote::Remote>::reload",
    "node::reload::<impl node::Node>::admit",
    "node::comparison::<impl node::Node>::compare",
    "node::reload::<impl node::Node>::commit",
];

/// Counts within `functions`, none of which may call another.
fn callgrind(functions: &[&str]) -> Command {
    let mut command = Command::new("valgrind");
    command.args(["--tool=callgrind", "--callgrind-out-file=callgrind.out", "--fair-sched=yes"]);
    command.args(functions.iter().map(|function| format!("--toggle-collect={function}")));
    command
}

fn total(mut node: Subject, folder: &Path, functions: &[&str]) -> f64 {
    node.process.stop(Signal::SIGTERM);
    let profile = std::fs::read_to_string(folder.join("callgrind.out")).unwrap();
    for function in functions {
        assert!(profile.contains(function.trim_matches('*')), "callgrind never saw {function}");
    }
    let total: f64 =
        profile.lines().find_map(|line| line.strip_prefix("totals:")).unwrap().trim().parse().unwrap();
    assert!(total > 0.0, "callgrind counted nothing in {functions:?}");
    total
}

pub fn reload(pwedge: &Path, files: &[String; 2]) -> f64 {
    let (folder, mut command) = (kit::folder(), callgrind(&RELOAD));
    command.arg(format!("--zero-before={}", RELOAD[0])).arg(pwedge);
    let slow = "[dataplane]\neal = ['--no-huge']\nwatchdog = 'off'\n";
    let [before, after] = files.each_ref().map(|file| file.replace("[dataplane]\n", slow));
    let node = Subject::start(command, folder.path(), &before);
    std::fs::write(folder.path().join("pwedge.toml"), after).unwrap();
    api::ask(&node.socket, &api::Request::Reload).unwrap();
    total(node, folder.path(), &RELOAD)
}

pub fn instructions(pwedge: &Path, folder: &Path, case: &Case) -> f64 {
    let packets = LEAST_PACKETS.next_multiple_of(case.input.len());
    kit::pcap::write(
        &folder.join("counted.pcap"),
        &case.input.iter().cycle().take(packets).cloned().collect::<Vec<_>>(),
    );
    let mut command = callgrind(&[FUNCTION]);
    command.arg(pwedge);
    let config =
        case.config(["net_pcap0,rx_pcap=counted.pcap", "net_null0,no-rx=1"], "eal = [\"--no-huge\"]");
    let node = Subject::start(command, folder, &config);
    kit::wait_for("the packets to be counted", packets as u64, || node.total("packets"));
    node.assert_no_drops();
    total(node, folder, &[FUNCTION]) / packets as f64
}
