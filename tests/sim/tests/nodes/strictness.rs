//! What is tolerated on receipt, and what is dropped under which name.

use frames::*;

use crate::support::*;

fn flipped(mut bytes: Vec<u8>, at: usize, bits: u8) -> Vec<u8> {
    bytes[at] ^= bits;
    bytes
}

#[test]
fn padding_options_and_extension_headers_are_skipped() {
    let padding = vec![1, 4, 0, 0, 0, 0];
    let extensions = vec![
        (protocol::HOP_BY_HOP, padding.clone()),
        (protocol::ROUTING, vec![4, 0, 0, 0, 0, 0]),
        (protocol::DESTINATION_OPTIONS, [&padding[..], &[0; 8]].concat()),
    ];
    for edge in Edge::all() {
        let (mut sim, frame) = (edge.start(), opaque(&[], 40));
        // The fragment header of a whole packet (RFC 6946) is one more extension.
        let fragment = Some((0, false));
        let ip = Ip { options: vec![1, 1, 1, 0], extensions: extensions.clone(), fragment, ..edge.ip(FAR) };
        for packet in [edge.packet(FAR, &frame), edge.under(FAR, &ip, &edge.shim(FAR, [0; 4], &frame))] {
            assert_eq!(only(through(&mut sim, "core", &[packet, vec![0xaa; 9]].concat(), "cust")), frame);
        }
    }
}

#[test]
fn every_tunnel_refuses_a_stranger_a_cut_packet_and_a_runt() {
    for edge in Edge::all() {
        let (mut sim, frame) = (edge.start(), opaque(&[], 60));
        let stranger = Ip { source: edge.address(7).parse().unwrap(), ..edge.ip(FAR) };
        let good = edge.packet(FAR, &frame);
        assert_dropped(
            &mut sim,
            "core",
            &edge.under(FAR, &stranger, &edge.shim(FAR, [0; 4], &frame)),
            "bad_source",
        );
        assert_dropped(&mut sim, "core", &good[..good.len() - 1], "truncated");
        assert_dropped(&mut sim, "core", &flipped(good, 5, 0x40), "not_for_us");
        for len in [0, 13] {
            assert_dropped(&mut sim, "core", &edge.packet(FAR, &frame[..len]), "runt_frame");
            assert_dropped(&mut sim, "cust", &frame[..len], "runt_frame");
        }
    }
}

#[test]
fn wrong_checksums_are_dropped_even_where_none_is_sent() {
    let frame = opaque(&[], 61);
    for edge in Edge::all() {
        let (mut sim, ip, good) = (edge.start(), edge.ip(FAR), edge.packet(FAR, &frame));
        if !edge.v6 {
            assert_dropped(&mut sim, "core", &flipped(good.clone(), 14 + 10, 1), "bad_checksum");
        }
        let carried = Ip::read(&good[14..]).1;
        let summed = match edge.encap {
            MplsGre => Gre { checksum: true, ..Gre::MPLS }.build(&carried[4..]),
            L2tpUdp | MplsUdp => udp(&ip, 9, be16(carried, 2), &carried[8..]),
            L2tpIp | MplsIp => continue,
        };
        let packet = on_core(FAR, &ip.build(&summed));
        assert_eq!(only(through(&mut sim, "core", &packet, "cust")), frame);
        assert_dropped(&mut sim, "core", &flipped(packet, 100, 1), "bad_checksum");
        if edge.v6 && edge.encap != MplsGre {
            let unsummed = ip.build(&udp_unchecked(9, be16(carried, 2), &carried[8..]));
            assert_dropped(&mut sim, "core", &on_core(FAR, &unsummed), "bad_checksum");
        }
    }
}

#[test]
fn a_wrong_session_or_any_wrong_byte_of_the_cookie_is_dropped() {
    for (edge, len) in Edge::l2tp().flat_map(|edge| [(edge.clone(), 4), (edge, 8)]) {
        let edge = Edge { cookies: [len, 8], ..edge };
        let (mut sim, shim) = (edge.start(), edge.shim(FAR, [0; 4], &opaque(&[], 60)));
        for at in 0..4 + len {
            let reason = if at < 4 { "unknown_session" } else { "bad_cookie" };
            assert_dropped(&mut sim, "core", &edge.tunnelled(FAR, &flipped(shim.clone(), at, 0x80)), reason);
        }
        assert_eq!(sim.show("a", "pseudowires p")["bad_cookie"], len);
    }
}

