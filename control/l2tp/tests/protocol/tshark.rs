//! Whole exchanges, as Wireshark reads them.

use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use l2tp::*;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use tempfile::NamedTempFile;

use crate::net::*;

/// Wireshark does not decode the AVPs of RFC 4667 and 4623, and reads a binary Remote End ID as text.
const HARMLESS: [&str; 2] = ["Vendor-Specific AVP data", "Trailing stray characters"];

/// An Ethernet frame, without the checksums that tshark does not check.
fn frame(datagram: &Datagram) -> Vec<u8> {
    let Path { local: IpAddr::V4(from), remote: IpAddr::V4(to), ports } = datagram.path else {
        panic!("not IPv4")
    };
    let length = datagram.payload.len() as u16;
    let udp = ports
        .map_or(vec![], |ports| [ports.local, ports.remote, length + 8, 0].map(u16::to_be_bytes).concat());
    let protocol = if ports.is_some() { 17 } else { 115 };
    let ip =
        [0x0800, 0x4500, 20 + udp.len() as u16 + length, 0, 0, 0x4000 + protocol, 0].map(u16::to_be_bytes);
    [&[2; 12][..], &ip.concat(), &from.octets(), &to.octets(), &udp, &datagram.payload].concat()
}

/// Records every type of message that the endpoint sends.
fn record(adjust: impl Fn(&mut PeerConfig)) -> (NamedTempFile, usize) {
    let mut net = Net::pair(1, 2, |host, config| {
        config.passive = host == 1;
        config.reassembly = Some(Reassembly { mru: 1480, mrru: 9000 });
        adjust(config);
    });
    net.hosts[0].set(3, PseudowireConfig { identity: Identity::named(b"blue", b"a", b"b"), ..port(0) });
    net.hosts[1].set(2, PseudowireConfig { mtu: Some(1400), ..port(2) });
    net.run(1);
    net.hosts[1].endpoint.set_circuit(PseudowireId(1), false, net.now);
    (2..=3).for_each(|id| net.hosts[0].endpoint.remove_pseudowire(PseudowireId(id), net.now));
    net.run(70);
    net.hosts[0].endpoint.shutdown(net.now);
    net.run(1);

    let file = NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(file.as_file()).unwrap();
    for frame in net.sent.iter().map(frame) {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame)).unwrap();
    }
    (file, net.sent.len())
}

/// For each packet: its message type, whether its digest is wrong, and any complaints.
fn dissect(file: &NamedTempFile, secret: &str) -> Vec<[String; 3]> {
    let output = Command::new("tshark")
        .args(["-o", &format!("l2tp.shared_secret:{secret}"), "-T", "fields"])
        .args([
            "-e",
            "l2tp.avp.message_type",
            "-e",
            "l2tp.incorrect_digest",
            "-e",
            "_ws.expert.message",
            "-r",
        ])
        .arg(file.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let fields = |line: &str| line.split('\t').map(String::from).collect::<Vec<_>>().try_into().unwrap();
    String::from_utf8(output.stdout).unwrap().lines().map(fields).collect()
}

fn tshark_is_absent() -> bool {
    let absent = Command::new("tshark").arg("--version").output().is_err();
    if absent {
        eprintln!("skipped: tshark is not installed");
    }
    absent
}

fn assert_clean(file: &NamedTempFile, count: usize) {
    let packets = dissect(file, "s");
    assert_eq!(packets.len(), count);
    let mut complaints = packets.iter().flat_map(|packet| packet[2].split_terminator(','));
    assert!(complaints.all(|complaint| HARMLESS.contains(&complaint)), "{packets:?}");
    assert!(packets.iter().all(|packet| packet[1].is_empty()), "{packets:?}");
    for kind in [1, 2, 3, 4, 6, 10, 11, 12, 14, 16] {
        assert!(packets.iter().any(|packet| packet[0] == kind.to_string()), "no message of type {kind}");
    }
}

#[test]
fn nothing_is_malformed() {
    if tshark_is_absent() {
        return;
    }
    let variants: [fn(&mut PeerConfig); 4] = [
        |_| {},
        |config| (config.transport, config.dialect) = (UDP, Dialect::Cisco),
        |config| (config.secrets, config.challenge) = (secrets(&["s"]), true),
        |config| (config.secrets, config.hide_avps) = (secrets(&["s"]), true),
    ];
    for (file, count) in variants.map(record) {
        assert_clean(&file, count);
    }
}

#[test]
fn digests_verify_under_the_right_secret_only() {
    if tshark_is_absent() {
        return;
    }
    for (digest, transport) in [(DigestKind::Md5, Transport::Ip), (DigestKind::Sha1, UDP)] {
        let (file, count) = record(|config| {
            (config.secrets, config.digest, config.transport) = (secrets(&["s"]), digest, transport)
        });
        assert_clean(&file, count);
        assert_eq!(dissect(&file, "wrong").iter().filter(|packet| !packet[1].is_empty()).count(), count);
    }
}
