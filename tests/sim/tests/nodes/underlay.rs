//! Neighbours, pings and IP forwarding.

use frames::*;
use sim::Sim;

use crate::support::*;

/// The file without its fixed neighbours.
fn learning(edge: &Edge, side: u8) -> String {
    edge.toml(side).lines().filter(|line| !line.contains("{ address")).collect::<Vec<_>>().join("\n")
}

fn reason(sim: &Sim, what: &str) -> String {
    let shown = sim.show("a", what);
    assert_eq!(shown["state"], "down");
    shown["reason"].as_str().unwrap().into()
}

#[test]
fn arp_is_asked_and_answered() {
    let edge = Edge::new(L2tpIp, false);
    let (mut sim, frame) = (alone(&learning(&edge, NEAR)), opaque(&[], 60));
    let (us, them) = ((mac(1), [198, 51, 100, 1].into()), (mac(2), [198, 51, 100, 2].into()));
    let arp_frame = |to, from, body: Vec<u8>| Ethernet::new(to, from, ethertype::ARP).build(&body);
    sim.run(3 * SECOND);
    assert!(sim.take("a.core")[0].starts_with(&arp_frame(BROADCAST, us.0, arp(1, us, ([0; 6], them.1)))));
    assert!(reason(&sim, "pseudowires p").contains("198.51.100.2 on port core has not answered ARP"));
    assert_dropped(&mut sim, "cust", &frame, "path_down");
    sim.inject("a.core", &arp_frame(us.0, them.0, arp(2, them, us)));
    assert_eq!(into_core(&mut sim, "cust", &frame), [edge.packet(NEAR, &frame)]);

    let reply =
        through(&mut sim, "core", &arp_frame(BROADCAST, them.0, arp(1, them, ([0; 6], us.1))), "core");
    assert!(only(reply).starts_with(&arp_frame(them.0, us.0, arp(2, us, them))));
}

#[test]
fn neighbour_discovery_is_asked_and_answered() {
    let edge = Edge::new(L2tpIp, true);
    let (mut sim, frame) = (alone(&learning(&edge, NEAR)), opaque(&[], 60));
    let target = |side| [&[0x20, 1, 0xd, 0xb8][..], &[0; 11], &[side]].concat();
    let body = |about, option, sender| [&target(about)[..], &[option, 1], &mac(sender)].concat();
    let ip = |to: &str| Ip { ttl: 255, ..Ip::new("2001:db8::2", to, protocol::ICMPV6) };
    sim.run(3 * SECOND);
    let (header, icmp, asked) = icmp_in(&sim.take("a.core")[0]);
    assert_eq!(
        (header.destination, icmp.kind, asked),
        (ip("ff02::1:ff00:2").destination, 135, body(2, 1, 1))
    );
    assert!(reason(&sim, "tunnels t").contains("neighbour discovery"));
    let advertisement =
        Icmp { kind: 136, code: 0, rest: 0x6000_0000 }.build(&ip("2001:db8::1"), &body(2, 2, 2));
    sim.inject("a.core", &on_core(FAR, &ip("2001:db8::1").build(&advertisement)));
    assert_eq!(into_core(&mut sim, "cust", &frame), [edge.packet(NEAR, &frame)]);

    let group = ip("ff02::1:ff00:1");
    let solicitation = group.build(&Icmp { kind: 135, code: 0, rest: 0 }.build(&group, &body(1, 1, 2)));
    let solicitation =
        Ethernet::new([0x33, 0x33, 0xff, 0, 0, 1], mac(2), ethertype::IPV6).build(&solicitation);
    let (_, icmp, answer) = icmp_in(&only(through(&mut sim, "core", &solicitation, "core")));
    assert_eq!((icmp.kind, answer), (136, body(1, 2, 1)));
}

#[test]
fn pings_are_answered_in_fragments_if_need_be() {
    for (v6, len) in [(false, 56), (true, 56), (false, 4000), (true, 4000)] {
        let edge = Edge::new(L2tpIp, v6);
        let (mut sim, ip) = (edge.start(), Ip { protocol: icmp_protocol(v6), id: 5, ..edge.ip(FAR) });
        for piece in ip.fragments(&Icmp::echo_request(v6, 7).build(&ip, &pattern(len)), 1400) {
            sim.inject("a.core", &on_core(FAR, &piece));
        }
        let pieces: Vec<_> = sim.take("a.core").into_iter().map(|mut frame| frame.split_off(14)).collect();
        assert!(pieces.iter().all(|piece| piece.len() <= 1500));
        let (reply, message) = Ip::reassemble(&pieces);
        assert_eq!((reply.source, reply.destination), (ip.destination, ip.source));
        assert_eq!(Icmp::read(&reply, &message), (Icmp::echo_reply(v6, 7), &pattern(len)[..]));
    }
}

