//! Recordings of freeRtr: with another freeRtr, and with pwedge.

use std::fs::File;
use std::net::IpAddr;

use l2tp::*;
use md5::{Digest, Md5};
use pcap_file::pcap::PcapReader;

use crate::net::*;
use crate::script::*;

const PASSWORD: &str = "labsecret";

/// The control messages of a capture's first connection, each with its source.
fn recording(name: &str) -> Vec<(IpAddr, Raw)> {
    let file = format!("{}/tests/captures/{name}.pcap", env!("CARGO_MANIFEST_DIR"));
    let mut reader = PcapReader::new(File::open(file).unwrap()).unwrap();
    let mut messages: Vec<(IpAddr, Raw)> = Vec::new();
    while let Some(frame) = reader.next_packet() {
        let frame = frame.unwrap().data;
        let (source, payload) = match (frame[12], frame[20], frame[23]) {
            (0x08, _, 115) => (IpAddr::from(<[u8; 4]>::try_from(&frame[26..30]).unwrap()), &frame[34..]),
            (0x86, 115, _) => (IpAddr::from(<[u8; 16]>::try_from(&frame[22..38]).unwrap()), &frame[54..]),
            _ => continue,
        };
        if payload.starts_with(&[0; 4]) {
            messages.push((source, Raw::parse(payload)));
        }
    }
    let again =
        messages.iter().enumerate().position(|(index, (_, message))| index > 2 && message.kind() == 1);
    messages.truncate(again.unwrap_or(messages.len()));
    messages
}

/// Puts in what depends on the endpoint's random choices: its Session ID, and the answer to its challenge.
fn adapt(message: &mut Raw, ours: &[Raw]) {
    let kind = message.kind();
    let chosen = |avp| ours.iter().find_map(|message| message.find(0, avp)).unwrap().value.clone();
    for avp in &mut message.avps {
        match avp.kind {
            13 => avp.value = Md5::digest([&[kind], PASSWORD.as_bytes(), &chosen(11)].concat()).to_vec(),
            64 if kind != 10 => avp.value = chosen(63),
            _ => {}
        }
    }
}

fn stand_in(name: &str, local: IpAddr, remote: IpAddr, passive: bool) -> Script {
    let challenge = name.contains("password");
    let secrets = secrets(if challenge { &[PASSWORD] } else { &[] });
    let base = PeerConfig::new(Transport::Ip, Remote::Address(remote));
    let mut script = Script::new(PeerConfig { local: Some(local), passive, challenge, secrets, ..base });
    script.path = Path { local, remote, ports: None };
    let kind = if name.contains("vlan") { PseudowireType::Vlan } else { PseudowireType::Port };
    let identity = Identity::Number { id: 1234, spelling: Spelling::Decimal };
    script.host.set(
        1,
        PseudowireConfig { cookie: CookieLength::None, ..PseudowireConfig::new(PEER, identity, kind) },
    );
    script
}

fn replay(name: &str, passive: bool) {
    let messages = recording(&format!("freertr-l2tpv3-{name}"));
    let sender = |kind| messages.iter().find(|(_, message)| message.kind() == kind).unwrap().0;
    let (local, remote) = if passive { (sender(2), sender(1)) } else { (sender(1), sender(2)) };
    let side = |end| messages.iter().filter(move |(source, _)| *source == end).map(|(_, message)| message);
    let mut script = stand_in(name, local, remote, passive);
    let mut ours = script.collect();
    for mut message in side(remote).cloned() {
        adapt(&mut message, &ours);
        script.ns = message.ns;
        script.connection *= u32::from(message.kind() != 1);
        let known = ours.first().map(|first| number(first.value(61)));
        script.inject(message.avps);
        script.connection = known.unwrap_or(0);
        ours.extend(script.collect());
    }

    // Our answers match what the other freeRtr sent, down to the response to the recorded challenge.
    ours.dedup_by_key(|message| message.ns);
    assert_eq!(
        ours.iter().map(Raw::kind).collect::<Vec<_>>(),
        if passive { &[2, 11][..] } else { &[1, 3, 10, 12] }
    );
    for message in &ours {
        let recorded = side(local).find(|recorded| recorded.kind() == message.kind()).unwrap();
        let compared: &[u16] = if message.kind() == 10 { &[64, 66, 68] } else { &[13, 64] };
        let values =
            |m: &Raw| compared.iter().map(|&avp| m.find(0, avp).map(|a| a.value.clone())).collect::<Vec<_>>();
        assert_eq!((message.connection, values(message)), (recorded.connection, values(recorded)));
    }
    let session = number(&side(remote).find_map(|message| message.find(0, 63)).unwrap().value);
    let send = SendSide { session, ..SendSide::default() };
    assert!(script.host.events.contains(&Event::StartSending { pseudowire: PseudowireId(1), send }));
    assert_eq!(script.host.reason(1) == "up", side(remote).all(|message| message.kind() != 14));
    assert!(script.host.endpoint.drops().iter().all(|(name, count)| count == 0 || name == "duplicate"));
}

#[test]
fn every_recording_replays_in_both_roles() {
    for name in ["port", "port-ipv6", "port-password", "vlan", "vlan-password", "server"] {
        for passive in [false, true] {
            println!("{name}, passive: {passive}");
            replay(name, passive);
        }
    }
}

/// The messages that take an Ns, once each, without the Nr and the values that are drawn at random.
fn essence<'a>(messages: impl Iterator<Item = &'a Raw>) -> Vec<(u32, u16, Vec<Avp>)> {
    let blank = |avp: &Avp| match avp.kind {
        5 | 11 | 61 | 63 => Avp { value: vec![0; avp.value.len()], ..avp.clone() },
        _ => avp.clone(),
    };
    let mut essence: Vec<_> = messages
        .filter(|message| message.kind() != 0)
        .map(|message| (message.connection, message.ns, message.avps.iter().map(blank).collect()))
        .collect();
    essence.sort_by_key(|message| message.1);
    essence.dedup();
    essence
}

/// Given freeRtr's messages with their own Ns and Nr, the endpoint must send what freeRtr accepted.
fn replay_live(name: &str) {
    let messages = recording(&format!("pwedge-freertr-{name}"));
    let passive = name.starts_with("calls");
    let sender = |kind| messages.iter().find(|(_, message)| message.kind() == kind).unwrap().0;
    let (local, remote) = if passive { (sender(2), sender(1)) } else { (sender(1), sender(2)) };
    let mut script = stand_in(name, local, remote, passive);
    let mut ours = script.peek();
    for (source, mut message) in messages.clone() {
        if source == remote {
            adapt(&mut message, &ours);
            message.connection =
                ours.first().filter(|_| message.connection != 0).map_or(0, |first| number(first.value(61)));
            script.host.endpoint.receive(script.path, &message.bytes(), script.host.now);
        } else if message.kind() == 4 && !ours.iter().any(|sent| sent.kind() == 4) {
            assert_eq!(script.host.reason(1), "up");
            script.host.endpoint.shutdown(script.host.now);
        }
        ours.extend(script.peek());
    }
    let recorded = messages.iter().filter(|(source, _)| *source == local).map(|(_, message)| message);
    assert_eq!(essence(ours.iter()), essence(recorded));
    assert!(script.host.endpoint.is_shut_down());
}

#[test]
fn every_live_exchange_replays() {
    for role in ["calls", "answers", "server"] {
        for case in ["port", "port-password", "port-ipv6", "vlan", "vlan-password"] {
            println!("{role}-{case}");
            replay_live(&format!("{role}-{case}"));
        }
    }
}
