//! Wireshark's opinion of a capture file.

use std::path::Path;
use std::process::Command;

/// A display filter for packets that are malformed, or have a wrong checksum at any layer.
pub const FAULTY: &str = "_ws.malformed || _ws.expert.severity == error || ip.checksum.status == 0 \
    || udp.checksum.status == 0 || tcp.checksum.status == 0 || gre.checksum.status == 0 \
    || icmp.checksum.status == 0 || icmpv6.checksum.status == 0";

/// For each packet that passes `filter`, the value of each field. `options` are more of tshark's arguments.
#[track_caller]
pub fn fields(file: &Path, options: &[&str], filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-T", "fields", "-Y", filter, "-r"]).arg(file).args(options);
    command.args(["ip", "udp", "tcp"].map(|protocol| format!("-o{protocol}.check_checksum:TRUE")));
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    crate::succeed(&mut command).lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

#[track_caller]
pub fn assert_clean(file: &Path, options: &[&str]) {
    let faulty = fields(file, options, FAULTY, &["frame.number", "frame.protocols", "_ws.expert.message"]);
    assert!(faulty.is_empty(), "tshark faults {} packets, first {:?}", faulty.len(), faulty[0]);
}
