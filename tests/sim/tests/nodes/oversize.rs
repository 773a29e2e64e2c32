//! Every kind of packet at the exact fit, and one byte over.

use frames::*;

use crate::support::*;

/// Every encapsulation, family and tag count, with the tags kept and stripped.
/// Each comes with how many bytes of a frame do not travel.
fn matrix(fragment: &'static str) -> impl Iterator<Item = (Edge, usize)> {
    let circuits: [(&[u16], bool); 5] =
        [(&[], false), (&[100], false), (&[100], true), (&[100, 7], false), (&[100, 7], true)];
    Edge::all().flat_map(move |edge| {
        circuits.map(|(vlans, strips)| {
            let pseudowire = if strips { "tags = 'strip'" } else { "" };
            let (word, cookies) = (edge.word || fragment == "pseudowire", [0, 4 * vlans.len()]);
            let edge = Edge { vlans, pseudowire, word, cookies, fragment: Some(fragment), ..edge.clone() };
            (edge, if strips { 4 * vlans.len() } else { 0 })
        })
    })
}

fn without_tags(frame: &[u8], stripped: usize) -> Vec<u8> {
    [&frame[..12], &frame[12 + stripped..]].concat()
}

/// The frames on the core link when the packet that holds `payload` is cut to `mtu`.
fn outer_fragments(edge: &Edge, payload: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    let ip = Ip { dont_fragment: false, ..edge.ip(NEAR) };
    let pieces = ip.fragments(&edge.carrier(&ip, payload), (mtu - if edge.v6 { 48 } else { 20 }) / 8 * 8);
    pieces.iter().map(|piece| on_core(NEAR, piece)).collect()
}

#[test]
fn ip_mode_fragments_the_outer_packet() {
    for (edge, stripped) in matrix("ip") {
        let mut sim = edge.start();
        for len in [edge.fit(), edge.fit() + 1, 9216 + 14] {
            let frame = customer_ip(&edge.tags(), &outbound(false), len + stripped);
            let shim = edge.shim(NEAR, [0; 4], &without_tags(&frame, stripped));
            let expected = if len == edge.fit() {
                vec![edge.tunnelled(NEAR, &shim)]
            } else {
                outer_fragments(&edge, &shim, 1500)
            };
            assert_eq!(into_core(&mut sim, "cust", &frame), expected, "{len} {edge:?}");
        }
        assert_eq!(sim.show("a", "tunnels t")["fragmented"], 2);
        assert_eq!(sim.show("a", "pseudowires p")["max_frame"], edge.fit());
    }
}

#[test]
fn pseudowire_mode_cuts_the_frame_and_numbers_the_pieces() {
    use Piece::*;
    for (edge, stripped) in matrix("pseudowire") {
        let (mut sim, fit, mut numbers) = (edge.start(), edge.fit(), 0..);
        for (len, kinds) in
            [(fit, &[Whole][..]), (fit + 1, &[First, Last]), (3 * fit, &[First, Middle, Last])]
        {
            let frame = opaque(&edge.tags(), len + stripped);
            let travelling = without_tags(&frame, stripped);
            let packet = |(bytes, kind): (&[u8], &Piece)| {
                edge.worded(NEAR, edge.numbered(*kind, numbers.next().unwrap(), bytes.len()), bytes)
            };
            let expected: Vec<_> = travelling.chunks(fit).zip(kinds).map(packet).collect();
            assert_eq!(into_core(&mut sim, "cust", &frame), expected, "{len} {edge:?}");
        }
    }
}

#[test]
fn off_mode_answers_on_the_circuit_with_the_size_that_fits() {
    for (edge, stripped) in matrix("off") {
        let (mut sim, tags, fit) = (edge.start(), edge.tags(), edge.fit() + stripped);
        let ip_at = 14 + 4 * tags.len();
        for ip in [outbound(false), outbound(true)] {
            let frame = customer_ip(&tags, &ip, fit);
            assert_eq!(
                into_core(&mut sim, "cust", &frame),
                [edge.packet(NEAR, &without_tags(&frame, stripped))]
            );
            let frame = customer_ip(&tags, &ip, fit + 1);
            let answer = only(through(&mut sim, "cust", &frame, "cust"));
            assert_eq!(answer[..ip_at], swap_macs(frame.clone())[..ip_at]);
            assert_too_big(&answer, &frame[ip_at..], fit - ip_at);
            assert_eq!(sim.take_drops("a"), "too_big=1");
        }
        assert_dropped(&mut sim, "cust", &opaque(&tags, fit + 1), "too_big");
        assert_eq!(["tunnels t", "pseudowires p"].map(|what| sim.show("a", what)["too_big"].clone()), [3, 3]);
    }
}

