//! Against what others wrote: freeRtr's recorded messages, and tshark's decoder.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};
use rsvp::codec::{Hello, Kind, Message, Sender};
use rsvp::{Datagram, Key, LspSpec, PathHop};
use te::{Link, LinkId};

use crate::sim::*;

pub fn captured(file: &str) -> Vec<Datagram> {
    let path = format!("{}/tests/captures/{file}", env!("CARGO_MANIFEST_DIR"));
    let mut reader = PcapReader::new(std::fs::File::open(path).unwrap()).unwrap();
    let mut datagrams = Vec::new();
    while let Some(frame) = reader.next_packet() {
        let frame = frame.unwrap().data.into_owned();
        let ip = &frame[14..];
        let v4 = |at| IpAddr::from(wire::bytes::array::<4>(ip, at).unwrap());
        let v6 = |at| IpAddr::from(wire::bytes::array::<16>(ip, at).unwrap());
        let (source, destination, ttl, bytes) = match frame[12..14] {
            [0x08, 0] if ip[9] == 46 => (v4(12), v4(16), ip[8], &ip[usize::from(ip[0] & 0xf) * 4..]),
            [0x86, 0xdd] if ip[6] == 0 && ip[40] == 46 => (v6(8), v6(24), ip[7], &ip[48..]),
            [0x86, 0xdd] if ip[6] == 46 => (v6(8), v6(24), ip[7], &ip[40..]),
            _ => continue,
        };
        datagrams.push(Datagram {
            link: Some(LinkId(0)),
            source,
            destination,
            ttl,
            // It is the only option in these captures.
            router_alert: ![20, 40].contains(&(ip.len() - bytes.len())),
            bytes: bytes.to_vec(),
        });
    }
    datagrams
}

const CAPTURES: [&str; 2] = ["freertr-rsvp-te-ipv4.pcap", "freertr-rsvp-te-ipv6.pcap"];

/// C1 is `local`, and C2 is silent so that the test can play freeRtr.
fn facing(local: IpAddr, freertr: IpAddr) -> Net {
    let mut layout = Layout { topology: false, ..Layout::new() };
    (layout.ids[C1], layout.ids[C2], layout.ids[C3]) = (local, freertr, id(20));
    layout.wires.truncate(1);
    (layout.wires[0].links[0], layout.wires[0].options[1]) =
        (Link::new(local, freertr, freertr, 100 * M), None);
    layout.start()
}

#[test]
fn freertr_messages_encode_back_to_the_same_bytes() {
    for datagram in CAPTURES.into_iter().flat_map(captured) {
        assert_eq!(Message::decode(&datagram.bytes).unwrap().encode(None), datagram.bytes);
    }
}

#[test]
fn as_freertrs_egress_we_answer_as_freertr_does() {
    for datagrams in CAPTURES.map(captured) {
        let messages: Vec<_> =
            datagrams.iter().map(|datagram| Message::decode(&datagram.bytes).unwrap()).collect();
        let tear = messages.iter().position(|message| message.kind == Kind::PathTear).unwrap();
        let find = |kind| {
            messages.iter().position(|it| it.kind == kind && it.session == messages[tear].session).unwrap()
        };
        let path = &datagrams[find(Kind::Path)];
        let mut net = facing(path.destination, path.source);
        net.deliver(C1, path);
        net.run(600.0);
        let mut expected = Message {
            refresh_ms: Some(30_000),
            refresh_reduction: true,
            ..messages[find(Kind::Resv)].clone()
        };
        expected.flows[0].label.as_mut().unwrap().value = net.info(C1).in_label.unwrap();
        assert_eq!(net.last(C1, C2, Kind::Resv), expected);
        net.deliver(C1, &datagrams[tear]);
        net.run(3.0);
        net.assert_clean();
    }
}

