//! What the tail of a tunnel takes, and what it drops.

use std::collections::BTreeMap;

use frames::*;
use kit::{Node, json};

use crate::support::*;

const COOKIE: [u8; 4] = [0xc0, 0xff, 0xee, 1];

fn start(arriving: &[Vec<u8>]) -> Node {
    let config = [
        "[port.cust]\ndevice = 'net_pcap1,tx_pcap=out.pcap'\n",
        &core_device(1, "net_pcap0,rx_pcap=in.pcap", 1600),
        &tunnel("ip", "l2tp-ip", "192.0.2.2"),
        &tunnel("udp", "l2tp-udp", "2001:db8::2"),
        &tunnel("gre", "mpls-gre", "192.0.2.2"),
        &tunnel("other", "mpls-ip", "192.0.2.2"),
        &pseudowire("gre", "cust.3", "gre", "label", [103, 203]),
        &pseudowire("udp", "cust.2", "udp", "session", [2, 12]),
        &pseudowire("ip", "cust", "ip", "session", [1, 11]),
        "static.local-cookie = 'c0ffee01'",
    ];
    Node::start_with(&config.concat(), &[("in.pcap", arriving)])
}

fn v4(protocol: u8) -> Ip {
    Ip::new("192.0.2.2", "192.0.2.1", protocol)
}

fn over_ip(ip: &Ip, frame: &[u8]) -> Vec<u8> {
    from_far_side(ip, &l2tp_over_ip(1, &COOKIE, frame))
}

fn over_udp(extensions: &[(u8, Vec<u8>)], frame: &[u8]) -> Vec<u8> {
    let ip = Ip { extensions: extensions.to_vec(), ..Ip::new("2001:db8::2", "2001:db8::1", protocol::UDP) };
    from_far_side(&ip, &udp(&ip, L2TP_PORT, L2TP_PORT, &l2tp_over_udp(2, &[], frame)))
}

fn labelled(label: u32, frame: &[u8]) -> Vec<u8> {
    mpls(&[Label::new(label, 64)], &[&control_word(Piece::Whole, 0, 0), frame].concat())
}

fn over_gre(ip: &Ip, label: u32, frame: &[u8]) -> Vec<u8> {
    from_far_side(ip, &Gre { checksum: true, ..Gre::MPLS }.build(&labelled(label, frame)))
}

fn flipped(mut frame: Vec<u8>, at: usize) -> Vec<u8> {
    frame[at] ^= 1;
    frame
}

#[test]
fn padding_options_and_extension_headers_are_left_behind() {
    let (shortest, plain) = (numbered(&[], 0, 4)[..14].to_vec(), numbered(&[], 1, 46));
    let [second, third] = [2, 3].map(|vlan| numbered(&[Tag::customer(vlan)], 2, 60));
    let padding = vec![1, 4, 0, 0, 0, 0];
    let arriving = [
        [over_ip(&v4(protocol::L2TP), &shortest), vec![0; 4]].concat(),
        over_ip(&Ip { options: vec![1, 1, 1, 0], ..v4(protocol::L2TP) }, &plain),
        over_udp(
            &[(protocol::HOP_BY_HOP, padding.clone()), (protocol::DESTINATION_OPTIONS, padding)],
            &second,
        ),
        [over_gre(&v4(protocol::GRE), 103, &third), vec![0xee; 9]].concat(),
    ];
    let node = start(&arriving);
    assert_eq!(written(&node, "out.pcap", 4), [shortest, plain, second, third]);
    assert_eq!(node.drops(), json!({}));
}

#[test]
fn each_fault_is_counted_once_under_its_name() {
    let frame = numbered(&[], 0, 100);
    let (l2tp, gre) = (v4(protocol::L2TP), v4(protocol::GRE));
    let stranger = |protocol| Ip::new("192.0.2.3", "192.0.2.1", protocol);
    let cases = [
        ("bad_checksum", flipped(over_ip(&l2tp, &frame), 24)),
        ("bad_checksum", flipped(over_udp(&[], &frame), 100)),
        ("bad_checksum", flipped(over_gre(&gre, 103, &frame), 100)),
        ("bad_source", over_ip(&stranger(protocol::L2TP), &frame)),
        ("bad_source", over_gre(&stranger(protocol::GRE), 103, &frame)),
        ("bad_cookie", from_far_side(&l2tp, &l2tp_over_ip(1, &[0xc0, 0xff, 0xee, 2], &frame))),
        ("bad_key", from_far_side(&gre, &Gre { key: Some(7), ..Gre::MPLS }.build(&labelled(103, &frame)))),
        ("unknown_session", from_far_side(&l2tp, &l2tp_over_ip(11, &COOKIE, &frame))),
        ("unknown_label", over_gre(&gre, 203, &frame)),
        ("runt_frame", [over_ip(&l2tp, &frame[..13]), vec![0; 5]].concat()),
        ("runt_frame", over_gre(&gre, 103, &frame[..13])),
        ("mpls_disabled", Ethernet::new(mac(1), mac(2), ethertype::MPLS).build(&labelled(103, &frame))),
        ("wrong_tunnel", from_far_side(&v4(protocol::MPLS), &labelled(103, &frame))),
        ("truncated", over_ip(&l2tp, &frame)[..100].to_vec()),
        ("not_for_us", flipped(over_ip(&l2tp, &frame), 4)),
    ];
    let (mut arriving, mut drops) = (Vec::new(), BTreeMap::<_, usize>::new());
    // Each case comes a different number of times, so that two cannot trade names unseen.
    for (times, (reason, frame)) in (1..).zip(cases) {
        arriving.extend(vec![frame; times]);
        *drops.entry(reason).or_default() += times;
    }
    let icmp = v4(protocol::ICMP);
    arriving.push(from_far_side(&icmp, &Icmp::echo_request(false, 1).build(&icmp, b"punted")));
    arriving.push(over_ip(&l2tp, &frame));

    let node = start(&arriving);
    assert_eq!(written(&node, "out.pcap", 1), [frame]);
    assert_eq!(node.drops(), json!(drops));
    assert_eq!(["packets", "punted"].map(|field| node.total("workers", field)), [arriving.len() as u64, 1]);
    assert_every_packet_is_accounted_for(&node);
    kit::wait_for("the buffers in use", 0, || node.show("buffers")["in_use"].take());
}
