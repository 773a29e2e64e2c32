//! Messages of the shape that Cisco routers send.

use l2tp::*;

use crate::net::*;
use crate::script::*;

fn vendor(kind: u16, value: impl AsRef<[u8]>) -> Avp {
    Avp { vendor: 9, ..avp(kind, value) }
}

fn optional(kind: u16, value: impl AsRef<[u8]>) -> Avp {
    Avp { flags: 0, ..avp(kind, value) }
}

fn request() -> Vec<Avp> {
    vec![
        avp(2, [1, 0]),
        avp(3, [0; 4]),
        optional(5, [0x33; 8]),
        avp(7, "edge"),
        avp(10, [4, 0]),
        optional(56, []),
        optional(60, [192, 0, 2, 2]),
        optional(61, [0, 0, 0, 77]),
        optional(62, [0, 5, 0, 4, 0, 7]),
        vendor(1, [0, 0, 0, 77]),
        vendor(2, [0, 5, 0, 4, 0, 7]),
        vendor(10, [0, 1]),
        Avp { flags: 0, ..vendor(110, []) },
    ]
}

/// Each pair of vendor and IETF types is there with one value, and only the vendor's has `flags`.
fn assert_twins(message: &Raw, flags: u16, pairs: &[(u16, u16)]) {
    for &(cisco, ietf) in pairs {
        assert_eq!(message.find(9, cisco), Some(&Avp { flags, ..vendor(cisco, message.value(ietf)) }));
        assert_eq!(message.find(0, ietf).unwrap().flags, 0);
    }
}

#[test]
fn a_cisco_caller_is_answered_in_its_dialect() {
    let mut script = Script::passive();
    assert_twins(&script.ask(1, request()), 0, &[(1, 61), (2, 62)]);
    script.send(3, vec![]);
    let avps = vec![
        avp(15, [0, 0, 0, 9]),
        avp(39, []),
        avp(66, [0, 1]),
        avp(68, [0, 5]),
        avp(68, [0, 5]),
        vendor(3, [0, 0, 0, 7]),
        vendor(4, [0; 4]),
        vendor(5, [1, 2, 3, 4]),
        vendor(9, [0x44; 8]),
    ];
    let reply = script.ask(10, avps);
    assert_twins(&reply, 0, &[(3, 63), (4, 64), (5, 65), (8, 71), (14, 91)]);
    script.send(12, vec![avp(39, []), vendor(3, [0, 0, 0, 7]), vendor(4, reply.value(63))]);
    let send = script.host.table[&1].send.unwrap();
    assert_eq!((send.session, send.cookie.as_bytes()), (7, &[1, 2, 3, 4][..]));
}

#[test]
fn the_cisco_dialect_calls_that_way() {
    let mut script = Script::new(PeerConfig { dialect: Dialect::Cisco, ..peer(0, 1) });
    let opening = script.collect().remove(0);
    assert_twins(&opening, M, &[(1, 61), (2, 62)]);
    assert_eq!((opening.find(9, 10), opening.value(2)), (Some(&vendor(10, [0, 1])), &[1, 0][..]));
    assert_twins(
        &script.send(2, request())[1],
        M,
        &[(3, 63), (4, 64), (5, 65), (6, 66), (7, 68), (8, 71), (9, 5)],
    );
}

#[test]
fn the_ietf_dialect_does_not_know_ciscos_avps() {
    let mut script = Script::new(PeerConfig { dialect: Dialect::Ietf, passive: true, ..peer(0, 1) });
    let stop = script.ask(1, request());
    assert_eq!(stop.codes(), (4, 2, 8));
    assert!(stop.avps.iter().all(|avp| avp.vendor == 0));
}
