//! Fragments at the tail: order, overlaps, limits and time-outs.

use frames::*;
use sim::Sim;

use crate::support::*;

fn pieces(edge: &Edge, ip: Ip, frame: &[u8], size: usize) -> Vec<Vec<u8>> {
    let (carried, ip) =
        (edge.carrier(&ip, &edge.shim(FAR, [0; 4], frame)), Ip { dont_fragment: false, ..ip });
    ip.fragments(&carried, size).iter().map(|piece| on_core(FAR, piece)).collect()
}

fn delivered<'a>(sim: &mut Sim, frames: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<Vec<u8>> {
    frames.into_iter().zip(0..).for_each(|(frame, worker)| sim.inject_on("a.core", worker, frame));
    sim.take("a.cust")
}

#[test]
fn the_largest_frame_is_put_together_from_pieces_in_reverse_on_two_workers() {
    let frame = opaque(&[Tag::service(1), Tag::customer(2)], 9216 + 22);
    for edge in Edge::all() {
        let edge = Edge { cookies: [8, 8], word: true, ..edge };
        let mut sim = edge.start();
        assert_eq!(only(delivered(&mut sim, pieces(&edge, edge.ip(FAR), &frame, 552).iter().rev())), frame);
        assert_eq!((sim.held("a"), sim.take_drops("a")), (0, String::new()));
    }
}

#[test]
fn an_overlap_spoils_the_packet_but_a_repeat_does_not() {
    for v6 in [false, true] {
        let (edge, frame) = (Edge::new(L2tpIp, v6), opaque(&[], 200));
        let mut sim = edge.start();
        let [wide, narrow] = [80, 72].map(|size| pieces(&edge, edge.ip(FAR), &frame, size));
        assert_eq!(only(delivered(&mut sim, [&wide[0], &wide[0], &wide[2], &wide[1]])), frame);
        assert_eq!(sim.take_drops("a"), "bad_fragment=1");
        assert_eq!(delivered(&mut sim, [&wide[0], &narrow[1], &wide[1], &wide[2]]), NOTHING);
        assert_eq!(sim.take_drops("a"), "bad_fragment=2");
    }
}

#[test]
fn impossible_fragments_are_refused() {
    for v6 in [false, true] {
        let edge = Edge::new(L2tpIp, v6);
        let mut sim = edge.start();
        for (offset, more, len, reason) in
            [(0, true, 12, "bad_fragment"), (8, true, 0, "bad_fragment"), (65528, false, 100, "too_big")]
        {
            let packet = Ip { fragment: Some((offset, more)), ..edge.ip(FAR) }.build(&pattern(len));
            assert_dropped(&mut sim, "core", &on_core(FAR, &packet), reason);
        }
    }
}

#[test]
fn an_incomplete_packet_is_freed_within_five_seconds_on_an_idle_worker() {
    let edge = Edge { word: true, ..Edge::new(L2tpIp, false) };
    let (mut sim, frame) = (edge.start(), opaque(&[], 200));
    let first_part = edge.worded(FAR, sublayer(Piece::First, Some(0)), &frame);
    delivered(&mut sim, [&pieces(&edge, edge.ip(FAR), &frame, 80)[1], &first_part]);
    sim.run(SECOND);
    assert_eq!(sim.held("a"), 2);
    sim.run(4 * SECOND);
    assert_eq!((sim.held("a"), sim.take_drops("a")), (0, "reassembly_timeout=2".into()));
}

