//! INTEGRITY on the link from C1 to C2 (RFC 2747).

use std::time::Duration;

use rsvp::codec::{Kind, Message};
use rsvp::{Datagram, DropReason, Key, LinkOptions, TimedKey};
use te::LinkId;

use crate::sim::*;

fn key(id: u64) -> Key {
    Key { id, secret: format!("secret {id}").into() }
}

/// The lifetime counts seconds from the start of the simulation.
fn timed(id: u64, start: u64, end: u64) -> TimedKey {
    let time = |seconds| STARTED + Duration::from_secs(seconds);
    TimedKey { key: key(id), start: time(start), end: Some(time(end)), accept_only: false }
}

/// Makes C1 send something, and finds the key that signed it.
fn signer(net: &mut Net) -> Option<u64> {
    let bandwidth = net.info(C1).bandwidth + M;
    net.set(C1, spec(C2, bandwidth));
    assert_eq!(net.info(C1).bandwidth, bandwidth);
    let bytes = &net.log.iter().rfind(|sent| sent.from == C1).unwrap().datagram.bytes;
    (1..4).find(|&id| key(id).verify(bytes).is_some())
}

fn rejected(net: &Net) -> u64 {
    let reasons = [DropReason::Unauthenticated, DropReason::Replayed];
    reasons.into_iter().map(|reason| net.drops(C1, reason) + net.drops(C2, reason)).sum()
}

#[test]
fn keys_roll_over_half_way_through_their_overlap_and_the_last_one_stays() {
    let chain = vec![timed(1, 0, 200), timed(2, 100, 300)];
    let mut net = Layout::new().everywhere(|options| options.key_chain = chain.clone()).start();
    net.set(C1, spec(C2, M));
    for (seconds, id, lapsed) in [(145.0, 1, false), (10.0, 2, false), (200.0, 2, true)] {
        net.run(seconds);
        assert_eq!(signer(&mut net), Some(id));
        assert_eq!(net.nodes[C1].rsvp.neighbor(LinkId(0)).unwrap().key_lapsed, lapsed);
    }
    assert_eq!((rejected(&net), net.error(C1)), (0, None));
    let sent = net.log.iter().rfind(|sent| sent.from == C1).unwrap();
    let expired =
        Datagram { bytes: sent.message.encode(Some((&key(1), u64::MAX / 2))), ..sent.datagram.clone() };
    net.deliver(C2, &expired);
    assert_eq!(net.drops(C2, DropReason::Unauthenticated), 1);
}

#[test]
fn keys_are_changed_by_hand_one_node_at_a_time_and_replays_stay_out() {
    let mut net = Layout::new().everywhere(|options| options.key = Some(key(1))).start();
    net.set(C1, spec(C2, M));
    let first = net.log[0].datagram.clone();
    let accepted = |id| vec![TimedKey { accept_only: true, ..timed(id, 0, 9999) }];
    for (node, signs, key_chain) in [(C1, 1, accepted(2)), (C2, 2, accepted(1)), (C1, 2, vec![])] {
        let options = LinkOptions { key: Some(key(signs)), key_chain, ..Default::default() };
        net.call(node, |rsvp, cx| rsvp.set_link(cx, LinkId(0), options));
        net.run(60.0);
    }
    assert_eq!((signer(&mut net), rejected(&net), net.error(C1)), (Some(2), 0, None));
    net.deliver(C2, &first);
    assert_eq!(net.drops(C2, DropReason::Replayed), 1);
}

#[test]
fn each_part_of_a_bundle_needs_its_own_signature() {
    let mut plain = Layout::new().start();
    plain.set(C1, spec(C2, M));
    let bundle = |signature| {
        let path = plain.last(C1, C2, Kind::Path).encode(signature);
        [&[0x11, 12, 0, 0, 255, 0][..], &(8 + path.len() as u16).to_be_bytes(), &path].concat()
    };
    let key = key(1);
    let (forged, bytes) = (bundle(None), bundle(Some((&key, 9))));

    let mut layout = Layout::new();
    layout.wires[0].options[1].as_mut().unwrap().key = Some(key.clone());
    let mut net = layout.start();
    net.call(C2, |rsvp, _| rsvp.clear_drops());
    for (bytes, lsps, rejections) in [(forged, 0, 1), (bytes.clone(), 1, 1), (bytes, 1, 2)] {
        net.deliver(C2, &Datagram { bytes, ..plain.log[0].datagram.clone() });
        assert_eq!((net.nodes[C2].rsvp.lsps().count(), rejected(&net)), (lsps, rejections));
    }
}

#[test]
fn a_hello_that_comes_back_to_its_sender_ends_no_lsp() {
    let mut net = Layout::new().start();
    net.set(C1, spec(C2, M));
    let (now, node) = (net.now + Duration::from_secs(3), &mut net.nodes[C1]);
    node.rsvp.on_timer(&mut rsvp::Context { te: &mut node.te, now, ip_route: &|_| None });
    let hello = std::iter::from_fn(|| node.rsvp.poll_output()).find_map(|output| match output {
        rsvp::Output::Send(it) if it.link == Some(LinkId(0)) => {
            Message::decode(&it.bytes).ok().filter(|message| message.kind == Kind::Hello)
        }
        _ => None,
    });
    net.inject(0, C1, &hello.unwrap());
    assert_eq!((net.path(C1), net.error(C1)), (vec![C1, C2], None));
}
