//! Against other implementations: recordings of FRR and freeRtr, and tshark's decoder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;
use std::time::Duration;

use ldp::codec::Kind;
use ldp::*;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};
use te::{Link, LinkId};

use crate::net::{Net, along, id, ip};
use crate::scripted::{Scripted, codes, hex};

/// LDP's payload in one recorded packet. `sequence` is `None` for UDP.
struct Segment {
    source: IpAddr,
    destination: IpAddr,
    ttl: u8,
    ports: [u8; 4],
    sequence: Option<[u8; 4]>,
    bytes: Vec<u8>,
}

fn segment(packet: &[u8]) -> Option<Segment> {
    let word = |at: usize| <[u8; 4]>::try_from(&packet[at..at + 4]).unwrap();
    let start = usize::from(packet[0] & 15) * 4;
    let rest = &packet[start..usize::from(u16::from_be_bytes([packet[2], packet[3]]))];
    let (sequence, header) = match packet[9] {
        47 if rest[2..4] == [8, 0] => return segment(&rest[4..]),
        47 if rest[2..4] == [0x88, 0x47] && rest[8] == 0x45 => return segment(&rest[8..]),
        17 => (None, 8),
        6 => (Some(word(start + 4)), usize::from(rest[12] >> 4) * 4),
        _ => return None,
    };
    let (ports, bytes) = (word(start), rest[header..].to_vec());
    let is_ldp = ports.chunks(2).any(|port| port == PORT.to_be_bytes()) && !bytes.is_empty();
    is_ldp.then(|| Segment {
        source: word(12).into(),
        destination: word(16).into(),
        ttl: packet[8],
        ports,
        sequence,
        bytes,
    })
}

/// The peer's label while the pseudowire is up, else the reason.
type State = Result<u32, String>;

/// Stands in for 198.51.100.`host`. Returns the states that the pseudowire went through, and the labels learnt.
fn replay(name: &str, host: u8) -> (Vec<State>, BTreeSet<(String, u32)>) {
    let [own, far] = [host, 3 - host].map(|host| Ipv4Addr::new(198, 51, 100, host));
    let mut peer =
        Scripted::new(Settings { link_hold_time: 90, targeted_hold_time: 90, ..Settings::new(own) });
    peer.node.te.set_link(
        LinkId(0),
        Link::new([192, 0, 2, host].into(), [192, 0, 2, 3 - host].into(), far.into(), 0),
    );
    peer.with(|ldp, now, te| ldp.set_pseudowire(now, te, 1, Some(PwConfig::new(far.into(), 1234))));
    let mut reader = PcapReader::new(
        File::open(format!("{}/tests/captures/{name}.pcap", env!("CARGO_MANIFEST_DIR"))).unwrap(),
    )
    .unwrap();
    let (mut streams, mut seen, mut states, mut labels) =
        (BTreeMap::new(), BTreeSet::new(), Vec::new(), BTreeSet::new());
    while let Some(frame) = reader.next_packet().map(|packet| packet.unwrap().data.into_owned()) {
        let Some(Segment { source, destination, ttl, ports, sequence, bytes }) =
            (frame[12..14] == [8, 0]).then(|| segment(&frame[14..])).flatten()
        else {
            continue;
        };
        if sequence.is_none() && (source == far || source == Ipv4Addr::new(192, 0, 2, 3 - host)) {
            let hello = Datagram { link: Some(LinkId(0)), source, destination, ttl, bytes };
            peer.with(|ldp, now, te| ldp.receive_hello(now, te, &hello));
        } else if source == own && sequence.is_some() && bytes[10..12] == [4, 2] {
            // The recorded side withdrew its label here, and the peer is about to release it.
            let config = PwConfig { sequencing: true, ..PwConfig::new(far.into(), 1234) };
            peer.with(|ldp, now, te| ldp.set_pseudowire(now, te, 1, Some(config)));
        } else if source == far && seen.insert((ports, sequence)) {
            peer.connection =
                *streams.entry(ports).or_insert_with(|| open(&mut peer, own.into(), far.into()));
            let complaints = codes(&peer.feed(&bytes));
            assert!(complaints.is_empty(), "{name}: {complaints:?}");
            let info = peer.node.ldp.pseudowire(1).unwrap();
            states.extend(info.remote_label.map(|label| info.reason.map_or(Ok(label), Err)));
            labels.extend(
                peer.node.ldp.mappings(far.into(), None).map(|(prefix, label)| (prefix.to_string(), label)),
            );
        }
    }
    states.dedup();
    (states, labels)
}

fn open(peer: &mut Scripted, own: IpAddr, far: IpAddr) -> ConnectionId {
    // In the recordings, a connection has ended before the next one starts.
    let earlier = peer.connection;
    peer.with(|ldp, now, te| ldp.closed(now, te, earlier));
    let dialled = peer.outputs.iter().find_map(|output| {
        if let Output::Connect { connection, .. } = output { Some(*connection) } else { None }
    });
    let crate::net::Node { ldp, te, .. } = &mut peer.node;
    dialled
        .inspect(|&connection| ldp.connected(peer.now, te, connection))
        .or_else(|| ldp.accepted(peer.now, te, own, far))
        .unwrap()
}