#[test]
fn strays_are_bounded_and_starve_no_other_tunnel() {
    let (edge, frame) = (Edge::new(L2tpIp, false), opaque(&[], 200));
    let tunnel = |peer| format!("[tunnel.t{peer}]\nencap = 'l2tp-ip'\nremote = '198.51.100.{peer}'\n");
    let mut sim = alone(&(edge.toml(NEAR) + &(10..50).map(tunnel).collect::<String>()));
    let strays = |sim: &mut Sim, peers: std::ops::Range<u8>, each| {
        for (peer, id) in peers.flat_map(|peer| (0..each).map(move |id| (peer, id))) {
            let ip =
                Ip { source: [198, 51, 100, peer].into(), id, fragment: Some((0, true)), ..edge.ip(FAR) };
            sim.inject("a.core", &on_core(FAR, &ip.build(&[0; 8])));
        }
    };
    let ours = pieces(&edge, edge.ip(FAR), &frame, 160);
    sim.inject("a.core", &ours[0]);
    strays(&mut sim, 10..11, 1000);
    assert_eq!(sim.held("a"), 1 + 256);
    // All strangers together get one tunnel's share of each worker.
    strays(&mut sim, 100..250, 10);
    assert!(sim.held("a") <= 1 + 3 * 256);
    strays(&mut sim, 11..50, 260);
    assert_eq!(sim.held("a"), 2 * forward::MAX_HELD_BUFFERS);
    assert_eq!(only(delivered(&mut sim, &ours[1..])), frame);
}

#[test]
fn a_leftover_does_not_join_a_later_packet_with_its_id() {
    let edge = Edge::new(L2tpIp, false);
    let (mut sim, frame) = (edge.start(), opaque(&[], 200));
    sim.inject("a.core", &pieces(&edge, edge.ip(FAR), &[0xff; 200], 160)[1]);
    for id in (1..1000).chain([0]) {
        assert_eq!(only(delivered(&mut sim, &pieces(&edge, Ip { id, ..edge.ip(FAR) }, &frame, 160))), frame);
    }
}

#[test]
fn pseudowire_fragments_are_joined_and_a_lost_one_ends_its_frame() {
    use Piece::*;
    for (edge, mode) in Edge::all().flat_map(|edge| [(edge.clone(), "pseudowire"), (edge, "off")]) {
        let edge = Edge { word: true, fragment: Some(mode), ..edge };
        let (mut sim, frame) = (edge.start(), opaque(&[], 210));
        let parts = |first: u32| {
            let part = |((bytes, kind), index): ((&[u8], _), _)| {
                edge.worded(FAR, edge.numbered(kind, index, bytes.len()), bytes)
            };
            frame.chunks(100).zip([First, Middle, Last]).zip(first..).map(part).collect::<Vec<_>>()
        };
        assert_eq!(only(delivered(&mut sim, &parts(0))), frame);
        assert_eq!(delivered(&mut sim, [&parts(3)[0], &parts(3)[2], &parts(6)[1], &parts(6)[2]]), NOTHING);
        assert_eq!(only(delivered(&mut sim, parts(9)[..2].iter().chain(&parts(12)))), frame);
        assert_eq!((sim.held("a"), sim.take_drops("a")), (0, "bad_fragment=6".into()));
    }
}

/// RFC 4385 sections 3 and 4.1.
#[test]
fn a_short_last_fragment_loses_its_padding_across_the_wrap() {
    let edge = Edge { fragment: Some("pseudowire"), ..Edge::new(MplsGre, false) };
    let frame = opaque(&[], 110);
    let first = edge.worded(FAR, control_word(Piece::First, 0, 65535), &frame[..100]);
    let last = edge.worded(FAR, control_word(Piece::Last, 14, 1), &[&frame[100..], &[0; 28]].concat());
    assert_eq!(delivered(&mut edge.start(), [&first, &last]), [frame]);
}

#[test]
fn endless_pseudowire_fragments_are_cut_off() {
    let edge = Edge { word: true, fragment: Some("pseudowire"), ..Edge::new(L2tpIp, false) };
    let mut sim = edge.start();
    for index in 0..100 {
        let word = sublayer(if index == 0 { Piece::First } else { Piece::Middle }, Some(index));
        sim.inject("a.core", &edge.worded(FAR, word, &pattern(1000)));
        assert!(sim.held("a") < 10);
    }
    assert_eq!(sim.take_drops("a"), "bad_fragment=90 too_big=10");
}
