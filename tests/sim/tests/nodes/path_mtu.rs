//! The Tunnel MTU, and path MTU discovery.

use frames::*;
use sim::Sim;

use crate::support::*;

/// A router's report on a frame that the node sent, quoting as little as it may.
fn report(edge: &Edge, sent: &[u8], mtu: u32) -> Vec<u8> {
    let ip = Ip::new(&edge.address(9), &edge.address(NEAR), icmp_protocol(edge.v6));
    let quoted = &sent[14..14 + if edge.v6 { 1232 } else { 28 }];
    on_core(FAR, &ip.build(&Icmp::too_big(edge.v6, mtu).build(&ip, quoted)))
}

fn full_packet(edge: &Edge) -> Vec<u8> {
    edge.packet(NEAR, &opaque(&[], edge.fit()))
}

fn path_mtu_after(sim: &mut Sim, report: &[u8]) -> u64 {
    sim.inject("a.core", report);
    sim.show("a", "tunnels t")["path_mtu"].as_u64().unwrap()
}

#[test]
fn a_report_lowers_the_size_for_ten_minutes_and_never_raises_it() {
    for edge in Edge::all() {
        let edge = Edge { fragment: Some("off"), ..edge };
        let (mut sim, sent, fit) = (edge.start(), full_packet(&edge), edge.fit() - 100);
        let fits = |sim: &mut Sim, len| through(sim, "cust", &opaque(&[], len), "core").len() == 1;
        assert_eq!(
            [1400, 1450, 9000].map(|mtu| path_mtu_after(&mut sim, &report(&edge, &sent, mtu))),
            [1400; 3]
        );
        sim.reload("a", &Edge { pseudowire: "silent = true", ..edge.clone() }.toml(NEAR)).unwrap();
        sim.run(599 * SECOND);
        assert!(fits(&mut sim, fit) && !fits(&mut sim, fit + 1), "{edge:?}");
        sim.run(2 * SECOND);
        assert!(fits(&mut sim, edge.fit()));
    }
}

#[test]
fn the_value_has_a_floor() {
    for (v6, reported, result) in [(false, 68, 576), (true, 1279, 1500), (true, 1280, 1280)] {
        let edge = Edge::new(MplsGre, v6);
        assert_eq!(path_mtu_after(&mut edge.start(), &report(&edge, &full_packet(&edge), reported)), result);
    }
}

#[test]
fn a_report_of_zero_steps_down_the_plateaus() {
    let mut sim = Edge::new(MplsGre, false).start();
    for (core_mtu, plateau) in [(1500, 1492), (1500, 1492), (1492, 1006), (1006, 576)] {
        let edge = Edge { core_mtu, ..Edge::new(MplsGre, false) };
        assert_eq!(path_mtu_after(&mut sim, &report(&edge, &full_packet(&edge), 0)), plateau);
    }
}

#[test]
fn only_a_report_that_quotes_this_tunnel_is_believed() {
    for edge in Edge::all() {
        let edge = Edge { gre: Gre { key: (edge.encap == MplsGre).then_some(7), ..Gre::MPLS }, ..edge };
        let (mut sim, ip, sent) = (edge.start(), edge.ip(NEAR), full_packet(&edge));
        let (carried, stranger) = (Ip::read(&sent[14..]).1, edge.address(7).parse().unwrap());
        let mut others = vec![
            Ip { source: stranger, ..ip.clone() }.build(carried),
            Ip { destination: stranger, ..ip.clone() }.build(carried),
            Ip { protocol: protocol::TCP, ..ip.clone() }.build(carried),
        ];
        if edge.encap != MplsIp {
            // Another session, port or key.
            let mut carried = carried.to_vec();
            carried[if edge.encap == MplsGre { 7 } else { 3 }] ^= 1;
            others.push(ip.build(&carried));
        }
        for other in others {
            assert_eq!(
                path_mtu_after(&mut sim, &report(&edge, &on_core(NEAR, &other), 1400)),
                1500,
                "{edge:?}"
            );
        }
        assert_eq!(path_mtu_after(&mut sim, &report(&edge, &sent, 1400)), 1400);
    }
}

#[test]
fn discovery_can_be_switched_off() {
    let edge = Edge { tunnel: "path-mtu-discovery = false", ..Edge::new(MplsGre, false) };
    assert_eq!(path_mtu_after(&mut edge.start(), &report(&edge, &full_packet(&edge), 1400)), 1500);
}

#[test]
fn a_report_on_an_outer_ipv6_fragment_makes_the_fragments_smaller() {
    for encap in [L2tpIp, L2tpUdp] {
        let edge = Edge::new(encap, true);
        let mut sim = edge.start();
        let sent = through(&mut sim, "cust", &opaque(&[], 1514), "core");
        assert_eq!(path_mtu_after(&mut sim, &report(&edge, &sent[0], 1280)), 1280);
        assert_eq!(through(&mut sim, "cust", &opaque(&[], 1514), "core")[0].len(), 14 + 1280);
    }
}

#[test]
fn the_path_mtu_follows_the_route_and_show_gives_the_sum() {
    let edge = Edge { cookies: [0, 8], word: true, ..Edge::new(L2tpUdp, false) };
    let mut sim = edge.start();
    assert_eq!(path_mtu_after(&mut sim, &report(&edge, &full_packet(&edge), 1400)), 1400);
    let sum = "1400 path MTU - 20 IPv4 - 8 UDP - 8 L2TP - 12 cookie and sublayer = 1352";
    assert_eq!(sim.show("a", "tunnels t")["mtu_sum"], sum);
    let moved = Edge { rest: "[[route]]\nprefix = '198.51.100.2/32'\nvia = '192.0.2.9'", ..edge };
    sim.reload("a", &moved.toml(NEAR)).unwrap();
    let shown = sim.show("a", "tunnels t");
    assert_eq!([&shown["path_mtu"], &shown["mtu"]], [1600, 1552]);
}
