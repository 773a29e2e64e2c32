use host::{Host, Output, Refusal};
use wire::Mac;

use crate::support::*;

#[test]
fn a_request_is_answered_and_its_sender_learned() {
    let mut host = node();
    let request = hex("0001 0800 0604 0001  020000000002 c0000202  000000000000 c0000201");
    host.receive_arp(0, &request, T0).unwrap();
    let mut frame = hex("020000000002 020000000001 0806
        0001 0800 0604 0002  020000000001 c0000201  020000000002 c0000202");
    frame.resize(60, 0);
    assert_eq!(drain(&mut host), [Output::Frame { interface: 0, frame }, event(PEER4, Some(PEER_MAC))]);
}

#[test]
fn probes_and_strangers_are_answered_but_not_learned() {
    for sender in ["0.0.0.0", FAR4] {
        let mut host = node();
        host.receive_arp(0, &arp(1, PEER_MAC, sender, OWN4), T0).unwrap();
        assert!(matches!(drain(&mut host)[..], [Output::Frame { .. }]));
        assert_eq!(host.neighbors(), []);
    }
}

#[test]
fn bad_messages_are_refused_by_name() {
    let good = arp(1, PEER_MAC, PEER4, OWN4);
    let mut host = node();
    for (message, refusal) in [
        (good[..27].to_vec(), Refusal::Truncated),
        (patched(&good, 4, 8), Refusal::Malformed),
        (arp(3, PEER_MAC, PEER4, OWN4), Refusal::Malformed),
        (arp(1, Mac::BROADCAST, PEER4, OWN4), Refusal::BadSource),
        (arp(1, PEER_MAC, "192.0.2.255", OWN4), Refusal::BadSource),
        (arp(1, PEER_MAC, OWN4, OWN4), Refusal::AddressConflict),
        (arp(1, PEER_MAC, PEER4, "192.0.2.7"), Refusal::NotForUs),
    ] {
        assert_eq!(host.receive_arp(0, &message, T0), Err(refusal));
    }
    assert_eq!(host.receive_arp(1, &good, T0), Err(Refusal::NoInterface));
    assert_eq!(drain(&mut host), []);
}

#[test]
fn an_announcement_changes_a_known_address() {
    let mut host = node();
    host.receive_arp(0, &arp(1, PEER_MAC, PEER4, OWN4), T0).unwrap();
    drain(&mut host);
    host.receive_arp(0, &arp(1, OTHER_MAC, PEER4, PEER4), T0).unwrap();
    assert_eq!(drain(&mut host), [event(PEER4, Some(OTHER_MAC))]);
}

#[test]
fn only_what_is_new_to_the_link_is_announced() {
    let announcement = |own| frame(Mac::BROADCAST, 0x0806, &arp(1, OWN_MAC, own, own));
    let mut host = Host::new(1);
    let mut set = |interface| {
        host.set_interface(0, Some(interface), T0);
        drain(&mut host)
    };
    assert_eq!(set(link(&["192.0.2.1/24"])), [announcement(OWN4)]);
    assert_eq!(set(link(&["192.0.2.1/24"])), []);
    let both = link(&["192.0.2.1/24", "203.0.113.9/24"]);
    assert_eq!(set(both.clone()), [announcement(FAR4)]);
    assert_eq!(set(host::Interface { mac: OTHER_MAC, ..both }).len(), 2);
}
