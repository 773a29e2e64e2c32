use host::{Host, Output, Refusal};
use wire::Mac;

use crate::support::*;

const OWN_GROUP: &str = "ff02::1:ff00:1";

fn to_all(own: &str) -> Output {
    frame(Mac([0x33, 0x33, 0, 0, 0, 1]), 0x86dd, &advertisement(own, "ff02::1", 0xa0, "0201 020000000001"))
}

#[test]
fn a_new_interface_announces_its_link_local_address_too() {
    let mut host = Host::new(1);
    host.set_interface(0, Some(link(&["2001:db8::1/64"])), T0);
    assert_eq!(drain(&mut host), [to_all(OWN6), to_all(OWN_LINK_LOCAL)]);
}

#[test]
fn a_solicitation_is_answered_whatever_other_options_it_has() {
    let mut host = node();
    receive(&mut host, &solicitation(PEER6, OWN_GROUP, OWN6, "0e01 aabbccddeeff 0101 020000000003")).unwrap();
    let answer = advertisement(OWN6, PEER6, 0xe0, "0201 020000000001");
    assert_eq!(drain(&mut host), [frame(OTHER_MAC, 0x86dd, &answer), event(PEER6, Some(OTHER_MAC))]);

    // Without the option, nothing is learned and the frame's source gets the answer.
    let mut host = node();
    receive(&mut host, &solicitation(PEER6, OWN6, OWN6, "")).unwrap();
    assert_eq!(drain(&mut host), [frame(PEER_MAC, 0x86dd, &answer)]);
}

#[test]
fn a_duplicate_address_probe_is_answered_to_all_nodes() {
    let mut host = node();
    receive(&mut host, &solicitation("::", OWN_GROUP, OWN6, "")).unwrap();
    assert_eq!(drain(&mut host), [to_all(OWN6)]);
}

#[test]
fn every_validity_check_applies() {
    let mut host = node();
    want(&mut host, PEER6);
    drain(&mut host);
    let good = solicitation(PEER6, OWN_GROUP, OWN6, "0101 020000000002");
    let invalid = [
        patched(&good, 7, 254),
        with_extension(&good, 44, "00 0000 00000001"),
        icmp(PEER6, OWN_GROUP, "8701 0000 0000 0000", &octets(OWN6)),
        icmp(PEER6, OWN_GROUP, "8700 0000 0000 0000", &octets(OWN6)[..15]),
        solicitation(PEER6, OWN_GROUP, "ff02::1", ""),
        solicitation(PEER6, OWN_GROUP, OWN6, "0e00 020000000002"),
        solicitation(PEER6, OWN_GROUP, OWN6, "0e02 020000000002"),
        solicitation(PEER6, OWN_GROUP, OWN6, "0101 ffffffffffff"),
        solicitation("::", OWN6, OWN6, ""),
        solicitation("::", OWN_GROUP, OWN6, "0101 020000000002"),
        advertisement(PEER6, "ff02::1", 0x60, "0201 020000000002"),
        advertisement(PEER6, OWN6, 0x60, ""),
    ];
    for (index, packet) in invalid.iter().enumerate() {
        assert_eq!(receive(&mut host, packet), Err(Refusal::BadDiscovery), "case {index}");
    }
    assert_eq!(host.receive_ip(None, None, &good, T0), Err(Refusal::BadDiscovery));
    assert_eq!(receive(&mut host, &patched(&good, 45, 1)), Err(Refusal::BadChecksum));
    assert_eq!(receive(&mut host, &solicitation(PEER6, OWN_GROUP, FAR6, "")), Err(Refusal::NotForUs));
    assert_eq!(
        receive(&mut host, &advertisement(FAR6, OWN6, 0x60, "0201 020000000002")),
        Err(Refusal::NotForUs)
    );
    assert_eq!(drain(&mut host), []);
}

#[test]
fn only_an_overriding_advertisement_changes_a_known_address() {
    let mut host = node();
    want(&mut host, PEER6);
    let question = solicitation(OWN6, "ff02::1:ff00:2", PEER6, "0101 020000000001");
    assert_eq!(drain(&mut host), [frame(Mac([0x33, 0x33, 0xff, 0, 0, 2]), 0x86dd, &question)]);
    receive(&mut host, &advertisement(PEER6, OWN6, 0x40, "0201 020000000002")).unwrap();
    assert_eq!(drain(&mut host), [event(PEER6, Some(PEER_MAC))]);

    receive(&mut host, &advertisement(PEER6, "ff02::1", 0, "0201 020000000003")).unwrap();
    let probe = frame(PEER_MAC, 0x86dd, &solicitation(OWN6, PEER6, PEER6, "0101 020000000001"));
    assert_eq!(run_until(&mut host, secs(5)), [(secs(5), probe)]);

    // The answer to a unicast probe need not repeat the address.
    host.receive_ip(Some(0), None, &advertisement(PEER6, OWN6, 0x40, ""), secs(5)).unwrap();
    assert_eq!(run_until(&mut host, secs(30)), []);
    host.receive_ip(Some(0), None, &advertisement(PEER6, "ff02::1", 0x20, "0201 020000000003"), secs(30))
        .unwrap();
    assert_eq!(drain(&mut host), [event(PEER6, Some(OTHER_MAC))]);
}
