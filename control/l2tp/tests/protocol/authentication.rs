//! Digests, challenges, roll-over and hiding.

use hmac::{Hmac, Mac};
use l2tp::*;
use md5::Md5;

use crate::net::*;
use crate::script::*;

fn messages(net: &Net) -> impl Iterator<Item = Raw> {
    net.sent.iter().map(|datagram| Raw::parse(&datagram.payload))
}

#[test]
fn without_a_secret_digests_are_sent_only_if_one_end_asks() {
    let plain = Net::up(1, |_, _| {});
    assert!(
        messages(&plain)
            .all(|message| message.find(0, 59).or(message.find(0, 73)).is_none() && message.kind() != 20)
    );
    for asker in 0..2 {
        let net =
            Net::up(1, |host, config| (config.passive, config.force_digest) = (host == 1, host == asker));
        assert!(messages(&net).skip(1).all(|message| message.avps[1].kind == 59));
        assert_eq!(net.hosts[0].peer().connections[0].authentication, Authentication::IntegrityOnly);
    }
}

#[test]
fn each_mismatch_is_named() {
    type End = (&'static [&'static str], bool);
    let cases: [(End, End, usize, Reason); 7] = [
        ((&["a"], false), (&["b"], false), 1, Reason::BadDigest),
        ((&["a"], false), (&[], false), 1, Reason::BadDigest),
        ((&[], false), (&["b"], false), 1, Reason::NoDigest),
        ((&["a"], true), (&["a"], false), 1, Reason::ChallengeInsteadOfDigest),
        ((&["a"], true), (&["b"], true), 0, Reason::BadResponse),
        ((&["a"], true), (&[], false), 1, Reason::ChallengeWithoutSecret),
        ((&[], false), (&["b"], true), 0, Reason::ChallengeWithoutSecret),
    ];
    for (caller, responder, witness, reason) in cases {
        let mut net = Net::pair(1, 1, |host, config| {
            let (texts, challenge) = [caller, responder][host];
            (config.secrets, config.challenge, config.passive) = (secrets(texts), challenge, host == 1);
        });
        net.run(100);
        assert_eq!(net.hosts[witness].status(1).reason, Some(reason));
        assert!(
            net.hosts
                .iter()
                .flat_map(|host| &host.events)
                .all(|event| !matches!(event, Event::Install { .. }))
        );
    }
}

#[test]
fn a_secret_rolls_over_without_a_flap() {
    for hide_avps in [false, true] {
        let keyed = |texts: &'static [&str]| {
            move |host, config: &mut PeerConfig| {
                (config.secrets, config.hide_avps) = (secrets(texts), hide_avps);
                config.digest = [DigestKind::Md5, DigestKind::Sha1][host];
            }
        };
        let mut net = Net::up(2, keyed(&["old"]));
        let steady = net.hosts[0].table[&1];
        for (host, texts) in [(0, &["new", "old"][..]), (1, &["old", "new"]), (1, &["new"]), (0, &["new"])] {
            net.configure(host, 2, keyed(texts));
            net.hosts[0].endpoint.clear_pseudowire(PseudowireId(2), net.now);
            net.run(5);
            net.assert_agreed(2);
            assert_eq!(net.hosts[0].table[&1], steady);
        }
        net.configure(0, 2, keyed(&["other"]));
        net.run(1);
        assert!(net.hosts.iter().all(|host| host.table.is_empty()));
    }
}

#[test]
fn replayed_altered_or_unsigned_messages_change_nothing() {
    let mut net = Net::up(1, |_, config| (config.secrets, config.transport) = (secrets(&["s"]), UDP));
    net.hosts[0].endpoint.clear_pseudowire(PseudowireId(1), net.now);
    net.run(3);
    let (before, recorded) = (net.tables(), net.sent.clone());
    for datagram in recorded {
        let elsewhere = Path { ports: Some(Ports { local: 9, remote: 1701 }), ..datagram.path };
        net.deliver(elsewhere, &datagram.payload);
        let mut message = Raw::parse(&datagram.payload);
        for ns in 0..12 {
            message.ns = ns;
            net.deliver(datagram.path, &message.bytes()[4..]);
        }
        message.avps.retain(|avp| avp.kind != 59);
        net.deliver(datagram.path, &message.bytes()[4..]);
    }
    net.run(200);
    assert_eq!(net.tables(), before);
    for kind in [Dropped::BadDigest, Dropped::NoDigest, Dropped::Duplicate] {
        assert!(net.hosts[1].dropped(kind) > 0, "{kind:?}");
    }
}

#[test]
fn hidden_avps_keep_the_cookie_off_the_wire() {
    let net = Net::up(1, |host, config| (config.secrets, config.hide_avps) = (secrets(&["s"]), host == 0));
    let on_wire = |host: usize| {
        let cookie = net.hosts[host].table[&1].receive.cookie;
        net.sent.iter().any(|datagram| datagram.payload.windows(8).any(|bytes| bytes == cookie.as_bytes()))
    };
    assert_eq!([on_wire(0), on_wire(1)], [false, true]);
    for message in messages(&net).filter(|message| message.avps.iter().any(|avp| avp.flags & H != 0)) {
        assert_eq!(message.avps[2].kind, 36);
        assert!(message.avps.iter().all(|avp| (avp.flags & H == 0) == [0, 1, 5, 36, 59].contains(&avp.kind)));
    }
}

#[test]
fn secrets_and_cookies_do_not_print() {
    assert_eq!(format!("{:?}", secrets(&["s"])), "[Secret(..)]");
    assert_eq!(format!("{:?}", Net::up(1, |_, _| {}).hosts[0].table[&1].receive.cookie), "Cookie(8 bytes)");
}

#[test]
fn a_refusal_may_be_signed_with_the_callers_nonce_or_with_none() {
    let hmac =
        |key: &[u8], text: &[u8]| Hmac::<Md5>::new_from_slice(key).unwrap().chain_update(text).finalize();
    for (nonce_len, refused) in [(0, true), (16, true), (15, false)] {
        let mut script = Script::new(PeerConfig { secrets: secrets(&["s"]), ..peer(0, 1) });
        let request = script.peek().remove(0);
        let avps = vec![avp(0, [0, 4]), avp(59, [0; 17]), avp(1, [0, 4])];
        let mut stop = Raw { connection: number(request.value(61)), ns: 0, nr: 1, avps };
        let signed = [&request.value(73)[..nonce_len], &stop.bytes()[4..]].concat();
        stop.avps[1].value[1..].copy_from_slice(&hmac(&hmac(b"s", &[2]).into_bytes(), &signed).into_bytes());
        script.host.endpoint.receive(script.path, &stop.bytes(), script.host.now);
        assert_eq!(script.host.reason(1).contains("not authorized"), refused);
    }
}