#[test]
fn frr_gives_its_prefix_labels_in_both_roles() {
    for (name, label) in [("frr-ldp-link", 16), ("frr-ldp-targeted", 3)] {
        for host in [1, 2] {
            let expected = [
                ("192.0.2.0/24".into(), 3),
                (format!("198.51.100.{host}/32"), label),
                (format!("198.51.100.{}/32", 3 - host), 3),
            ];
            assert_eq!(replay(name, host).1, expected.into(), "{name} as {host}");
        }
    }
}

#[test]
fn frr_brings_a_pseudowire_up_and_then_cannot_forward() {
    for host in [1, 2] {
        let fault = format!("198.51.100.{} reports that it is not forwarding (status 0x01)", 3 - host);
        assert_eq!(replay("frr-ldp-pw-fec128", host).0, [Ok(16), Err(fault)]);
    }
}

#[test]
fn freertr_brings_a_pseudowire_up_and_relabels_it() {
    assert_eq!(replay("frr-vs-freertr-ldp-pw", 1).0, [Ok(0x1106b), Ok(0x43964)]);
    let (states, labels) = replay("freertr-ldp-pw-over-gre", 1);
    assert_eq!((states.len(), states.last()), (2, Some(&Ok(0x4bdf3))));
    assert!(labels.contains(&("198.51.100.2/32".into(), 0x68f0b)));
}

/// Runs that between them send every kind of message and TLV.
fn everything_sent() -> Vec<Net> {
    let mut net = Net::new(&[[0, 1], [1, 2]], 0, |settings| {
        (settings.loop_detection, settings.on_demand) = (Some(9), true)
    });
    let v6: IpAddr = "2001:db8::1".parse().unwrap();
    for addresses in [BTreeSet::from([ip(0), v6]), BTreeSet::new()] {
        net.with(0, |ldp, now, te| ldp.set_addresses(now, te, addresses)).unwrap();
    }
    for (node, route) in [
        (2, PrefixRoute::Local),
        (1, PrefixRoute::Via(Net::address(1, 1))),
        (0, PrefixRoute::Via(Net::address(0, 1))),
    ] {
        net.with(node, |ldp, now, te| ldp.set_prefix(now, te, v6.into(), Some(route))).unwrap();
    }
    let mut config = LspConfig { pinned: true, resource_classes: Some(u32::MAX), ..along(&[1], 1) };
    let nodes = [
        AbstractNode::Prefix(v6.into()),
        AbstractNode::AutonomousSystem(64496),
        AbstractNode::Lsp(LspId { ingress: id(2), local: 1 }),
    ];
    config.path.extend(nodes.map(|node| ErHop { node, loose: true }));
    net.signal(1, config);
    let mut wires = crate::pseudowires::pair(|pw| pw.control_word = false, |pw| pw.fragmentation = true);
    wires.with(1, |ldp, now, te| ldp.clear_pseudowire(now, te, 1));
    wires.run(1);
    wires
        .with(1, |ldp, now, te| {
            ldp.set_pseudowire(now, te, 1, Some(PwConfig { status: 1, ..PwConfig::new(ip(0), 42) }))
        })
        .unwrap();
    wires.run(1);
    wires.with(0, Ldp::shutdown);
    [net, wires].into_iter().chain((0..8).map(crate::modification::storm)).collect()
}

#[test]
fn tshark_decodes_all_that_is_sent() {
    if Command::new("tshark").arg("--version").output().is_err() {
        // Past the harness, which would swallow what `eprintln!` writes.
        return std::io::Write::write_all(&mut std::io::stderr(), b"skipped: tshark is not installed\n")
            .unwrap();
    }
    let (nets, file) = (everything_sent(), tempfile::NamedTempFile::new().unwrap());
    let mut writer = PcapWriter::with_header(
        file.as_file(),
        PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() },
    )
    .unwrap();
    let mut sequence = 1;
    for pdus in nets.iter().flat_map(|net| &net.pdus) {
        let length = pdus.len() + 40;
        let headers = format!(
            "4500 {length:04x} 00000000 ff06 0000 c0000201 c0000202  c000 0286 {sequence:08x} 00000001 5018 ffff 00000000"
        );
        writer
            .write_packet(&PcapPacket::new(
                Duration::ZERO,
                length as u32,
                &[&hex(&headers)[..], pdus].concat(),
            ))
            .unwrap();
        sequence += pdus.len();
    }
    let frames = |filter: &str| {
        let output = Command::new("tshark")
            .arg("-r")
            .arg(file.path())
            .args(["-Y", filter, "-T", "fields", "-e", "ldp.msg.type"])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(frames("_ws.malformed || _ws.expert.severity >= error || !ldp"), "");
    let decoded = frames("ldp");
    for kind in [
        Kind::Notification,
        Kind::AddressWithdraw,
        Kind::Mapping,
        Kind::Request,
        Kind::Withdraw,
        Kind::Release,
        Kind::Abort,
    ] {
        let sent: usize = nets.iter().map(|net| net.sent(kind).len()).sum();
        assert!(sent > 0 && decoded.matches(&format!("{:#06x}", kind as u16)).count() == sent, "{kind:?}");
    }
    assert_ne!(
        frames(
            "ldp.msg.tlv.lspid.actflg == 1 && ldp.msg.tlv.lspid.lsrid == 192.0.2.1 && ldp.msg.tlv.cdr == 625000"
        ),
        ""
    );
}
