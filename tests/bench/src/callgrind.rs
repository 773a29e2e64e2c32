//! Instructions a packet, which unlike time are the same in every run.

use std::path::Path;
use std::process::Command;

use kit::Signal;

use crate::cases::Case;
use crate::subject::Subject;

/// Forwarding alone: the drivers' receive and transmit are outside it.
const FUNCTION: &str = "*worker::poll::Worker::forward*";
const LEAST_PACKETS: usize = 4096;

pub fn instructions(pwedge: &Path, folder: &Path, case: &Case) -> f64 {
    let packets = LEAST_PACKETS.next_multiple_of(case.input.len());
    kit::pcap::write(
        &folder.join("counted.pcap"),
        &case.input.iter().cycle().take(packets).cloned().collect::<Vec<_>>(),
    );
    let mut command = Command::new("valgrind");
    command.args(["--tool=callgrind", "--callgrind-out-file=callgrind.out", "--fair-sched=yes"]);
    command.arg(format!("--toggle-collect={FUNCTION}")).arg(pwedge);
    let config =
        case.config(["net_pcap0,rx_pcap=counted.pcap", "net_null0,no-rx=1"], "eal = [\"--no-huge\"]");
    let mut node = Subject::start(command, folder, &config);
    kit::wait_for("the packets to be counted", packets as u64, || node.total("packets"));
    node.assert_no_drops();
    node.process.stop(Signal::SIGTERM);
    let profile = std::fs::read_to_string(folder.join("callgrind.out")).unwrap();
    let total: f64 =
        profile.lines().find_map(|line| line.strip_prefix("totals:")).unwrap().trim().parse().unwrap();
    assert!(total > 0.0, "callgrind never saw {FUNCTION}");
    total / packets as f64
}
