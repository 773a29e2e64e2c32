use md5::{Digest, Md5};
use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::avp::Veil;
use super::message::KINDS;
use super::*;
use crate::auth::Profile;
use crate::config::{PeerConfig, Remote, Secret, Transport};
use crate::output::Cookie;
use crate::reason::Reason;

const HEADER: Header = Header { connection: 0x0102_0304, ns: 0x0506, nr: 0x0708 };
const HELLO: [u8; 8] = [0x80, 8, 0, 0, 0, 0, 0, 6];

fn decode(body: &[u8]) -> Message {
    Message::decode(&Packet::parse(&HEADER.encode(body), true).unwrap(), true, None)
}

fn hello_with(avps: &[u8]) -> Message {
    decode(&[&HELLO, avps].concat())
}

#[test]
fn the_header_follows_figure_3_2_1() {
    let bytes = [0xc8, 3, 0, 12, 1, 2, 3, 4, 5, 6, 7, 8];
    assert_eq!(HEADER.encode(&[]), bytes);
    let padded = [&[0, 0, 0, 0, 0xff, 0xf3], &bytes[2..], &[0; 9]].concat();
    let packet = Packet::parse(&padded, false).unwrap();
    assert_eq!((packet.header, packet.kind, packet.bytes.len()), (HEADER, Kind::Ack, 12));
}

#[test]
fn bad_headers_are_refused() {
    let parse = |at: usize, byte: u8| {
        let mut bytes = HEADER.encode(&HELLO);
        bytes[at] = byte;
        Packet::parse(&bytes, true).err()
    };
    for (at, byte) in [(0, 0x48), (0, 0x88), (0, 0xc0), (3, 11), (3, 21), (3, 19), (12, 0xc0), (17, 1)] {
        assert_eq!(parse(at, byte), Some(Dropped::Malformed), "byte {at} = {byte}");
    }
    assert_eq!(parse(1, 2), Some(Dropped::BadVersion));
}

#[test]
fn an_icrq_is_byte_exact() {
    let message = Message {
        serial: Some(9),
        pseudowire_type: Some(4),
        remote_end: Some(b"b".into()),
        circuit_status: Some(3),
        cookie: Cookie::new(&[0xc0, 0x0c, 0x1e, 0x55]),
        sublayer: Some(1),
        sequencing: Some(2),
        agi: Some(b"g".into()),
        local_end: Some(b"a".into()),
        mtu: Some(1500),
        mru: Some(0x0100),
        mrru: Some(0x2400),
        tie_breaker: Some(0x1122_3344_5566_7788),
        ..Message::for_session(Kind::Icrq, 0xaabb_ccdd, 0)
    };
    let avps: [&[u8]; 16] = [
        &[0x80, 8, 0, 0, 0, 0, 0, 10],
        &[0x80, 10, 0, 0, 0, 63, 0xaa, 0xbb, 0xcc, 0xdd],
        &[0x80, 10, 0, 0, 0, 64, 0, 0, 0, 0],
        &[0, 10, 0, 0, 0, 15, 0, 0, 0, 9],
        &[0x80, 8, 0, 0, 0, 68, 0, 4],
        &[0x80, 7, 0, 0, 0, 66, b'b'],
        &[0x80, 8, 0, 0, 0, 71, 0, 3],
        &[0x80, 10, 0, 0, 0, 65, 0xc0, 0x0c, 0x1e, 0x55],
        &[0x80, 8, 0, 0, 0, 69, 0, 1],
        &[0x80, 8, 0, 0, 0, 70, 0, 2],
        &[0, 7, 0, 0, 0, 89, b'g'],
        &[0, 7, 0, 0, 0, 90, b'a'],
        &[0, 8, 0, 0, 0, 91, 0x05, 0xdc],
        &[0, 8, 0, 0, 0, 94, 0x01, 0],
        &[0, 8, 0, 0, 0, 95, 0x24, 0],
        &[0x80, 14, 0, 0, 0, 5, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88],
    ];
    assert_eq!(message.encode(), avps.concat());
    assert_eq!(decode(&avps.concat()), message);
}

#[test]
fn the_m_bit_decides_what_a_bad_avp_does() {
    let malformed = Some(Reason::MalformedAvp { vendor: 0, attribute: 91 });
    assert_eq!(
        hello_with(&[0x80, 6, 0, 7, 0, 63]).fault,
        Some(Reason::UnknownAvp { vendor: 7, attribute: 63 })
    );
    assert_eq!(hello_with(&[0x80, 7, 0, 0, 0, 91, 1]).fault, malformed);
    assert_eq!(hello_with(&[0x80, 99, 0, 0, 0, 91, 1]).fault, malformed);
    for optional in [&[0, 6, 0, 7, 0, 63][..], &[0, 7, 0, 0, 0, 91, 1], &[0, 0, 0, 0, 0, 91]] {
        assert_eq!(hello_with(optional), Message::new(Kind::Hello));
    }
}

