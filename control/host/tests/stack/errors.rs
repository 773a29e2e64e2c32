use std::time::Duration;

use host::{ErrorSource, Host, Problem, Refusal};

use crate::support::*;

pub const LINK: ErrorSource = ErrorSource::Interface(Some(0));
/// Labels 100 and 200, the second at the bottom.
pub const LABELS: [u8; 8] = [0x00, 0x06, 0x40, 0x01, 0x00, 0x0c, 0x81, 0x40];

fn error(problem: Problem, offender: &[u8], labels: &[u8], from: ErrorSource) -> Result<Vec<u8>, Refusal> {
    node().icmp_error(problem, offender, labels, from, T0).map(without_id)
}

#[test]
fn errors_quote_as_much_as_fits() {
    let (v4, v6) = (udp(FAR4, PEER4, 9, &[7; 1472]), udp(FAR6, PEER6, 9, &[7; 1452]));
    for (problem, head4, head6) in [
        (Problem::TooBig { mtu: 1400 }, "0304 0000 0000 0578", "0200 0000 0000 0578"),
        (Problem::TooBig { mtu: 10 }, "0304 0000 0000 0044", "0200 0000 0000 0500"),
        (Problem::TimeExceeded, "0b00 0000 0000 0000", "0300 0000 0000 0000"),
        (Problem::NoRoute, "0300 0000 0000 0000", "0100 0000 0000 0000"),
    ] {
        assert_eq!(error(problem, &v4, &[], LINK), Ok(icmp(OWN4, FAR4, head4, &v4[..576 - 28])));
        assert_eq!(error(problem, &v6, &[], LINK), Ok(icmp(OWN6, FAR6, head6, &v6[..1280 - 48])));
        assert_eq!(error(problem, &v4[..29], &[], LINK), Ok(icmp(OWN4, FAR4, head4, &v4[..29])));
    }
}

#[test]
fn labels_follow_a_quotation_of_128_bytes() {
    let extended = |offender: &[u8]| {
        let mut body = offender.to_vec();
        body.resize(128, 0);
        [body, hex("2000 1d9f  000c 0101  00064001 000c8140")].concat()
    };
    for payload in [&[7; 3][..], &[7; 1400]] {
        let (v4, v6) = (udp(FAR4, PEER4, 9, payload), udp(FAR6, PEER6, 9, payload));
        for (problem, offender, own, far, head) in [
            (Problem::TimeExceeded, &v4, OWN4, FAR4, "0b00 0000 0020 0000"),
            (Problem::TooBig { mtu: 1400 }, &v4, OWN4, FAR4, "0304 0000 0020 0578"),
            (Problem::TimeExceeded, &v6, OWN6, FAR6, "0300 0000 1000 0000"),
            (Problem::NoRoute, &v6, OWN6, FAR6, "0100 0000 1000 0000"),
        ] {
            assert_eq!(
                error(problem, offender, &LABELS, LINK),
                Ok(icmp(own, far, head, &extended(offender)))
            );
        }
        let too_big = Problem::TooBig { mtu: 1400 };
        assert_eq!(error(too_big, &v6, &LABELS, LINK), error(too_big, &v6, &[], LINK));
        assert_eq!(error(too_big, &v4, &[1; 999], LINK).unwrap().len(), 576);
    }
}

#[test]
fn some_offenders_get_no_answer() {
    let offenders = [
        icmp(FAR4, PEER4, "0b00 0000 0000 0000", b""),
        icmp(FAR4, PEER4, "0800 0000 0000 0000", b"")[..20].to_vec(),
        with_extension(&icmp(FAR6, PEER6, "0100 0000 0000 0000", b""), 60, "00 0104 00000000"),
        icmp(FAR6, PEER6, "8900 0000 0000 0000", b""),
        patched(&udp(FAR4, PEER4, 9, b""), 7, 1),
        with_extension(&udp(FAR6, PEER6, 9, b""), 44, "00 0008 00000001"),
        udp("0.0.0.0", PEER4, 9, b""),
        udp("127.0.0.1", PEER4, 9, b""),
        udp("240.0.0.1", PEER4, 9, b""),
        udp("ff02::1", PEER6, 9, b""),
        udp(FAR4, "224.0.0.5", 9, b""),
        udp(FAR4, "255.255.255.255", 9, b""),
        udp(FAR6, "ff0e::1", 9, b""),
    ];
    for (index, offender) in offenders.iter().enumerate() {
        for from in [LINK, ErrorSource::Destination] {
            assert_eq!(
                error(Problem::NoRoute, offender, &[], from),
                Err(Refusal::IcmpForbidden),
                "case {index}"
            );
        }
    }
    let too_big = |offender: &[u8], from| error(Problem::TooBig { mtu: 1400 }, offender, &[], from).is_ok();
    assert!(too_big(&icmp(FAR4, PEER4, "0800 0000 0000 0000", b""), LINK));
    assert!(too_big(&patched(&udp(FAR4, PEER4, 9, b""), 6, 0x20), LINK));
    assert!(too_big(&udp(FAR6, "ff0e::1", 9, b""), LINK));
    assert!(!too_big(&udp(FAR6, "ff0e::1", 9, b""), ErrorSource::Destination));
    // A customer may use the node's own addresses.
    for offender in [udp(OWN4, FAR4, 9, b""), udp(FAR4, "192.0.2.255", 9, b"")] {
        assert!(!too_big(&offender, LINK) && too_big(&offender, ErrorSource::Destination));
    }
}

#[test]
fn the_source_is_the_interface_then_the_router_id_then_any() {
    let source = |host: &mut Host, from| {
        let error = host.icmp_error(Problem::NoRoute, &udp(FAR4, PEER4, 9, b""), &[], from, T0);
        error.map(|packet| packet[12..16].to_vec())
    };
    assert_eq!(source(&mut Host::new(1), LINK), Err(Refusal::NoAddress));
    assert_eq!(source(&mut Host::new(1), ErrorSource::Destination), Ok(octets(PEER4)));
    let mut host = node();
    assert_eq!(source(&mut host, ErrorSource::Interface(None)), Ok(octets(OWN4)));
    host.set_router_id("198.51.100.1".parse().ok());
    assert_eq!(source(&mut host, ErrorSource::Interface(None)), Ok(octets("198.51.100.1")));
    assert_eq!(source(&mut host, LINK), Ok(octets(OWN4)));
}

#[test]
fn one_flow_cannot_use_up_the_rate() {
    let mut host = node();
    let mut allowed = |source: u32, millis: u32| {
        let offender = udp(&format!("2001:db8:9::{source:x}"), PEER6, 9, b"");
        host.icmp_error(Problem::NoRoute, &offender, &[], LINK, Duration::from_millis(millis.into())).is_ok()
    };
    assert_eq!((0..500).filter(|_| allowed(0, 0)).count(), 20);
    assert_eq!((1..500).filter(|source| allowed(*source, 0)).count(), 80);
    assert_eq!((1..=1000).filter(|millis| allowed(0, *millis)).count(), 100);
    assert_eq!((0..=5000).filter(|step| allowed(*step, 9000 + step / 5)).count(), 100 + 1000);
}
