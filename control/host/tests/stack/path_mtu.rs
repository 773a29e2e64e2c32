use host::{Output, PathMtu, Refusal, Report};

use crate::support::*;

fn report(source: &str, destination: &str, mtu: u32, quoted_len: u16) -> Report {
    let (source, destination) = (addr(source), addr(destination));
    Report { mtu, source, destination, protocol: 47, quoted_len, payload: vec![7; 8] }
}

#[test]
fn only_reports_about_our_own_packets_come_out() {
    let mut host = node();
    let quote = |source| ip(source, FAR4, 47, &[7; 1480])[..28].to_vec();
    let needed = |quote: &[u8]| icmp(PEER4, OWN4, "0304 0000 0000 0578", quote);
    assert_eq!(receive(&mut host, &needed(&quote(PEER4))), Err(Refusal::NotForUs));
    assert_eq!(receive(&mut host, &needed(&patched(&quote(OWN4), 7, 1))), Err(Refusal::Fragment));
    receive(&mut host, &needed(&quote(OWN4))).unwrap();
    let extended = [quote(OWN4), hex("2000 0000")].concat();
    receive(&mut host, &icmp(PEER4, OWN4, "0304 0000 0007 0578", &extended)).unwrap();
    let first_fragment = with_extension(&ip(OWN6, FAR6, 47, &[7; 1452]), 44, "00 0001 00000001");
    receive(&mut host, &icmp(PEER6, OWN6, "0200 0000 0000 0578", &first_fragment[..56])).unwrap();
    let expected = [(OWN4, FAR4), (OWN4, FAR4), (OWN6, FAR6)];
    assert_eq!(drain(&mut host), expected.map(|(own, far)| Output::TooBig(report(own, far, 1400, 1500))));
}

#[test]
fn the_value_only_falls_and_lapses_after_ten_minutes() {
    let mut path = PathMtu::default();
    assert!(!path.report(&report(OWN4, FAR4, 1400, 1400), 1500, T0));
    assert!(!path.report(&report(OWN4, FAR4, 1500, 9000), 1500, T0));
    assert!(!path.report(&report(OWN6, FAR6, 0x1_0500, 1500), 1500, T0));
    assert!(path.report(&report(OWN4, FAR4, 1400, 1500), 1500, secs(1)));
    assert!(!path.report(&report(OWN4, FAR4, 1450, 1500), 1500, secs(2)));
    assert_eq!((path.current(1500), path.current(1300), path.deadline()), (1400, 1300, Some(secs(601))));
    assert!(!path.expire(secs(600)));
    assert!(path.expire(secs(601)));
    assert_eq!((path.learned(), path.current(1500)), (None, 1500));
}

#[test]
fn the_floors_hold() {
    for (own, far, mtu, learned) in
        [(OWN4, FAR4, 68, Some(576)), (OWN6, FAR6, 1280, Some(1280)), (OWN6, FAR6, 1279, None)]
    {
        let mut path = PathMtu::default();
        path.report(&report(own, far, mtu, 1500), 1500, T0);
        assert_eq!(path.learned(), learned);
    }
}

#[test]
fn zero_steps_down_the_plateaus_once_for_each_size() {
    let mut path = PathMtu::default();
    for plateau in [8166, 4352, 2002, 1492, 1006, 576] {
        let old_style = report(OWN4, FAR4, 0, path.current(9000));
        assert!(path.report(&old_style, 9000, T0));
        assert!(!path.report(&old_style, 9000, T0));
        assert_eq!(path.learned(), Some(plateau));
    }
    assert!(!path.report(&report(OWN4, FAR4, 0, 576), 9000, T0));
}