#[test]
fn a_session_belongs_to_its_own_encapsulation() {
    let packet = Edge::new(L2tpIp, false).packet(FAR, &opaque(&[], 60));
    assert_dropped(&mut Edge::new(L2tpUdp, false).start(), "core", &packet, "bad_source");
}

#[test]
fn reserved_bits_are_ignored_and_versions_are_not() {
    let frame = opaque(&[], 60);
    // Each case flips bits in one byte after the IPv4 header.
    let cases = [
        (L2tpUdp, 8, 0x7f, None),
        (L2tpUdp, 9, 0xf0, None),
        (L2tpUdp, 11, 0xff, None),
        (L2tpUdp, 9, 0x01, Some("malformed")),
        (L2tpIp, 4, 0xbf, None),
        (L2tpIp, 7, 0xff, None),
        (MplsGre, 0, 0x07, None),
        (MplsGre, 1, 0xf8, None),
        (MplsGre, 0, 0x40, Some("malformed")),
        (MplsGre, 0, 0x08, Some("malformed")),
        (MplsGre, 1, 0x01, Some("malformed")),
        (MplsGre, 2, 0x01, Some("unknown_protocol")),
        (MplsIp, 4, 0x0f, None),
        (MplsIp, 5, 0xff, None),
        (MplsIp, 4, 0x10, Some("unknown_protocol")),
    ];
    for (encap, at, bits, reason) in cases {
        let edge = Edge { word: true, ..Edge::new(encap, false) };
        let (mut sim, packet) = (edge.start(), flipped(edge.packet(FAR, &frame), 34 + at, bits));
        match reason {
            Some(reason) => assert_dropped(&mut sim, "core", &packet, reason),
            None => assert_eq!(only(through(&mut sim, "core", &packet, "cust")), frame, "{encap:?} {at}"),
        }
    }
}

#[test]
fn a_gre_key_must_match() {
    let keyed = |key| Edge { gre: Gre { key, ..Gre::MPLS }, ..Edge::new(MplsGre, false) };
    for (ours, theirs) in [(Some(7), Some(8)), (Some(0), None), (None, Some(0))] {
        assert_dropped(
            &mut keyed(ours).start(),
            "core",
            &keyed(theirs).packet(FAR, &opaque(&[], 60)),
            "bad_key",
        );
    }
}

#[test]
fn labels_are_checked_against_the_table_the_port_and_the_tunnel() {
    let rest = "[tunnel.other]\nencap = 'mpls-ip'\nremote = '198.51.100.2'\n[[label]]\nin = 102";
    let edge = Edge { rest, ..Edge::new(MplsGre, false) };
    let (mut sim, frame) = (edge.start(), opaque(&[], 60));
    let shim = edge.shim(FAR, [0; 4], &frame);
    assert_dropped(&mut sim, "core", &Edge::new(MplsIp, false).packet(FAR, &frame), "wrong_tunnel");
    assert_dropped(&mut sim, "lan", &from_lan(&[Label::new(1001, 9)], &shim[4..]), "wrong_tunnel");
    assert_dropped(
        &mut sim,
        "core",
        &Ethernet::new(mac(1), mac(2), ethertype::MPLS).build(&shim),
        "mpls_disabled",
    );
    let (v4, v6) = (sized(&outbound(false), 60), sized(&outbound(true), 60));
    let cases: [(&[u32], &[u8], &str); 7] = [
        (&[1002], &v4, "unknown_label"),
        (&[3], &v4, "unknown_label"),
        (&[102, 15], &v4, "unknown_label"),
        (&[0], &v6, "malformed"),
        (&[2], &v4, "malformed"),
        (&[1001, 102], &v4, "malformed"),
        (&[102], &frame, "unknown_protocol"),
    ];
    for (values, payload, reason) in cases {
        let stack: Vec<_> = values.iter().map(|value| Label::new(*value, 9)).collect();
        assert_dropped(&mut sim, "core", &edge.tunnelled(FAR, &mpls(&stack, payload)), reason);
    }
}

#[test]
fn a_frame_outside_every_circuit_is_counted() {
    let mut sim = Edge { vlans: &[100, 7], ..Edge::new(L2tpIp, false) }.start();
    for tags in [&[][..], &[Tag::customer(100)], &[Tag::customer(100), Tag::customer(8)]] {
        assert_dropped(&mut sim, "cust", &opaque(tags, 64), "no_circuit");
    }
    assert_dropped(&mut sim, "core", &opaque(&[Tag::customer(5)], 64), "no_circuit");
}
