//! Two TCP stacks on virtual time, and segments built by hand.

use std::net::IpAddr;
use std::time::Duration;

use host::Refusal;
use host::tcp::{Event, Guard, MAX_HALF_OPEN, Segment, StreamId, Tcp};
use md5::{Digest, Md5};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

const DELAY: Duration = Duration::from_millis(5);

fn keyed(key: &str) -> Guard {
    Guard { key: Some(key.as_bytes().into()), gtsm: false }
}

/// Side 0 connects to side 1.
struct Pair {
    sides: [Tcp; 2],
    events: [Vec<Event>; 2],
    received: Vec<u8>,
    client: StreamId,
    now: Duration,
    ttl: u8,
    loss: f64,
    random: StdRng,
    refusals: Vec<Refusal>,
    longest: usize,
}

impl Pair {
    fn new(addresses: [&str; 2], guards: [Guard; 2]) -> Pair {
        let (mut sides, [one, other]) = ([1, 2].map(|seed| Tcp::new(646, [seed; 32])), addresses.map(addr));
        sides[0].set_guard(other, guards[0].clone());
        sides[1].set_guard(one, guards[1].clone());
        Pair {
            client: sides[0].connect(one, other, T0).unwrap(),
            sides,
            events: Default::default(),
            received: Vec::new(),
            now: T0,
            ttl: 255,
            loss: 0.0,
            random: StdRng::seed_from_u64(1),
            refusals: Vec::new(),
            longest: 0,
        }
    }

    fn step(&mut self) {
        let flights = [0, 1].map(|side| {
            self.sides[side].on_timer(self.now);
            while let Some(event) = self.sides[side].poll_event(self.now) {
                match event {
                    Event::Data(_, bytes) => self.received.extend(bytes),
                    other => self.events[side].push(other),
                }
            }
            self.sides[side].transmit(self.now)
        });
        self.now += DELAY;
        for (side, flight) in flights.into_iter().enumerate() {
            for segment in flight.into_iter().filter(|_| !self.random.random_bool(self.loss)) {
                self.longest = self.longest.max(segment.bytes.len());
                self.refusals.extend(self.sides[1 - side].receive(segment, self.ttl, self.now).err());
            }
        }
    }

    fn run(&mut self, time: Duration) {
        (0..time.as_millis() / DELAY.as_millis()).for_each(|_| self.step());
    }

    /// Returns how long it took.
    fn transfer(&mut self, len: usize) -> Duration {
        let data: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        let mut rest = &data[..];
        while self.received.len() < len {
            self.sides[0].write(self.client, |room| std::io::Read::read(&mut rest, room).unwrap());
            self.step();
            assert!(self.now < secs(600), "stuck at {} bytes", self.received.len());
        }
        assert!(self.received == data);
        self.now
    }
}

#[test]
fn three_megabytes_cross_in_a_second_of_virtual_time() {
    for (addresses, header) in [([OWN4, PEER4], 20), ([OWN6, PEER6], 40)] {
        for guard in [Guard::default(), keyed("secret")] {
            let mut pair = Pair::new(addresses, [guard.clone(), guard]);
            assert!(pair.transfer(3_000_000) < secs(1));
            assert!((1260..=1280).contains(&(pair.longest + header)) && pair.refusals.is_empty());
        }
    }
}

#[test]
fn a_stream_survives_loss() {
    let mut pair = Pair::new([OWN4, PEER4], [keyed("secret"), keyed("secret")]);
    pair.loss = 0.05;
    pair.transfer(500_000);
}

#[test]
fn a_close_delivers_its_farewell_and_leaves_nothing() {
    let mut pair = Pair::new([OWN4, PEER4], Default::default());
    pair.run(secs(1));
    pair.sides[0].close(pair.client, b"goodbye", pair.now);
    assert!(!pair.sides[0].has_delivered_farewells());
    pair.run(secs(1));
    assert!(pair.sides[0].has_delivered_farewells());
    assert_eq!(pair.received, b"goodbye");
    assert_eq!(pair.events[0], [Event::Connected(pair.client)]);
    assert!(matches!(pair.events[1][..], [Event::Accepted { .. }, Event::Closed(_)]));
    assert_eq!(pair.sides.each_ref().map(Tcp::deadline), [None, None]);
}

#[test]
fn a_restarted_peer_resets_the_connection() {
    let mut pair = Pair::new([OWN4, PEER4], [keyed("secret"), keyed("secret")]);
    pair.transfer(10);
    pair.sides[1] = Tcp::new(646, [3; 32]);
    pair.sides[1].set_guard(addr(OWN4), keyed("secret"));
    let mut rest = &b"anyone there?"[..];
    pair.sides[0].write(pair.client, |room| std::io::Read::read(&mut rest, room).unwrap());
    pair.run(secs(1));
    assert_eq!(pair.events[0].last(), Some(&Event::Closed(pair.client)));
}

