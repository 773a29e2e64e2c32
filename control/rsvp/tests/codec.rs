//! The codec against bytes written out from the RFCs' figures.

use std::net::IpAddr;

use rsvp::codec::*;
use te::{Affinity, Node};

const A: [u8; 4] = [192, 0, 2, 1];
const B: [u8; 4] = [192, 0, 2, 2];
const SESSION: &str = "0010 0107 c0000202 0000 0005 c0000201";
const SENDER: &str = "000c 0b07 c0000201 0000 0009";

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// With no checksum.
fn framed(kind: u8, objects: &[&str]) -> Vec<u8> {
    let body = hex(&objects.concat());
    [&[0x10, kind, 0, 0, 0, 0][..], &(body.len() as u16 + 8).to_be_bytes(), &body].concat()
}

fn check(message: &Message, kind: u8, objects: &[&str]) {
    let (expected, mut bytes) = (framed(kind, objects), message.encode(None));
    assert_eq!(&Message::decode(&expected).unwrap(), message);
    bytes[2..4].fill(0);
    assert_eq!(bytes, expected);
}

fn about(kind: Kind) -> Message {
    let session = Some(Session { to: B.into(), tunnel: 5, extended: A.into() });
    Message { session, sender: Some(Sender { address: A.into(), lsp: 9 }), ..Message::new(kind) }
}

#[test]
fn a_gmpls_path() {
    let label = |value| Label { value, generalized: true };
    let index = InterfaceId::Index { router: 0xc000_0201, interface: 7 };
    let affinity = Some(Affinity { exclude_any: 1, include_any: 2, include_all: 3 });
    let path = Message {
        id: Some(MessageId { ack_desired: true, epoch: 0xabcdef, number: 4 }),
        hop: Some(Hop { address: A.into(), handle: 1, interfaces: vec![index] }),
        refresh_ms: Some(30_000),
        explicit_route: Some(vec![
            Subobject::loose(IpAddr::from(B)),
            Subobject::strict(Node::Unnumbered { router: B.into(), interface: 8 }),
            Subobject::Label { label: label(500), upstream: true, flags: 0 },
        ]),
        label_request: Some(LabelRequest::packets(0x0800)),
        label_set: vec![LabelSetPart {
            exclude: false,
            range: true,
            generalized: true,
            labels: vec![16, 32],
        }],
        attribute: Some(Attribute {
            affinity,
            setup_priority: 4,
            hold_priority: 3,
            flags: 4,
            name: b"hello".to_vec(),
        }),
        notify: Some(A.into()),
        admin: Some(AdminStatus(AdminStatus::REFLECT | AdminStatus::DELETE)),
        tunnel_interface: Some((0xc000_0201, 6)),
        tspec: Some(TokenBucket::new(100_000_000, 1500)),
        suggested_label: Some(label(17)),
        upstream_label: Some(label(18)),
        ..about(Kind::Path)
    };
    let objects = [
        "000c 1701 01abcdef 00000004",
        SESSION,
        "0018 0303 c0000201 00000001 0003 000c c0000201 00000007",
        "0008 0501 00007530",
        "0020 1401 8108 c0000202 2000 040c 0000 c0000202 00000008 0308 8002 000001f4",
        "0008 1304 01 01 0800",
        "0010 2401 02 00 0002 00000010 00000020",
        "001c cf01 00000001 00000002 00000003 04030405 68656c6c6f000000",
        "0008 c301 c0000201",
        "0008 c401 80000001",
        "000c c101 c0000201 00000006",
        SENDER,
        "0024 0c02 00000007 01000006 7f000005 4b3ebc20 447a0000 4b3ebc20 00000000 000005dc",
        "0008 8102 00000011",
        "0008 2302 00000012",
    ];
    check(&path, 1, &objects);
}

#[test]
fn errors_and_notifications() {
    let interfaces = vec![InterfaceId::Address(B.into())];
    let error = Some(ErrorSpec {
        node: A.into(),
        flags: ErrorSpec::PATH_STATE_REMOVED,
        code: Code::NO_ROUTE,
        interfaces,
    });
    let spec = "0014 0603 c0000201 04 18 0005 0001 0008 c0000202";
    check(&Message { error: error.clone(), ..about(Kind::PathErr) }, 3, &[SESSION, spec, SENDER]);
    let notify = Message { error, more_sessions: vec![about(Kind::Notify)], ..about(Kind::Notify) };
    check(&notify, 21, &[spec, SESSION, SENDER, SESSION, SENDER]);
}

#[test]
fn hellos_acks_summaries_and_bundles() {
    let hello =
        Message { hello: Some(Hello { ack: true, source: 1, destination: 2 }), ..Message::new(Kind::Hello) };
    check(&hello, 20, &["000c 1602 00000001 00000002"]);
    let acks = vec![Ack { negative: true, epoch: 3, number: 4 }];
    check(&Message { acks, ..Message::new(Kind::Ack) }, 13, &["000c 1802 00000003 00000004"]);
    let summaries = vec![Summary { epoch: 3, numbers: vec![4, 5] }];
    check(
        &Message { summaries, ..Message::new(Kind::Srefresh) },
        15,
        &["0010 1901 00000003 00000004 00000005"],
    );
    let part = "1014 0000 0000 0014 000c 1602 00000001 00000002";
    assert_eq!(unbundle(&framed(12, &[part, part])).unwrap(), [hex(part), hex(part)]);
}

#[test]
fn the_digest_is_the_one_that_openssl_computes() {
    let key = Key { id: 7, secret: b"secret".to_vec() };
    let hello =
        Message { hello: Some(Hello { ack: true, source: 1, destination: 2 }), ..Message::new(Kind::Hello) };
    let mut bytes = hello.encode(Some((&key, 9)));
    bytes[2..4].fill(0);
    let integrity = "0024 0401 0000 000000000007 0000000000000009 ce20ec815a60554eb7c6ce21c12fe192";
    assert_eq!(bytes, framed(20, &[integrity, "000c 1602 00000001 00000002"]));
    assert_eq!(key.verify(&bytes), Some(9));
    bytes[50] ^= 1;
    assert_eq!(key.verify(&bytes), None);
}

#[test]
fn faults_are_named() {
    for (bytes, error) in [
        (framed(20, &["0000 1601"]), DecodeError::Length),
        (framed(20, &["0008 1601 00000001"]), DecodeError::Object(22)),
        (framed(99, &[]), DecodeError::Kind(99)),
        (framed(5, &[SESSION]), DecodeError::Missing(3)),
        (hex("1014 1234 0000 0008"), DecodeError::Checksum),
    ] {
        assert_eq!(Message::decode(&bytes), Err(error));
    }
}

#[test]
fn a_bandwidth_of_six_digits_survives_the_float() {
    for bps in [0, 1, 999_999, 1_234_560_000, 99_999_900_000, 400_000_000_000] {
        assert_eq!(TokenBucket::new(bps, 0).bandwidth(false), Some(bps));
    }
}
