//! Push, swap and pop, into and out of tunnels and labelled Ethernet.

use frames::*;

use crate::support::*;

fn stack(values: &[u32], ttl: u8) -> Vec<Label> {
    values.iter().map(|value| Label::new(*value, ttl)).collect()
}

#[test]
fn a_label_is_swapped_into_and_out_of_every_tunnel() {
    for edge in Edge::mpls() {
        let edge = Edge { rest: INTO_TUNNEL, ..edge };
        let (mut sim, payload) = (edge.start(), pattern(64));
        let over = |value, ttl| [Label { value, class: 5, ttl }, Label::new(77, 3)];
        let sent = into_core(&mut sim, "lan", &from_lan(&over(100, 9), &payload));
        assert_eq!(sent, [edge.tunnelled(NEAR, &mpls(&over(200, 8), &payload))]);
        let arriving = edge.tunnelled(FAR, &mpls(&over(101, 9), &payload));
        assert_eq!(through(&mut sim, "core", &arriving, "lan"), [to_lan(&over(300, 8), &payload)]);
        assert_eq!(
            [100, 101].map(|label| sim.show("a", &format!("labels {label}"))["packets"].clone()),
            [1, 1]
        );
    }
}

#[test]
fn ip_goes_onto_labels_by_route_and_comes_off_again() {
    for edge in Edge::mpls() {
        let edge = Edge { rest: INTO_TUNNEL, ..edge };
        let mut sim = edge.start();
        for (out, null) in [(outbound(false), 0), (outbound(true), 2)] {
            let sent = into_core(&mut sim, "lan", &from_lan(&[], &sized(&out, 100)));
            let labelled = mpls(&stack(&[200, 201], 63), &sized(&with_ttl(&out, 63), 100));
            assert_eq!(sent, [edge.tunnelled(NEAR, &labelled)]);

            // The lower TTL holds: popping never raises IP's.
            let back = reversed(out);
            for (labels, ttl, left) in [(&[102][..], 9, 8), (&[null], 200, 63), (&[null, 102, null], 9, 8)] {
                let arriving = edge.tunnelled(FAR, &mpls(&stack(labels, ttl), &sized(&back, 100)));
                let routed = to_lan(&[], &sized(&with_ttl(&back, left), 100));
                assert_eq!(through(&mut sim, "core", &arriving, "lan"), [routed]);
            }
        }
    }
}

const ON_ETHERNET: &str = "
    [[label]]\nin = 100\nout = [21, 22, 23, 24, 25, 26, 27, 28]\nvia = '192.0.2.9'
    [[label]]\nin = 101\nvia = '192.0.2.9'
    [[label]]\nin = 102
    [[label]]\nin = 103\nout = [0]\nvia = '2001:db8:1::9'
    [[label]]\nin = 104\ntunnel = 't'
    [[route]]\nprefix = '203.0.113.0/24'\nvia = '192.0.2.9'\nlabels = [21, 22, 23, 24, 25, 26, 27, 28]";

#[test]
fn stacks_of_eight_are_pushed_swapped_and_popped_on_ethernet() {
    let mut sim = Edge { rest: ON_ETHERNET, ..Edge::new(MplsGre, false) }.start();
    let (ip, eight) = (outbound(false), [21, 22, 23, 24, 25, 26, 27, 28]);
    let cases = [
        (stack(&[], 0), stack(&eight, 63), 63),
        (stack(&[100], 9), stack(&eight, 8), 64),
        (stack(&[103], 9), stack(&[0], 8), 64),
        (vec![Label::new(101, 9), Label::new(55, 200)], stack(&[55], 8), 64),
        (stack(&[101], 9), stack(&[], 0), 8),
        (stack(&[101], 200), stack(&[], 0), 64),
        (stack(&[102, 102, 0, 2, 102, 102, 102, 103], 9), stack(&[0], 8), 64),
    ];
    for (arriving, leaving, ttl) in cases {
        let sent = through(&mut sim, "lan", &from_lan(&arriving, &sized(&ip, 100)), "lan");
        assert_eq!(sent, [to_lan(&leaving, &sized(&with_ttl(&ip, ttl), 100))], "{arriving:?}");
    }
}

