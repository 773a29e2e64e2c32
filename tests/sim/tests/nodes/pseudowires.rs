//! Ethernet over L2TPv3 and MPLS: the bytes on the wire, and the circuits' tags.

use std::collections::BTreeSet;

use frames::*;

use crate::support::*;

#[track_caller]
fn assert_carried(edge: &Edge, frames: &[Vec<u8>]) {
    let mut sim = edge.start();
    for frame in frames {
        assert_eq!(into_core(&mut sim, "cust", frame), [edge.packet(NEAR, frame)], "{edge:?}");
        assert_eq!(only(through(&mut sim, "core", &edge.packet(FAR, frame), "cust")), *frame, "{edge:?}");
    }
    let (shown, bytes) = (sim.show("a", "pseudowires p"), frames.concat().len());
    assert_eq!([&shown["encap_packets"], &shown["decap_packets"]], [frames.len(); 2]);
    assert_eq!([&shown["encap_bytes"], &shown["decap_bytes"]], [bytes; 2]);
}

fn of_many_lengths() -> Vec<Vec<u8>> {
    [14, 15, 16, 27, 28, 60, 61, 1400].map(|len| opaque(&[], len)).into()
}

fn pause(tags: &[Tag]) -> Vec<u8> {
    let body = [&[0, 1, 0xff, 0xff][..], &[0; 42]].concat();
    Ethernet::new([1, 0x80, 0xc2, 0, 0, 1], mac(0xa), 0x8808).tagged(tags).build(&body)
}

#[test]
fn l2tp_with_each_cookie_and_sublayer_matches_the_rfc() {
    for edge in Edge::l2tp() {
        for cookies in [[0, 0], [0, 4], [4, 8], [8, 0], [8, 8]] {
            for word in [false, true] {
                assert_carried(&Edge { cookies, word, ..edge.clone() }, &of_many_lengths());
            }
        }
    }
}

#[test]
fn mpls_with_and_without_the_control_word_matches_the_rfc() {
    for edge in Edge::mpls() {
        for word in [false, true] {
            assert_carried(&Edge { word, ..edge.clone() }, &of_many_lengths());
        }
    }
}

#[test]
fn gre_carries_its_key_and_checksum_when_asked() {
    for (v6, key, checksum) in [(false, Some(0), false), (false, None, true), (true, Some(7), true)] {
        let gre = Gre { key, checksum, ..Gre::MPLS };
        assert_carried(&Edge { gre, ..Edge::new(MplsGre, v6) }, &of_many_lengths());
    }
}

#[test]
fn jumbo_frames_go_whole_over_a_jumbo_core() {
    for edge in Edge::all() {
        assert_carried(&Edge { core_mtu: 9216, ..edge }, &[opaque(&[], 2049), opaque(&[], 9001)]);
    }
}

#[test]
fn link_protocols_and_frames_addressed_to_the_node_are_opaque() {
    let bridge = |last, ethertype| Ethernet::new([1, 0x80, 0xc2, 0, 0, last], mac(0xa), ethertype);
    let asks_for_us = arp(1, (mac(0xa), [198, 51, 100, 7].into()), ([0; 6], [198, 51, 100, 1].into()));
    for edge in Edge::all() {
        let frames = [
            bridge(0, 38).build(&[&[0x42, 0x42, 3][..], &pattern(43)].concat()),
            bridge(2, 0x8809).build(&pattern(110)),
            bridge(3, 0x888e).build(&pattern(46)),
            customer(&[], 0x88e5, &pattern(80)),
            opaque(&[Tag::service(0), Tag::customer(4095), Tag::customer(1)], 80),
            Ethernet::new(BROADCAST, mac(0xa), ethertype::ARP).build(&asks_for_us),
            edge.packet(FAR, &opaque(&[], 60)),
        ];
        assert_carried(&edge, &frames);
    }
}

#[test]
fn only_mpls_drops_pause_frames() {
    for edge in Edge::all() {
        if edge.is_l2tp() {
            assert_carried(&edge, &[pause(&[])]);
        } else {
            assert_dropped(&mut edge.start(), "cust", &pause(&[]), "pause_frame");
        }
    }
}

#[test]
fn stripping_a_tag_does_not_put_a_pause_frame_on_an_mpls_pseudowire() {
    let edge = Edge { vlans: &[100], pseudowire: "tags = 'strip'", ..Edge::new(MplsGre, false) };
    assert_dropped(&mut edge.start(), "cust", &pause(&edge.tags()), "pause_frame");
}

#[test]
fn without_df_each_packet_has_a_fresh_id_on_any_worker() {
    let mut sim = Edge::new(L2tpIp, false).start();
    (0..5000).for_each(|_| sim.inject("a.cust", &opaque(&[], 60)));
    let ids: BTreeSet<u32> = sim.take("a.core").iter().map(|frame| Ip::read(&frame[14..]).0.id).collect();
    assert_eq!(ids.len(), 5000);
}

