//! Where a LAN or a cross-connect sends a frame, and with which tags.

use frames::{Ethernet, Icmp, Ip, Piece, Tag, be32, ethertype, mac, protocol};
use sim::Sim;

use crate::support::*;

#[test]
fn frames_are_flooded_until_their_destination_is_known() {
    let mut net = Net::lan("");
    assert_eq!(net.reach("pe1.a", &frame(2, 1, &[])), "pe1.b pe2.a pe2.b pe3.a pe3.b");
    assert_eq!(net.reach("pe2.b", &frame(1, 2, &[])), "pe1.a");
    assert_eq!(net.reach("pe1.a", &frame(2, 1, &[])), "pe2.b");
    assert_eq!(net.reach("pe1.b", &frame(1, 3, &[])), "pe1.a");
    assert_eq!(net.reach("pe3.a", &sized(0, 4, &[], 1500)), "pe1.a pe1.b pe2.a pe2.b pe3.b");
    assert_eq!(net.macs(1), "1@a 2@blue/pe2 3@b 4@blue/pe3");
    assert_eq!(net.sim.take_drops("pe1"), "");
}

#[test]
fn each_frame_that_goes_nowhere_has_its_reason() {
    let mut net = Net::lan("");
    net.reach("pe1.a", &frame(0, 1, &[]));
    let mut pause = Ethernet::new([1, 0x80, 0xc2, 0, 0, 1], mac(1), 0x8808).build(&[0; 46]);
    pause[15] = 1;
    let from = |source| Ethernet::new(mac(9), source, ethertype::EXPERIMENTAL).build(&[0; 46]);
    for (frame, reason) in [
        (frame(1, 5, &[]), "same_site=1"),
        (from([1, 0, 0, 0, 0, 1]), "bad_source_mac=1"),
        (from([0; 6]), "bad_source_mac=1"),
        (pause, "pause_frame=1"),
        (frame(0, 1, &[])[..13].into(), "runt_frame=1"),
    ] {
        assert_eq!((net.reach("pe1.a", &frame), net.sim.take_drops("pe1")), ("".into(), reason.into()));
    }
    // pe2 forgets where 1 is, and floods to pe3, which knows.
    net.sim.control("pe2", |node, now| node.clear("macs", None, now)).unwrap();
    assert_eq!(net.reach("pe2.a", &frame(1, 2, &[])), "pe1.a pe2.b");
    assert_eq!(net.sim.take_drops("pe3"), "split_horizon=1");

    let mut alone = Net::settled(1, |site| vpn("lan", site, "'a'", []));
    alone.reach("pe1.a", &frame(0, 1, &[]));
    assert_eq!(alone.sim.take_drops("pe1"), "no_member=1");
}

#[test]
fn a_circuits_own_tags_come_off_and_go_on() {
    let circuits = ["'a.10', 'b.20.30', 'c'", "'a.40', 'b.50.60', 'c'"];
    let mut net = Net::settled(2, |site| vpn("lan", site, circuits[usize::from(site) - 1], 1..=2));
    let (single, pair) =
        (|vlan| vec![Tag::customer(vlan)], |one, two| vec![Tag::service(one), Tag::customer(two)]);
    let own = [single(10), pair(20, 30), vec![], single(40), pair(50, 60), vec![]];
    let ports = ["pe1.a", "pe1.b", "pe1.c", "pe2.a", "pe2.b", "pe2.c"];
    // The customer's own tag travels.
    let at = |site: usize, to, from: usize| {
        (ports[site].to_string(), frame(to, from as u8 + 1, &[own[site].clone(), single(7)].concat()))
    };
    for (from, port) in ports.iter().enumerate() {
        let flooded: Vec<_> = (0..6).filter(|site| *site != from).map(|site| at(site, 0, from)).collect();
        assert_eq!(net.carry(port, &at(from, 0, from).1), flooded);
    }
    for (from, to) in (0..6).flat_map(|from| (0..6).map(move |to| (from, to))).filter(|(from, to)| from != to)
    {
        assert_eq!(net.carry(ports[from], &at(from, to as u8 + 1, from).1), [at(to, to as u8 + 1, from)]);
    }
}

/// One node, whose far ends are played by hand.
fn with_static_members(tunnel: &str) -> Sim {
    let file = ports(1)
        + &format!(
            "[[neighbor]]|address = '192.0.2.2'|mac = '02:00:00:00:01:02'|\
             [tunnel.l2tp]|encap = 'l2tp-ip'|remote = '192.0.2.2'|{tunnel}|\
             [tunnel.mpls]|encap = 'mpls-ip'|remote = '192.0.2.2'|\
             [vpn.blue]|kind = 'lan'|aii = 'pe1'|circuits = ['a.5', 'b']|members = [\
             {{ tunnel = 'l2tp', sequencing = true, static = {{ local-session = 1, remote-session = 2 }} }},\
             {{ tunnel = 'mpls', static = {{ local-label = 16, remote-label = 17 }} }}]"
        );
    let mut sim = Sim::new(1);
    sim.add("pe1", &file.replace('|', "\n"));
    sim.run(10 * SECOND);
    sim.take("pe1.core");
    sim
}