#[test]
fn the_last_label_popped_into_a_tunnel_leaves_ip_in_gre_and_an_explicit_null_in_the_others() {
    for edge in Edge::mpls() {
        let edge = Edge { rest: ON_ETHERNET, ..edge };
        let mut sim = edge.start();
        for (ip, null) in [(outbound(false), 0), (outbound(true), 2)] {
            let sent = into_core(&mut sim, "lan", &from_lan(&stack(&[104], 9), &sized(&ip, 100)));
            let packet = sized(&with_ttl(&ip, 8), 100);
            let expected = match edge.encap {
                MplsGre => bare_gre(&edge, &ip).tunnelled(NEAR, &packet),
                _ => edge.tunnelled(NEAR, &mpls(&stack(&[null], 8), &packet)),
            };
            assert_eq!(sent, [expected]);
        }
    }
}

fn bare_gre(edge: &Edge, inner: &Ip) -> Edge {
    Edge { gre: Gre { protocol: inner.ethertype(), ..Gre::MPLS }, ..edge.clone() }
}

/// RFC 2784 section 3.1.
#[test]
fn ip_in_gre_is_routed_unless_it_would_go_back_to_the_encapsulator() {
    let (edge, ip) = (Edge::new(MplsGre, false), reversed(outbound(false)));
    let (mut sim, edge) = (edge.start(), bare_gre(&edge, &ip));
    let routed = through(&mut sim, "core", &edge.tunnelled(FAR, &sized(&ip, 100)), "lan");
    assert_eq!(routed, [to_lan(&[], &sized(&with_ttl(&ip, 63), 100))]);
    let looping = Ip { destination: edge.ip(FAR).source, ..ip };
    assert_dropped(&mut sim, "core", &edge.tunnelled(FAR, &sized(&looping, 100)), "martian");
}

#[test]
fn the_multicast_type_is_received_like_the_unicast_one() {
    let edge = Edge { rest: INTO_TUNNEL, ..Edge::new(MplsGre, false) };
    let (mut sim, labelled) = (edge.start(), mpls(&stack(&[101], 9), &pattern(64)));
    let in_gre = Edge { gre: Gre { protocol: ethertype::MPLS_UPSTREAM, ..Gre::MPLS }, ..edge };
    let on_ethernet = Ethernet::new(LAN_MAC, HOST_MAC, ethertype::MPLS_UPSTREAM).build(&labelled);
    for (port, frame) in [("core", in_gre.tunnelled(FAR, &labelled)), ("lan", on_ethernet)] {
        assert_eq!(through(&mut sim, port, &frame, "lan"), [to_lan(&stack(&[300], 8), &pattern(64))]);
    }
}

#[test]
fn a_pseudowires_label_may_lie_beneath_a_popped_one() {
    let edge = Edge { rest: INTO_TUNNEL, ..Edge::new(MplsIp, false) };
    let (mut sim, frame) = (edge.start(), opaque(&[], 60));
    for top in [0, 102] {
        let packet = edge.tunnelled(FAR, &mpls(&stack(&[top, 1001], 9), &[&[0; 4], &frame[..]].concat()));
        assert_eq!(only(through(&mut sim, "core", &packet, "cust")), frame);
    }
}

#[test]
fn a_tunnel_rides_on_the_labels_of_its_route() {
    let rest = "[[route]]\nprefix = '198.51.100.2/32'\nvia = '192.0.2.9'\nlabels = [500]";
    let edge = Edge { rest, tunnel: "local = '198.51.100.1'", ..Edge::new(MplsGre, false) };
    let (mut sim, frame) = (edge.start(), opaque(&[], 60));
    let expected = to_lan(&stack(&[500], 255), &edge.packet(NEAR, &frame)[14..]);
    assert_eq!(through(&mut sim, "cust", &frame, "lan"), [expected]);
    assert_eq!(sim.show("a", "tunnels t")["path_mtu"], 1596);
    let arriving = from_lan(&stack(&[0], 9), &edge.packet(FAR, &frame)[14..]);
    assert_eq!(through(&mut sim, "lan", &arriving, "cust"), [frame]);
}