#[test]
fn a_peer_that_fails_its_guard_gets_no_answer() {
    let near = Guard { key: None, gtsm: true };
    for (guards, refusal) in [
        ([keyed("one"), keyed("other")], Refusal::BadSignature),
        ([Guard::default(), keyed("other")], Refusal::BadSignature),
        ([keyed("one"), Guard::default()], Refusal::BadSignature),
        ([Guard::default(), near], Refusal::BadTtl),
    ] {
        let mut pair = Pair::new([OWN4, PEER4], guards);
        pair.ttl = 254;
        pair.run(secs(11));
        assert_eq!(pair.events, [vec![Event::Closed(pair.client)], vec![]]);
        pair.refusals.dedup();
        assert_eq!(pair.refusals, [refusal]);
    }
}

/// From the peer to the node, with the checksum filled in.
fn from_peer(mut bytes: Vec<u8>) -> Segment {
    let pseudo = [octets(PEER4), octets(OWN4), vec![0, 6, 0, bytes.len() as u8]].concat();
    if bytes.len() >= 18 {
        bytes[16..18].fill(0);
        let sum = checksum(&[pseudo, bytes.clone()].concat());
        bytes[16..18].copy_from_slice(&sum);
    }
    Segment { source: addr(PEER4), destination: addr(OWN4), bytes }
}

fn syn(port: u16) -> Segment {
    from_peer(hex(&format!("{port:04x} 0286 00000001 00000000 5002 ffff 0000 0000")))
}

#[test]
fn signatures_are_those_of_rfc_2385() {
    let digest = |parts: &[&[u8]]| Md5::digest(parts.concat()).to_vec();
    let header = hex("c000 0286 00000001 00000000 b002 ffff 0000 0000");
    let signature = digest(&[&octets(PEER4), &octets(OWN4), &[0, 6, 0, 44], &header, b"key"]);
    let mut tcp = Tcp::new(646, [1; 32]);
    tcp.set_guard(addr(PEER4), keyed("key"));
    tcp.receive(from_peer([header, hex("020405b4 1312"), signature, vec![0, 0]].concat()), 64, T0).unwrap();
    let [Segment { bytes, .. }] = &tcp.transmit(T0)[..] else { panic!("expected a SYN-ACK") };
    let (pseudo, mut header) =
        ([octets(OWN4), octets(PEER4), vec![0, 6, 0, 44]].concat(), bytes[..20].to_vec());
    assert_eq!(checksum(&[&pseudo[..], bytes].concat()), [0, 0]);
    header[16..18].fill(0);
    assert_eq!(header[8..14], hex("00000002 b012"));
    assert_eq!(
        bytes[20..],
        [hex("0101 1312"), digest(&[&pseudo, &header, b"key"]), hex("020404c4")].concat()
    );
}

#[test]
fn handshakes_that_never_finish_are_bounded_and_forgotten() {
    let mut tcp = Tcp::new(646, [1; 32]);
    for port in 1..=2 * MAX_HALF_OPEN as u16 {
        tcp.receive(syn(port), 64, T0).unwrap();
        assert_eq!(tcp.transmit(T0).len(), 1);
    }
    tcp.on_timer(secs(2));
    assert_eq!(tcp.transmit(secs(2)).len(), MAX_HALF_OPEN);
    tcp.on_timer(secs(10));
    assert_eq!(tcp.poll_event(secs(10)), None);
    tcp.transmit(secs(10));
    assert_eq!(tcp.deadline(), None);
}

#[test]
fn damaged_segments_are_refused_or_ignored() {
    let (mut tcp, mut random) = (Tcp::new(646, [1; 32]), StdRng::seed_from_u64(1));
    let mut wrong_sum = syn(1);
    wrong_sum.bytes[4] ^= 1;
    assert_eq!(tcp.receive(wrong_sum, 64, T0), Err(Refusal::BadChecksum));
    let to_group = Segment { destination: IpAddr::from([224, 0, 0, 2]), ..syn(1) };
    assert_eq!(tcp.receive(to_group, 64, T0), Err(Refusal::BadDestination));
    for _ in 0..20_000 {
        let mut bytes =
            hex("c000 0286 00000001 00000000 8002 ffff 0000 0000 020405b4 030307 0402 010100 abcd");
        for _ in 0..3 {
            let at = random.random_range(1..bytes.len());
            bytes[at] = random.random();
        }
        bytes.truncate(random.random_range(10..60));
        _ = tcp.receive(from_peer(bytes), 64, T0);
        assert_eq!(tcp.poll_event(T0), None);
        assert!(tcp.transmit(T0).len() <= 2);
    }
}
