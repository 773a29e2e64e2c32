//! Linux hosts talk through two nodes, on veths whose offloads are left on.

use frames::Tag;
use kit::{json, tshark};

use crate::lab::Lab;
use crate::support::*;

const HOST_B: [&str; 2] = ["203.0.113.2", "2001:db8:c::2"];

/// tshark cannot guess what a static pseudowire holds.
const DECODING: [&str; 5] = [
    "-ol2tp.cookie_size:8 Byte Cookie",
    "-ol2tp.l2_specific:Default L2-Specific",
    "-dl2tp.pw_type==0,eth",
    "-dmpls.label==101,pwethcw",
    "-dmpls.label==102,pwethcw",
];

/// `layers` are what tshark must find between the outer IP header and the customer's EtherType.
fn carries_ping_and_tcp(encap: &str, layers: &str) {
    let Some(lab) = Lab::bridged(1500, 1600) else { return };
    let mut core = lab.edges[0].capture("core", "");
    let options = |side: u8| match encap.starts_with("l2tp") {
        true => format!(
            "sublayer = true\nstatic.local-cookie = 'c0ffee00c0ffee0{side}'\nstatic.remote-cookie = 'c0ffee00c0ffee0{}'",
            3 - side
        ),
        false => String::new(),
    };
    for ipv6 in [false, true] {
        let nodes = lab.start(|side| lab.port_pseudowire(side, encap, ipv6) + &options(side));
        for target in HOST_B {
            lab.ping(target, 1500);
            lab.echo_by_tcp(target);
        }
        assert!(
            nodes[0]
                .rows("neighbors")
                .iter()
                .any(|row| row["address"] == address(ipv6, 2) && row["mac"] == "02:00:00:00:00:02")
        );
        nodes.iter().for_each(assert_every_packet_is_accounted_for);
    }
    let file = core.finish();
    tshark::assert_clean(&file, &DECODING);
    let stacks = tshark::fields(&file, &DECODING, "tcp.checksum.status == 1", &["frame.protocols"]).concat();
    for (outer, inner) in [("ip", "ip"), ("ip", "ipv6"), ("ipv6", "ip"), ("ipv6", "ipv6")] {
        let wanted = format!("eth:ethertype:{outer}:{layers}:ethertype:{inner}:tcp");
        assert!(stacks.contains(&wanted), "no {wanted} among such as {:?}", stacks.first());
    }
}

#[test]
fn l2tp_over_ip() {
    carries_ping_and_tcp("l2tp-ip", "l2tp");
}

#[test]
fn l2tp_over_udp() {
    carries_ping_and_tcp("l2tp-udp", "udp:l2tp");
}

#[test]
fn mpls_in_ip() {
    carries_ping_and_tcp("mpls-ip", "mpls:eth");
}

#[test]
fn mpls_in_gre() {
    carries_ping_and_tcp("mpls-gre", "gre:mpls:eth");
}

#[test]
fn mpls_in_udp() {
    carries_ping_and_tcp("mpls-udp", "udp:mpls:eth");
}

#[test]
fn jumbo_frames_pass_whole_or_in_fragments() {
    for (mtu, core_mtu, encap, ipv6) in
        [(9000, 9216, "mpls-udp", true), (9216, 1500, "l2tp-udp", false), (9216, 1500, "l2tp-ip", true)]
    {
        let Some(lab) = Lab::bridged(mtu, core_mtu) else { return };
        let nodes = lab.start(|side| lab.port_pseudowire(side, encap, ipv6));
        for target in HOST_B {
            lab.ping(target, mtu);
            lab.echo_by_tcp(target);
        }
        assert_eq!(nodes[0].total("tunnels", "fragmented") > 0, core_mtu < mtu);
    }
}

/// The first host sends raw frames with each stack of tags, and the second must get them with the other of the pair.
fn assert_tags_become(lab: &Lab, cases: &[(&[Tag], &[Tag])]) {
    let capture = lab.hosts[1].capture("eth0", "ether src 02:00:00:00:00:0a");
    // Linux lets a raw frame exceed the MTU only by one 0x8100 tag.
    lab.hosts[0].ip("link set eth0 mtu 1508");
    lab.hosts[1].ip("link set eth0 mtu 1508");
    let (sender, mut wanted) = (lab.hosts[0].raw_sender("eth0"), Vec::new());
    for (number, (sent, arriving)) in (0..).zip(cases) {
        for len in [46, 1500] {
            sender.send(&numbered(sent, number, len));
            wanted.push(numbered(arriving, number, len));
        }
    }
    let arrived = capture.wait_for(wanted.len());
    for (arrived, wanted) in arrived.iter().zip(&wanted) {
        assert!(arrived == wanted, "{:02x?} is not {:02x?}", &arrived[..30], &wanted[..30]);
    }
}

#[test]
fn a_port_circuit_keeps_every_kind_of_tag() {
    let Some(lab) = Lab::bridged(1500, 1600) else { return };
    let _nodes = lab.start(|side| lab.port_pseudowire(side, "l2tp-ip", false));
    let (inner, outer) = (Tag::customer(7).with_priority(5), Tag::service(100));
    let stacks: [&[Tag]; 6] =
        [&[], &[Tag::customer(0)], &[inner], &[outer], &[outer, inner], &[inner, inner]];
    assert_tags_become(&lab, &stacks.map(|tags| (tags, tags)));
}

#[test]
fn vlan_and_qinq_circuits_rewrite_or_strip_their_tags() {
    let Some(lab) = Lab::new(1500, 1600) else { return };
    lab.hosts.iter().for_each(|host| host.sysctl("ipv6/conf/eth0/disable_ipv6", "1"));
    let config = |side: u8| {
        let circuits = [["cust.100", "cust.100.7", "cust.300"], ["cust.200", "cust.201.8", "cust.301"]];
        let [vlan, qinq, raw] = circuits[usize::from(side) - 1];
        let circuits = [("vlan", vlan, 21), ("qinq", qinq, 22), ("raw", raw, 23)];
        let circuits =
            circuits.map(|(name, circuit, label)| pseudowire(name, circuit, "far", "label", [label; 2]));
        lab.ports(side)
            + &tunnel("far", "mpls-gre", &address(false, 3 - side))
            + &circuits.concat()
            + "tags = 'strip'"
    };
    let nodes = lab.start(config);
    nodes[0].command("clear drops").success();
    let (service, customer) = (Tag::service, Tag::customer);
    assert_tags_become(
        &lab,
        &[
            (&[customer(100).with_priority(5)], &[customer(200).with_priority(5)]),
            (&[service(100), customer(9)], &[service(200), customer(9)]),
            (&[service(100), customer(7).with_priority(3)], &[service(201), customer(8).with_priority(3)]),
            (&[service(300)], &[customer(301)]),
        ],
    );
    lab.hosts[0].raw_sender("eth0").send(&numbered(&[customer(999)], 0, 46));
    kit::wait_for("the drops", json!({ "no_circuit": 1 }), || nodes[0].drops());
}