#[test]
fn kept_tags_travel_and_the_far_end_rewrites_or_adds_them() {
    let (c, s) = (Tag::customer, Tag::service);
    let marked = |vlan| Tag { drop_eligible: true, ..s(vlan).with_priority(5) };
    let cases: [(&[u16], &[Tag], &[Tag]); 7] = [
        (&[100], &[c(5).with_priority(3)], &[c(100).with_priority(3)]),
        (&[100], &[marked(5), c(6)], &[marked(100), c(6)]),
        (&[100], &[], &[c(100)]),
        (&[100, 7], &[marked(5), c(6).with_priority(2)], &[marked(100), c(7).with_priority(2)]),
        (&[100, 7], &[c(5), c(6), c(8)], &[c(100), c(7), c(8)]),
        (&[100, 7], &[c(6).with_priority(4)], &[s(100).with_priority(4), c(7).with_priority(4)]),
        (&[100, 7], &[], &[s(100), c(7)]),
    ];
    for (vlans, arriving, leaving) in cases {
        let edge = Edge { vlans, ..Edge::new(L2tpIp, false) };
        let frame = |tags| customer(tags, ethertype::EXPERIMENTAL, &pattern(50));
        let mut sim = edge.start();
        assert_eq!(through(&mut sim, "core", &edge.packet(FAR, &frame(arriving)), "cust"), [frame(leaving)]);
        assert_eq!(into_core(&mut sim, "cust", &frame(leaving)), [edge.packet(NEAR, &frame(leaving))]);
    }
}

#[test]
fn stripped_tags_come_off_and_go_on_and_the_customers_own_stay() {
    let cases: [(&[u16], &[Tag]); 2] =
        [(&[100], &[Tag::customer(100)]), (&[100, 7], &[Tag::service(100), Tag::customer(7)])];
    for edge in Edge::all() {
        for (vlans, own) in cases {
            let edge = Edge { vlans, pseudowire: "tags = 'strip'", ..edge.clone() };
            let (mut sim, inner) = (edge.start(), [Tag::customer(9).with_priority(6)]);
            let (bare, tagged) = (opaque(&inner, 60), opaque(&[own, &inner].concat(), 60 + 4 * own.len()));
            assert_eq!(into_core(&mut sim, "cust", &tagged), [edge.packet(NEAR, &bare)]);
            assert_eq!(through(&mut sim, "core", &edge.packet(FAR, &bare), "cust"), [tagged]);
        }
    }
}

const NESTED: &str = "
    [pseudowire.vlan]\ncircuit = 'cust.100'\ntunnel = 't'\nstatic = { local-session = 5, remote-session = 5 }
    [pseudowire.qinq]\ncircuit = 'cust.100.7'\ntunnel = 't'\nstatic = { local-session = 6, remote-session = 6 }";

#[test]
fn the_most_specific_circuit_takes_a_frame_whatever_its_tag_type() {
    let edge = Edge { rest: NESTED, ..Edge::new(L2tpIp, false) };
    let (mut sim, c, s) = (edge.start(), Tag::customer, Tag::service);
    let cases: [(&[Tag], u32); 7] = [
        (&[], 102),
        (&[c(7), c(100)], 102),
        (&[c(100)], 5),
        (&[s(100)], 5),
        (&[s(100), c(8)], 5),
        (&[s(100), c(7)], 6),
        (&[c(100), s(7), c(1)], 6),
    ];
    for (tags, session) in cases {
        let frame = opaque(tags, 64);
        assert_eq!(
            into_core(&mut sim, "cust", &frame),
            [edge.tunnelled(NEAR, &l2tp_over_ip(session, &[], &frame))]
        );
    }
}

#[test]
fn a_frame_may_not_leave_a_wide_circuit_with_the_tags_of_a_narrower_one() {
    let edge = Edge { rest: NESTED, ..Edge::new(L2tpIp, false) };
    let (mut sim, c) = (edge.start(), Tag::customer);
    let packet = |session, tags: &[Tag]| edge.tunnelled(FAR, &l2tp_over_ip(session, &[], &opaque(tags, 64)));
    assert_dropped(&mut sim, "core", &packet(101, &[c(100)]), "wrong_circuit");
    assert_dropped(&mut sim, "core", &packet(5, &[c(1), c(7)]), "wrong_circuit");
    assert_eq!(through(&mut sim, "core", &packet(101, &[c(99)]), "cust"), [opaque(&[c(99)], 64)]);
    assert_eq!(through(&mut sim, "core", &packet(5, &[c(1), c(8)]), "cust"), [opaque(&[c(100), c(8)], 64)]);
}

#[test]
fn udp_ports_are_configurable_and_any_source_port_is_received() {
    for encap in [L2tpUdp, MplsUdp] {
        let edge = Edge { tunnel: "local-port = 5000\nremote-port = 6000", ..Edge::new(encap, false) };
        let (mut sim, frame) = (edge.start(), opaque(&[], 60));
        let body = |from| edge.packet(from, &frame).split_off(14 + 20 + 8);
        let sent = edge.ip(NEAR).build(&udp_unchecked(5000, 6000, &body(NEAR)));
        assert_eq!(into_core(&mut sim, "cust", &frame), [on_core(NEAR, &sent)]);
        let arriving = edge.ip(FAR).build(&udp(&edge.ip(FAR), 49999, 5000, &body(FAR)));
        assert_eq!(only(through(&mut sim, "core", &on_core(FAR, &arriving), "cust")), frame);
    }
}
