//! Wireshark reads every kind of packet that the stack builds.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use host::{Host, Output, Problem};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::datagrams::datagram;
use crate::errors::{LABELS, LINK};
use crate::support::*;

fn one_of_each() -> Vec<Output> {
    let mut host = Host::new(1);
    host.set_interface(0, Some(dual_stack()), T0);
    host.receive_arp(0, &arp(1, PEER_MAC, "192.0.2.3", OWN4), T0).unwrap();
    receive(&mut host, &solicitation("fe80::2", OWN6, OWN6, "")).unwrap();
    let mut outputs = Vec::new();
    for (own, peer, far, echo) in
        [(OWN4, PEER4, FAR4, "0800 0000 0001 0001"), (OWN6, PEER6, FAR6, "8000 0000 0001 0001")]
    {
        let offender = udp(far, peer, 9, &[0; 1400]);
        // By default tshark looks for an IPv4 extension only if the quoted packet is short.
        let probe = udp(far, peer, 9, &[0; 32]);
        receive(&mut host, &icmp(far, own, echo, b"odd")).unwrap();
        receive(&mut host, &udp(far, own, 9, b"odd")).unwrap_err();
        receive(&mut host, &ip(far, own, 253, b"odd")).unwrap_err();
        let transport = host::Transport::Udp { source_port: 9, destination_port: 9 };
        host.send(host::Datagram { transport, ..datagram(own, far, b"odd") }, T0).unwrap();
        host.resolve(0, addr(peer), offender.clone(), T0).unwrap();
        for problem in [Problem::TooBig { mtu: 1300 }, Problem::TimeExceeded, Problem::NoRoute] {
            for (offender, labels) in [(&offender, &[][..]), (&probe, &LABELS)] {
                outputs.push(Output::Packet(host.icmp_error(problem, offender, labels, LINK, T0).unwrap()));
            }
        }
    }
    outputs.extend(drain(&mut host));
    outputs.extend(run_until(&mut host, secs(3)).into_iter().map(|(_, output)| output));
    outputs
}

fn write_capture(path: &Path) {
    let mut capture = PcapWriter::new(File::create(path).unwrap()).unwrap();
    for output in one_of_each() {
        let output = match output {
            Output::Packet(packet) => {
                frame(PEER_MAC, if packet[0] >> 4 == 4 { 0x0800 } else { 0x86dd }, &packet)
            }
            other => other,
        };
        if let Output::Frame { frame, .. } = output {
            capture.write_packet(&PcapPacket::new(T0, frame.len() as u32, &frame)).unwrap();
        }
    }
}

const FIELDS: &str = "arp.opcode icmp.type icmp.code icmp.mtu icmp.checksum.status icmp.ext.checksum.status \
    icmp.mpls.label icmpv6.type icmpv6.code icmpv6.mtu icmpv6.length icmpv6.checksum.status ip.checksum.status \
    udp.checksum.status _ws.malformed";

/// The fields that a packet has. A checksum status of 1 is good.
fn summarize(line: &str) -> String {
    let present = FIELDS.split_whitespace().zip(line.split('\t')).filter(|(_, value)| !value.is_empty());
    present.map(|(field, value)| format!("{field}={value}")).collect::<Vec<_>>().join(" ")
}

#[test]
fn tshark_decodes_everything_with_valid_checksums() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("host.pcap");
    write_capture(&path);
    let mut tshark = Command::new("tshark");
    tshark.args("-n -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields -r".split(' ')).arg(&path);
    tshark.args(FIELDS.split_whitespace().flat_map(|field| ["-e", field]));
    let output = match tshark.output() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            return eprintln!("skipped: tshark is not installed");
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let packets: Vec<String> = String::from_utf8_lossy(&output.stdout).lines().map(summarize).collect();
    assert_eq!(packets, expected());
}

fn expected() -> Vec<String> {
    let labels = "icmp.ext.checksum.status=1 icmp.mpls.label=100,200";
    // A quotation that is cut short has a UDP checksum that cannot be verified.
    let (cut, whole) = ("udp.checksum.status=2", "udp.checksum.status=1");
    let v4 =
        |kind, code, extra: &str| format!("icmp.type={kind} icmp.code={code} {extra}icmp.checksum.status=1");
    let v6 = |kind, code, extra: &str| {
        format!("icmpv6.type={kind} icmpv6.code={code} {extra}icmpv6.checksum.status=1")
    };
    let (header, headers) = ("ip.checksum.status=1", "ip.checksum.status=1,1");
    let mut packets = Vec::new();
    for error in [v4(3, 4, "icmp.mtu=1300 "), v4(11, 0, ""), v4(3, 0, "")] {
        packets.extend([format!("{error} {headers} {cut}"), format!("{error} {labels} {headers} {whole}")]);
    }
    packets.extend([cut, whole].map(|udp| format!("{} {udp}", v6(2, 0, "icmpv6.mtu=1300 "))));
    for kind in [3, 1] {
        packets.push(format!("{} {cut}", v6(kind, 0, "")));
        packets.push(format!("{labels} {} {whole}", v6(kind, 0, "icmpv6.length=16 ")));
    }
    let (request, reply) = (|| "arp.opcode=1".to_string(), "arp.opcode=2".to_string());
    packets.extend([request(), v6(136, 0, ""), v6(136, 0, ""), reply, v6(136, 0, "")]);
    packets.extend([
        format!("{} {header}", v4(0, 0, "")),
        format!("{} {headers} {whole}", v4(3, 3, "")),
        format!("{} {headers}", v4(3, 2, "")),
        format!("{header} {whole}"),
        request(),
    ]);
    packets.extend([
        v6(129, 0, ""),
        format!("{} {whole}", v6(1, 4, "")),
        v6(4, 1, ""),
        whole.into(),
        v6(135, 0, ""),
    ]);
    packets.extend([request(), v6(135, 0, ""), request(), v6(135, 0, "")]);
    packets.extend([format!("{} {headers} {cut}", v4(3, 1, "")), format!("{} {cut}", v6(1, 3, ""))]);
    packets
}