fn tunnelled(sim: &mut Sim) -> Vec<Vec<u8>> {
    let mut payloads: Vec<_> =
        sim.take("pe1.core").iter().map(|frame| Ip::read(&frame[14..]).1.to_vec()).collect();
    payloads.sort();
    payloads
}

#[test]
fn static_members_get_the_rfcs_bytes_in_sequence_from_any_worker() {
    let mut sim = with_static_members("");
    let bare = sized(0, 1, &[], 1000);
    for number in 0..6 {
        sim.inject_on("pe1.a", number as u8, &sized(0, 1, &[Tag::customer(5)], 1000));
        let numbered = [&frames::sublayer(Piece::Whole, Some(number)), &bare[..]].concat();
        let labelled = frames::mpls(&[frames::Label::new(17, 255)], &[&[0; 4], &bare[..]].concat());
        assert_eq!(tunnelled(&mut sim), [frames::l2tp_over_ip(2, &[], &numbered), labelled]);
    }
    let reply = frames::mpls(&[frames::Label::new(16, 255)], &[&[0; 4], &frame(1, 2, &[])[..]].concat());
    let packet = Ip::new("192.0.2.2", "192.0.2.1", protocol::MPLS).build(&reply);
    sim.inject("pe1.core", &Ethernet::new([2, 0, 0, 0, 1, 1], mac(9), ethertype::IPV4).build(&packet));
    assert_eq!(sim.take("pe1.a"), [frame(1, 2, &[Tag::customer(5)])]);
    sim.run(MOMENT);
    sim.inject("pe1.b", &frame(2, 3, &[]));
    assert_eq!(tunnelled(&mut sim).iter().map(|packet| be32(packet, 0) >> 12).collect::<Vec<_>>(), [17]);

    assert_eq!(sim.show("pe1", "vpns blue")["members"][1]["macs"], 1);
    sim.set_carrier("pe1.core", false);
    assert_eq!(sim.show("pe1", "vpns blue")["members"][1]["macs"], 0);
}

#[test]
fn an_oversized_copy_is_fragmented_or_refused_as_on_any_pseudowire() {
    let mut sim = with_static_members("mtu = 1000");
    let (broadcast, port) = (sized(0, 1, &[], 1400), "pe1.b");
    sim.inject(port, &broadcast);
    let sent = sim.take("pe1.core");
    let pieces: Vec<_> =
        sent.iter().filter(|frame| frame[23] == protocol::L2TP).map(|frame| &frame[14..]).collect();
    assert_eq!((pieces.len(), &Ip::reassemble(&pieces).1[8..]), (2, &broadcast[..]));

    let mut sim = with_static_members("mtu = 1000|fragment = 'off'");
    let ip = Ip { dont_fragment: true, ..Ip::new("203.0.113.1", "203.0.113.2", protocol::UDP) };
    let link = Ethernet::new(mac(2), mac(1), ethertype::IPV4).tagged(&[Tag::customer(5)]);
    sim.inject("pe1.a", &link.build(&ip.build(&frames::pattern(1400))));
    assert_eq!((tunnelled(&mut sim).len(), sim.take_drops("pe1")), (1, "too_big=1".into()));
    let answer = sim.take("pe1.a").remove(0);
    let (answer_link, packet) = Ethernet::read(&answer);
    let (header, message) = Ip::read(packet);
    assert_eq!((answer_link.tags, Icmp::read(&header, message).0), (link.tags, Icmp::too_big(false, 986)));
}

#[test]
fn two_circuits_are_cross_connected_with_no_vpn() {
    let links = "[cross-connect.kept]|circuits = ['a.10', 'b.20']|\
                 [cross-connect.stripped]|circuits = ['a.11.12', 'c']|tags = 'strip'";
    let mut net = Net::settled(1, |_| links.into());
    let urgent = |vlan| vec![Tag::customer(vlan).with_priority(5)];
    let pairs = [
        [("pe1.a", urgent(10)), ("pe1.b", urgent(20))],
        [("pe1.a", vec![Tag::service(11), Tag::customer(12)]), ("pe1.c", vec![])],
    ];
    for [one, other] in &pairs {
        for (from, to) in [(one, other), (other, one)] {
            assert_eq!(net.carry(from.0, &frame(2, 1, &from.1)), [(to.0.into(), frame(2, 1, &to.1))]);
        }
    }
    assert_eq!(net.sim.show("pe1", "cross-connects kept")["packets"], serde_json::json!([1, 1]));
    net.reload(1, "[cross-connect.kept]|circuits = ['a.10', 'c.10']");
    assert_eq!(net.reach("pe1.a", &frame(2, 1, &urgent(10))), "pe1.c");
    assert_eq!(net.reach("pe1.b", &frame(2, 1, &urgent(20))), "");
}
