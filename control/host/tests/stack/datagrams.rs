use host::{Datagram, Output, Refusal, Transport};

use crate::support::*;

pub fn datagram(source: &str, destination: &str, payload: &[u8]) -> Datagram {
    let transport = Transport::Udp { source_port: 1000, destination_port: 1701 };
    Datagram { source: addr(source), destination: addr(destination), transport, payload: payload.into() }
}

#[test]
fn echo_skips_options_and_extension_headers() {
    let mut host = node();
    let plain = icmp(FAR4, OWN4, "0800 0000 1234 0001", b"odd");
    let request = [&[0x46, 0xc0, 0, 35], &plain[4..20], &[1, 1, 1, 0], &plain[20..]].concat();
    receive(&mut host, &request).unwrap();
    assert_eq!(without_id(sent_packet(&mut host)), icmp(OWN4, FAR4, "0000 0000 1234 0001", b"odd"));

    let plain = icmp(FAR6, OWN6, "8000 0000 1234 0001", b"odd");
    let request = with_extension(&with_extension(&plain, 60, "00 0104 00000000"), 0, "00 0104 00000000");
    receive(&mut host, &request).unwrap();
    assert_eq!(sent_packet(&mut host), icmp(OWN6, FAR6, "8100 0000 1234 0001", b"odd"));
}

#[test]
fn the_router_id_answers_echo() {
    let mut host = node();
    let request = icmp(PEER4, FAR4, "0800 0000 0000 0000", b"");
    assert_eq!(receive(&mut host, &request), Err(Refusal::NotForUs));
    host.set_router_id(FAR4.parse().ok());
    host.receive_ip(None, None, &request, T0).unwrap();
    assert_eq!(without_id(sent_packet(&mut host)), icmp(FAR4, PEER4, "0000 0000 0000 0000", b""));
}

#[test]
fn link_local_traffic_leaves_as_frames() {
    let mut host = node();
    for to in [OWN_LINK_LOCAL, "ff02::1"] {
        receive(&mut host, &icmp("fe80::2", to, "8000 0000 0000 0001", b"")).unwrap();
        let reply = icmp(OWN_LINK_LOCAL, "fe80::2", "8100 0000 0000 0001", b"");
        assert_eq!(drain(&mut host), [frame(PEER_MAC, 0x86dd, &reply)]);
    }
    host.send(datagram(OWN_LINK_LOCAL, "fe80::2", b"hi"), T0).unwrap();
    receive(&mut host, &advertisement("fe80::2", OWN_LINK_LOCAL, 0x60, "0201 020000000002")).unwrap();
    assert_eq!(
        drain(&mut host).pop(),
        Some(frame(PEER_MAC, 0x86dd, &udp(OWN_LINK_LOCAL, "fe80::2", 1701, b"hi")))
    );
}

#[test]
fn bad_packets_are_refused_in_silence() {
    let mut host = node();
    let echo = |source, destination| icmp(source, destination, "0800 0000 0000 0000", b"data");
    let (v4, v6) = (udp(FAR4, OWN4, 9, b"data"), udp(FAR6, OWN6, 9, b"data"));
    let cases = [
        (echo(PEER4, "192.0.2.255"), Refusal::IcmpIgnored),
        (echo(PEER4, "255.255.255.255"), Refusal::IcmpIgnored),
        (echo("192.0.2.255", OWN4), Refusal::BadSource),
        (echo("0.0.0.0", OWN4), Refusal::BadSource),
        (patched(&echo(PEER4, OWN4), 30, 0), Refusal::BadChecksum),
        (patched(&v4, 30, 0), Refusal::BadChecksum),
        (patched(&patched(&v6, 46, 0), 47, 0), Refusal::BadChecksum),
        (patched(&v4, 25, 7), Refusal::Malformed),
        (patched(&v4, 25, 13), Refusal::Truncated),
        (v6[..50].to_vec(), Refusal::Truncated),
        (patched(&v4, 6, 0x20), Refusal::Fragment),
        (with_extension(&v6, 43, "00 0401 00000000"), Refusal::NotForUs),
        (udp(PEER4, "192.0.2.255", 9, b""), Refusal::UnboundPort),
        (udp(PEER6, "ff02::1", 9, b""), Refusal::UnboundPort),
        (ip(PEER6, OWN6, 59, b""), Refusal::UnboundProtocol),
    ];
    for (index, (packet, refusal)) in cases.into_iter().enumerate() {
        assert_eq!((receive(&mut host, &packet), drain(&mut host)), (Err(refusal), vec![]), "case {index}");
    }
}

#[test]
fn bound_ports_and_protocols_are_delivered() {
    let mut host = node();
    host.set_udp_ports([1701].into());
    host.set_protocols([115].into());
    for (far, own) in [(FAR4, OWN4), (FAR6, OWN6)] {
        receive(&mut host, &udp(far, own, 1701, b"hello")).unwrap();
        receive(&mut host, &ip(far, own, 115, b"hello")).unwrap();
        let udp = datagram(far, own, b"hello");
        let raw = Datagram { transport: Transport::Raw { protocol: 115 }, ..udp.clone() };
        assert_eq!(drain(&mut host), [udp, raw].map(Output::Datagram));
    }
    let unsummed = ip(FAR4, OWN4, 17, &hex("03e8 06a5 0009 0000 21"));
    receive(&mut host, &unsummed).unwrap();
    assert_eq!(drain(&mut host), [Output::Datagram(datagram(FAR4, OWN4, b"!"))]);
}

#[test]
fn the_rest_are_unreachable() {
    let mut host = node();
    let behind_options = with_extension(&ip(FAR6, OWN6, 115, b"x"), 60, "00 0104 00000000");
    for (packet, own, far, head) in [
        (udp(FAR4, OWN4, 33434, b"x"), OWN4, FAR4, "0303 0000 0000 0000"),
        (udp(FAR6, OWN6, 33434, b"x"), OWN6, FAR6, "0104 0000 0000 0000"),
        (ip(FAR4, OWN4, 115, b"x"), OWN4, FAR4, "0302 0000 0000 0000"),
        (behind_options, OWN6, FAR6, "0401 0000 0000 0028"),
    ] {
        assert!(receive(&mut host, &packet).is_err());
        assert_eq!(without_id(sent_packet(&mut host)), icmp(own, far, head, &packet));
    }
}

#[test]
fn sending_builds_the_headers_with_a_fresh_id() {
    let mut host = node();
    let mut send = |datagram| host.send(datagram, T0).map(|()| sent_packet(&mut host));
    let [first, second] = [(); 2].map(|()| send(datagram(OWN4, FAR4, b"hello")).unwrap());
    assert_ne!(first[4..6], second[4..6]);
    assert_eq!(without_id(first), udp(OWN4, FAR4, 1701, b"hello"));
    assert_eq!(send(datagram(OWN6, FAR6, b"hello")), Ok(udp(OWN6, FAR6, 1701, b"hello")));
    let raw = Datagram { transport: Transport::Raw { protocol: 115 }, ..datagram(OWN6, FAR6, b"hello") };
    assert_eq!(send(raw), Ok(ip(OWN6, FAR6, 115, b"hello")));
    assert_eq!(send(datagram(OWN4, FAR4, &[0; 65_507])).map(|packet| packet.len()), Ok(65_535));
    assert_eq!(send(datagram(OWN4, FAR4, &[0; 65_508])), Err(Refusal::TooLong));
    assert_eq!(send(datagram(OWN4, FAR6, b"")), Err(Refusal::BadDestination));
}