#[test]
fn hiding_follows_section_5_3() {
    let veil = Veil { key: b"0123456789abcdef", vector: b"vector" };
    let xor = |plain: &[u8], input: &[u8]| -> Vec<u8> {
        plain.iter().zip(Md5::digest(input)).map(|(p, b)| p ^ b).collect()
    };
    let first = xor(b"\x00\x11seventeen octe", b"\x00\x420123456789abcdefvector");
    let second = xor(b"ts!.............", &[b"0123456789abcdef", &first[..]].concat());
    let hidden = [first, second].concat();
    assert_eq!(veil.hide(66, b"seventeen octets!", [b'.'; 16]), hidden);
    assert_eq!(veil.reveal(66, &hidden[..19]).unwrap(), b"seventeen octets!");
    assert_eq!(veil.reveal(66, &hidden[..18]), None);
}

/// xl2tpd 1.3.20 hid this value, given as its secret the key that OpenSSL derived by section 5.3.
#[test]
fn a_value_hidden_by_xl2tpd_is_read() {
    let hidden = b"\xc0\x26\x00\x00\x00\x42\x2d\xb0\x93\x04\x09\x98\x68\x96\xcb\x0c\xed\x11\x40\
                   \x6e\x8f\x02\x31\x6e\xa4\x8c\x2b\xf2\xdd\x5f\xf1\x92\x33\x23\x65\xd7\x0b\xe1";
    let bytes = HEADER.encode(&[&HELLO[..], b"\x80\x16\0\0\0\x240123456789abcdef", hidden].concat());
    let secrets = vec![Secret::new("labsecret")];
    let profile = Profile::new(PeerConfig { secrets, ..PeerConfig::new(Transport::Ip, Remote::Any) });
    let message = profile.decode(&Packet::parse(&bytes, true).unwrap(), 0);
    assert_eq!(message.remote_end.unwrap(), b"a forwarder of 23 bytes");
}

prop_compose! {
    fn any_message()(
        kind in 0..KINDS.len(),
        cisco: bool,
        longs: [Option<u32>; 3],
        shorts: [Option<u16>; 6],
        strings in proptest::array::uniform7(of(vec(any::<u8>(), 1..256))),
        capabilities in of(vec(any::<u16>(), 1..9)),
        rest: (u32, Option<u64>, Option<[u8; 16]>, Option<[u8; 8]>, Option<(u16, u16)>),
    ) -> Message {
        let [router_id, remote_session, serial] = longs;
        let [pseudowire_type, circuit_status, sublayer, mtu, mru, mrru] = shorts;
        let [host_name, vendor_name, nonce, challenge, remote_end, agi, local_end] = strings;
        Message {
            cisco, router_id, remote_session, serial, pseudowire_type, circuit_status, sublayer, mtu, mru, mrru,
            host_name, vendor_name, nonce, challenge, remote_end, agi, local_end, capabilities,
            local_session: Some(rest.0),
            tie_breaker: rest.1,
            response: rest.2,
            cookie: rest.3.and_then(|bytes| Cookie::new(&bytes)),
            result: rest.4.map(|(result, error)| ResultCode { result, error, text: "why".into() }),
            ..Message::new(KINDS[kind].0)
        }
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(3931), failure_persistence: None, ..Config::default() })]

    #[test]
    fn messages_round_trip(message in any_message()) {
        prop_assert_eq!(decode(&message.encode()), message);
    }

    #[test]
    fn hidden_values_round_trip(key: [u8; 16], vector: Vec<u8>, attribute: u16, value: Vec<u8>, padding: [u8; 16]) {
        let veil = Veil { key: &key, vector: &vector };
        prop_assert_eq!(veil.reveal(attribute, &veil.hide(attribute, &value, padding)), Some(value));
    }

    #[test]
    fn any_body_decodes(message in any_message(), edits: Vec<(proptest::sample::Index, u8)>) {
        let mut body = [&HELLO[..], &[0, 7, 0, 0, 0, 36, 1], &message.encode()].concat();
        for (at, byte) in edits {
            *at.get_mut(&mut body[HELLO.len()..]) = byte;
        }
        let bytes = HEADER.encode(&body);
        prop_assert_eq!(Message::decode(&Packet::parse(&bytes, true).unwrap(), true, Some(&[1; 16])).kind, Kind::Hello);
    }
}