#[test]
fn off_mode_fragments_ipv4_without_df_on_l2tp_alone() {
    let ip = Ip { dont_fragment: false, id: 77, ..outbound(false) };
    for (edge, stripped) in matrix("off") {
        let (mut sim, tags, fit) = (edge.start(), edge.tags(), edge.fit() + stripped);
        let (frame, room) = (customer_ip(&tags, &ip, fit + 1), fit - 14 - 4 * tags.len() - 20);
        if !edge.is_l2tp() {
            assert_dropped(&mut sim, "cust", &frame, "too_big");
            continue;
        }
        let packet = |piece: &Vec<u8>| {
            edge.packet(NEAR, &without_tags(&customer(&tags, ethertype::IPV4, piece), stripped))
        };
        let expected: Vec<_> = ip.fragments(&pattern(room + 1), room / 8 * 8).iter().map(packet).collect();
        assert_eq!(into_core(&mut sim, "cust", &frame), expected);
    }
}

#[test]
fn an_ipv6_host_is_never_told_less_than_1280() {
    for edge in Edge::all() {
        let edge = Edge { core_mtu: 1280, fragment: Some("off"), ..edge };
        let (mut sim, frame) = (edge.start(), |len: usize| customer_ip(&[], &outbound(true), 14 + len));
        assert_too_big(&only(through(&mut sim, "cust", &frame(1281), "cust")), &frame(1281)[14..], 1280);
        assert_eq!(sim.take_drops("a"), "too_big=1");
        if edge.is_l2tp() {
            let sent = [(); 2].map(|()| through(&mut sim, "cust", &frame(1280), "core"));
            assert_ne!(sent[0], sent[1], "each packet's fragments have their own ID");
            let expected = outer_fragments(&edge, &edge.shim(NEAR, [0; 4], &frame(1280)), 1280);
            assert_eq!(sent[0].iter().map(|frame| without_id(frame)).collect::<Vec<_>>(), expected);
        } else {
            assert_dropped(&mut sim, "cust", &frame(1280), "too_big");
        }
    }
}

#[test]
fn a_silent_circuit_answers_nothing() {
    let mut sim = Edge { pseudowire: "silent = true", ..Edge::new(MplsGre, false) }.start();
    for v6 in [false, true] {
        assert_dropped(&mut sim, "cust", &customer_ip(&[], &outbound(v6), 1514), "too_big");
    }
}

#[test]
fn a_frame_too_big_for_its_circuit_is_counted() {
    for vlans in [&[][..], &[100], &[100, 7]] {
        let edge = Edge { vlans, circuit_mtu: 1000, ..Edge::new(L2tpIp, false) };
        let (mut sim, fit) = (edge.start(), 1014 + 4 * vlans.len());
        let frame = opaque(&edge.tags(), fit);
        assert_eq!(only(through(&mut sim, "core", &edge.packet(FAR, &frame), "cust")), frame);
        assert_dropped(&mut sim, "core", &edge.packet(FAR, &opaque(&edge.tags(), fit + 1)), "too_big");
        assert_eq!(sim.show("a", "pseudowires p")["too_big"], 1);
    }
}

#[test]
fn a_configured_mtu_lowers_the_size_in_every_mode() {
    for (edge, mode) in
        Edge::all().flat_map(|edge| ["off", "ip", "pseudowire"].map(|mode| (edge.clone(), mode)))
    {
        let edge = Edge { tunnel: "mtu = 1000", word: true, fragment: Some(mode), ..edge };
        let (mut sim, fit) = (edge.start(), if edge.is_l2tp() { 1000 } else { 992 });
        let whole = only(through(&mut sim, "cust", &opaque(&[], fit), "core"));
        let pieces = through(&mut sim, "cust", &opaque(&[], fit + 1), "core");
        assert_eq!(pieces.len(), if mode == "off" { 0 } else { 2 });
        assert!(pieces.iter().all(|piece| piece.len() <= whole.len()));
        assert_eq!(sim.show("a", "tunnels t")["mtu"], 1000);
    }
}

#[test]
fn a_labelled_packet_is_never_fragmented_and_ip_beneath_is_answered() {
    let labels = |top, ttl| [Label::new(top, ttl), Label::new(77, 9)];
    for edge in Edge::mpls() {
        let edge = Edge { rest: INTO_TUNNEL, ..edge };
        let (mut sim, fit) = (edge.start(), edge.room() - 8);
        assert_eq!(sim.show("a", "tunnels t")["mtu"], edge.room());
        for ip in [outbound(false), outbound(true), Ip { dont_fragment: false, ..outbound(false) }] {
            let sent = into_core(&mut sim, "lan", &from_lan(&labels(100, 9), &sized(&ip, fit)));
            assert_eq!(sent, [edge.tunnelled(NEAR, &mpls(&labels(200, 8), &sized(&ip, fit)))]);
            let over = sized(&ip, fit + 1);
            assert_too_big(
                &only(through(&mut sim, "lan", &from_lan(&labels(100, 9), &over), "lan")),
                &over,
                fit,
            );
            assert_eq!(sim.take_drops("a"), "too_big=1");
        }
        assert_dropped(&mut sim, "lan", &from_lan(&labels(100, 9), &pattern(fit + 1)), "too_big");
    }
}

#[test]
fn an_mpls_tunnel_fragments_its_outer_packets_when_told_to() {
    for edge in Edge::mpls() {
        let edge = Edge { rest: INTO_TUNNEL, fragment: Some("ip"), ..edge };
        let sent = into_core(&mut edge.start(), "lan", &from_lan(&[Label::new(100, 9)], &pattern(1500)));
        assert_eq!(sent, outer_fragments(&edge, &mpls(&[Label::new(200, 8)], &pattern(1500)), 1500));
    }
}