#[test]
fn as_freertrs_ingress_we_send_what_it_needs_and_take_its_resv() {
    for datagrams in CAPTURES.map(captured) {
        let mut resv = Message::decode(&datagrams[1].bytes).unwrap();
        let (freertr, local) = (datagrams[1].source, datagrams[1].destination);
        let mut net = facing(local, freertr);
        net.set(C1, LspSpec::new("gold", freertr, M));
        let path = net.last(C1, C2, Kind::Path);
        assert!(path.explicit_route.is_some() && path.attribute.is_some() && path.adspec.is_some());
        assert!(net.log[0].message.id.is_none() && net.log[0].datagram.router_alert);
        // It echoes the session, but only four bytes of the extended tunnel ID.
        let mut session = path.session.unwrap();
        if let IpAddr::V6(whole) = session.extended {
            session.extended = IpAddr::from(*whole.octets().first_chunk::<4>().unwrap());
        }
        (resv.session, resv.flows[0].sender) =
            (Some(session), Sender { address: local, ..path.sender.unwrap() });
        net.inject(0, C1, &resv);
        net.run(100.0);
        assert_eq!(net.nodes[C1].forwarding[&LSP].next_hop.labels, [resv.flows[0].label.unwrap().value]);
    }
}

/// A network that has sent every kind of message but Hello.
pub fn busy_network(layout: Layout) -> Net {
    let mut net = layout.everywhere(|options| options.confirm = true).start();
    let (ids, exit) = (net.layout.ids.clone(), net.layout.wires[9].links[0].local);
    let path = vec![loose(ids[C3]), strict(exit), PathHop::Label(500), PathHop::UpstreamLabel(600)];
    for bandwidth in [M, 2 * M] {
        net.set(E1, LspSpec { to: ids[E3], path: path.clone(), notify: true, ..both_ways(E3, bandwidth) });
    }
    net.run(46.0);
    net.set(
        C1,
        LspSpec {
            to: ids[C3],
            affinity: te::Affinity { exclude_any: 1, ..Default::default() },
            ..spec(C3, M)
        },
    );
    net.inject(1, C2, &Message { kind: Kind::ResvTear, ..net.last(C3, C2, Kind::Resv) });
    net.change_link(1, |link| link.bandwidth = 0);
    net.run(2.0);
    net
}

fn ip_packet(datagram: &Datagram) -> Vec<u8> {
    let len = |header: usize| ((header + datagram.bytes.len()) as u16).to_be_bytes();
    let header = match (datagram.source, datagram.destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            [&[0x45, 0][..], &len(20), &[0, 0, 0, 0, 255, 46, 0, 0], &from.octets(), &to.octets()].concat()
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            [&[0x60, 0, 0, 0][..], &len(0), &[46, 255], &from.octets(), &to.octets()].concat()
        }
        _ => panic!("mixed IP versions"),
    };
    [header, datagram.bytes.clone()].concat()
}

#[test]
fn tshark_decodes_every_kind_of_message() {
    if Command::new("tshark").arg("-v").output().is_err() {
        return eprintln!("skipped: tshark is not installed");
    }
    let logs = [Layout::new(), Layout::with_vpns(), Layout::with_addresses(v6)]
        .map(|layout| busy_network(layout).log);
    let mut datagrams: Vec<_> = logs.iter().flatten().map(|sent| sent.datagram.clone()).collect();
    let hello =
        Message { hello: Some(Hello { ack: true, source: 1, destination: 2 }), ..Message::new(Kind::Hello) };
    datagrams.push(Datagram {
        bytes: hello.encode(Some((&Key { id: 1, secret: vec![1] }, 1))),
        ..datagrams[0].clone()
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer =
        PcapWriter::with_header(file.as_file(), PcapHeader { datalink: DataLink::RAW, ..Default::default() })
            .unwrap();
    for packet in datagrams.iter().map(ip_packet) {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, packet.len() as u32, &packet)).unwrap();
    }
    let tshark = |arguments: &[&str]| {
        let output = Command::new("tshark").arg("-r").arg(file.path()).args(arguments).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap()
    };
    let kinds: BTreeSet<u8> =
        tshark(&["-T", "fields", "-e", "rsvp.msg"]).lines().map(|kind| kind.parse().unwrap()).collect();
    assert_eq!(kinds, Kind::ALL.map(|kind| kind as u8).into());
    assert_eq!(tshark(&["-Y", "ip && (_ws.malformed || _ws.expert.severity >= warning)"]), "");
    // tshark says these of any IPv6 LSP, freeRtr's too.
    let own_faults = ["", "Trying to fetch an IPv4 address with length 16", "Unknown session type"];
    let remarks = tshark(&["-Y", "ipv6", "-T", "fields", "-e", "_ws.expert.message"]);
    assert_eq!(remarks.split([',', '\n']).find(|remark| !own_faults.contains(remark)), None);
    assert!(!tshark(&["-V"]).contains("incorrect"));
}