#[test]
fn the_longest_prefix_wins() {
    let rest = "
        [[route]]\nprefix = '0.0.0.0/0'\nvia = '198.51.100.2'
        [[route]]\nprefix = '203.0.113.0/25'\nvia = '192.0.2.9'
        [[route]]\nprefix = '203.0.113.6/31'\nvia = '198.51.100.2'
        [[route]]\nprefix = '::/0'\nvia = '2001:db8::2'
        [[route]]\nprefix = '2001:db8:f::/61'\nvia = '2001:db8:1::9'
        [[route]]\nprefix = '2001:db8:f::7/128'\nvia = '2001:db8::2'";
    let mut sim = Edge { rest, ..Edge::new(L2tpIp, false) }.start();
    let by_core = ["203.0.113.7", "203.0.113.128", "198.51.100.2", "2001:db8:f::7", "2001:db8:f:8::"];
    for destination in by_core.into_iter().chain(["203.0.113.8", "2001:db8:f::6", "2001:db8:f:7::"]) {
        let ip = Ip { destination: destination.parse().unwrap(), ..outbound(destination.contains(':')) };
        let (arriving, routed) =
            ([from_lan(&[], &sized(&ip, 44)), vec![0; 2]].concat(), sized(&with_ttl(&ip, 63), 44));
        let is_core = by_core.contains(&destination);
        let (port, expected) =
            if is_core { ("core", on_core(NEAR, &routed)) } else { ("lan", to_lan(&[], &routed)) };
        assert_eq!(through(&mut sim, "lan", &arriving, port), [expected], "{destination}");
    }
}

#[test]
fn a_routed_vlan_forwards_beside_the_circuits_of_its_port() {
    let rest =
        "[port.up]\nparent = 'cust'\nvlan = 4000\nmac = '02:00:00:00:00:04'\naddresses = ['203.0.113.1/24']";
    let edge = Edge { rest, ..Edge::new(L2tpIp, false) };
    let (mut sim, ip) = (edge.start(), outbound(false));
    let link = |ethertype| Ethernet::new(mac(4), mac(7), ethertype).tagged(&[Tag::customer(4000)]);
    let (us, them) = ((mac(4), [203, 0, 113, 1].into()), (mac(7), [203, 0, 113, 7].into()));
    sim.take("a.cust");
    // The packet waits for the answer.
    let request = only(through(&mut sim, "lan", &from_lan(&[], &sized(&ip, 100)), "cust"));
    assert_eq!(Ethernet::read(&request).0.tags, [Tag::customer(4000)]);
    let sent = through(&mut sim, "cust", &link(ethertype::ARP).build(&arp(2, them, us)), "cust");
    assert_eq!(sent, [swap_macs(link(ethertype::IPV4).build(&sized(&with_ttl(&ip, 63), 100)))]);

    let back = reversed(ip);
    let sent = through(&mut sim, "cust", &link(ethertype::IPV4).build(&sized(&back, 100)), "lan");
    assert_eq!(sent, [to_lan(&[], &sized(&with_ttl(&back, 63), 100))]);
    let frame = opaque(&[Tag::customer(3999)], 64);
    assert_eq!(into_core(&mut sim, "cust", &frame), [edge.packet(NEAR, &frame)]);
}

#[test]
fn what_cannot_be_routed_is_answered_or_counted() {
    let mut sim = Edge::new(L2tpIp, false).start();
    for (v6, kind) in [(false, 3), (true, 1)] {
        let error = only(through(&mut sim, "lan", &from_lan(&[], &sized(&outbound(v6), 100)), "lan"));
        assert_eq!(
            (icmp_in(&error).1, sim.take_drops("a")),
            (Icmp { kind, code: 0, rest: 0 }, "no_route=1".into())
        );
    }
    for (from, to) in [("127.0.0.1", "198.51.100.2"), ("192.0.2.9", "224.0.1.1"), ("fe80::9", "2001:db8::2")]
    {
        assert_dropped(&mut sim, "lan", &from_lan(&[], &sized(&Ip::new(from, to, 17), 100)), "martian");
    }
}

#[test]
fn a_tunnel_waits_for_a_route_that_does_not_lead_into_a_tunnel() {
    let edge = Edge { rest: INTO_TUNNEL, ..Edge::new(MplsGre, false) };
    let toml = edge.toml(NEAR).replace("remote = '198.51.100.2'", "remote = '203.0.113.7'");
    let mut sim = alone(&toml);
    assert_eq!(reason(&sim, "tunnels t"), "there is no route to 203.0.113.7");
    sim.reload("a", &format!("{toml}[[route]]\nprefix = '0.0.0.0/0'\nvia = '192.0.2.9'")).unwrap();
    let sent = only(through(&mut sim, "cust", &opaque(&[], 60), "lan"));
    assert_eq!(Ip::read(&sent[14..]).0.source.to_string(), "192.0.2.1");
}

#[test]
fn tunnels_come_up_by_themselves_after_a_lost_carrier_and_a_silent_neighbour() {
    for v6 in [false, true] {
        let (edge, mut sim) = (Edge::new(L2tpIp, v6), Sim::new(1));
        let is = |state: &'static str| move |sim: &Sim| sim.show("a", "pseudowires p")["state"] == state;
        sim.add("a", &learning(&edge, NEAR));
        sim.add("b", &learning(&edge, FAR));
        sim.link("a.core", "b.core");
        assert!(sim.run_until(SECOND, is("up")));
        sim.set_carrier("a.core", false);
        assert_eq!(reason(&sim, "tunnels t"), "port core has no link");
        sim.set_carrier("a.core", true);
        assert!(sim.run_until(SECOND, is("up")));
        sim.stop("b");
        assert!(sim.run_until(60 * SECOND, is("down")));
        sim.restart("b");
        assert!(sim.run_until(5 * SECOND, is("up")));
        assert!(!sim.run_until(3600 * SECOND, is("down")));
        sim.inject("a.cust", &opaque(&[], 60));
        sim.run(SECOND);
        assert_eq!(sim.take("b.cust"), [opaque(&[], 60)]);
    }
}