/// Routed IP fits in `fit` bytes; beyond that it is answered or, without DF, fragmented before `wrap`.
fn assert_routed_up_to(edge: &Edge, fit: usize, wrap: impl Fn(&[u8]) -> Vec<u8>) {
    let mut sim = edge.start();
    for ip in [outbound(false), outbound(true)] {
        let sent = through(&mut sim, "lan", &from_lan(&[], &sized(&ip, fit)), "core");
        assert_eq!(sent, [wrap(&sized(&with_ttl(&ip, 63), fit))]);
        let over = sized(&ip, fit + 1);
        assert_too_big(&only(through(&mut sim, "lan", &from_lan(&[], &over), "lan")), &over, fit);
    }
    let ip = Ip { dont_fragment: false, id: 77, ..outbound(false) };
    let pieces = with_ttl(&ip, 63).fragments(&pattern(fit - 19), (fit - 20) / 8 * 8);
    let sent = through(&mut sim, "lan", &from_lan(&[], &sized(&ip, fit + 1)), "core");
    assert_eq!(sent, pieces.iter().map(|piece| wrap(piece)).collect::<Vec<_>>());
}

#[test]
fn unlabelled_ip_is_fitted_before_its_labels_go_on() {
    let labelled = |packet: &[u8]| mpls(&[Label::new(200, 63), Label::new(201, 63)], packet);
    for edge in Edge::mpls() {
        let edge = Edge { rest: INTO_TUNNEL, ..edge };
        assert_routed_up_to(&edge, edge.room() - 8, |packet| edge.tunnelled(NEAR, &labelled(packet)));
    }
    let rest = INTO_TUNNEL.replace("tunnel = 't'", "via = '198.51.100.2'").leak();
    let link = Ethernet::new(mac(FAR), mac(NEAR), ethertype::MPLS);
    assert_routed_up_to(&Edge { rest, ..Edge::new(MplsIp, false) }, 1492, |packet| {
        link.build(&labelled(packet))
    });
}

const PLAIN: &str = "
    [[route]]\nprefix = '0.0.0.0/0'\nvia = '198.51.100.2'
    [[route]]\nprefix = '::/0'\nvia = '2001:db8::2'
    [[label]]\nin = 100\nout = [200, 201]\nvia = '198.51.100.2'";

#[test]
fn plain_ip_and_labelled_ethernet_obey_the_port_mtu() {
    let edge = Edge { rest: PLAIN, ..Edge::new(MplsIp, false) };
    assert_routed_up_to(&edge, 1500, |packet| on_core(NEAR, packet));
    let (mut sim, packet) = (edge.start(), |len| sized(&outbound(false), len));
    let labelled = |len| from_lan(&[Label::new(100, 9)], &packet(len));
    assert_eq!(only(through(&mut sim, "lan", &labelled(1492), "core")).len(), 1514);
    assert_too_big(&only(through(&mut sim, "lan", &labelled(1493), "lan")), &packet(1493), 1492);
}

#[test]
fn a_fragment_is_cut_again_and_only_copied_options_are_repeated() {
    let mut sim = Edge { rest: PLAIN, ..Edge::new(MplsIp, false) }.start();
    let ip = |ttl, offset, first: [u8; 4]| {
        let options = [first, [0x94, 4, 0, 0]].concat();
        Ip { ttl, options, fragment: Some((offset, true)), dont_fragment: false, ..outbound(false) }
    };
    let (record_route, payload) = ([7, 3, 4, 1], pattern(1504));
    let sent = through(&mut sim, "lan", &from_lan(&[], &ip(64, 800, record_route).build(&payload)), "core");
    let expected =
        [ip(63, 800, record_route).build(&payload[..1472]), ip(63, 2272, [1; 4]).build(&payload[1472..])];
    assert_eq!(sent, expected.map(|piece| on_core(NEAR, &piece)));
}

#[test]
fn errors_are_rate_limited_and_never_answer_an_error_or_a_later_fragment() {
    let mut sim = Edge { rest: PLAIN, ..Edge::new(MplsIp, false) }.start();
    for v6 in [false, true] {
        let ip = Ip { protocol: icmp_protocol(v6), ..outbound(v6) };
        let error = ip.build(&Icmp::too_big(v6, 1400).build(&ip, &pattern(1500)));
        for packet in [error, sized(&Ip { fragment: Some((8, false)), ..outbound(v6) }, 1550)] {
            assert_dropped(&mut sim, "lan", &from_lan(&[], &packet), "too_big");
            assert_dropped(&mut sim, "cust", &customer(&[], ip.ethertype(), &packet), "too_big");
        }
    }
    for _ in 0..2 {
        (0..1000).for_each(|_| sim.inject("a.lan", &from_lan(&[], &sized(&outbound(false), 1550))));
        assert!((1..=100).contains(&sim.take("a.lan").len()));
        assert_eq!(sim.take_drops("a"), "too_big=1000");
        sim.run(SECOND);
    }
}
