//! A peer whose messages are built and read by hand, apart from the crate's codec.

use std::time::Duration;

use l2tp::*;

use crate::net::{Host, address, peer, port};

pub const M: u16 = 0x8000;
pub const H: u16 = 0x4000;
pub const REMOTE_CONNECTION: u32 = 0x0a0b_0c0d;

#[derive(Clone, Debug, PartialEq)]
pub struct Avp {
    pub flags: u16,
    pub vendor: u16,
    pub kind: u16,
    pub value: Vec<u8>,
}

pub fn avp(kind: u16, value: impl AsRef<[u8]>) -> Avp {
    Avp { flags: M, vendor: 0, kind, value: value.as_ref().into() }
}

#[derive(Clone, Debug)]
pub struct Raw {
    pub connection: u32,
    pub ns: u16,
    pub nr: u16,
    pub avps: Vec<Avp>,
}

pub fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

impl Raw {
    /// From a payload over IP or UDP.
    pub fn parse(payload: &[u8]) -> Self {
        let bytes = payload.strip_prefix(&[0; 4]).unwrap_or(payload);
        let word = |at: usize| number(&bytes[at..at + 2]) as u16;
        let (mut at, mut avps) = (12, Vec::new());
        while at < word(2).into() {
            let end = at + usize::from(word(at) & 0x3ff);
            avps.push(Avp {
                flags: word(at) & 0xfc00,
                vendor: word(at + 2),
                kind: word(at + 4),
                value: bytes[at + 6..end].into(),
            });
            at = end;
        }
        Self { connection: number(&bytes[4..8]), ns: word(8), nr: word(10), avps }
    }

    /// A payload over IP.
    pub fn bytes(&self) -> Vec<u8> {
        let length = 12 + self.avps.iter().map(|avp| 6 + avp.value.len() as u16).sum::<u16>();
        let header =
            [0, 0, 0xc803, length, (self.connection >> 16) as u16, self.connection as u16, self.ns, self.nr];
        let mut bytes = header.map(u16::to_be_bytes).concat();
        for avp in &self.avps {
            bytes.extend(
                [avp.flags | (6 + avp.value.len() as u16), avp.vendor, avp.kind]
                    .map(u16::to_be_bytes)
                    .concat(),
            );
            bytes.extend(&avp.value);
        }
        bytes
    }

    pub fn find(&self, vendor: u16, kind: u16) -> Option<&Avp> {
        self.avps.iter().find(|avp| (avp.vendor, avp.kind) == (vendor, kind))
    }

    pub fn value(&self, kind: u16) -> &[u8] {
        &self.find(0, kind).unwrap_or_else(|| panic!("no AVP {kind} in {self:?}")).value
    }

    /// The message type, or 0 for an empty body.
    pub fn kind(&self) -> u8 {
        self.avps.first().map_or(0, |avp| avp.value[1])
    }

    /// The message type, result and error of a CDN or StopCCN.
    pub fn codes(&self) -> (u8, u32, u32) {
        (self.kind(), number(&self.value(1)[..2]), number(&self.value(1)[2..4]))
    }
}

/// What an SCCRQ or SCCRP must hold.
pub fn introduction() -> Vec<Avp> {
    vec![avp(7, "far"), avp(60, [192, 0, 2, 2]), avp(61, REMOTE_CONNECTION.to_be_bytes()), avp(62, [0, 5])]
}

pub fn ids(local: u32, remote: u32) -> Vec<Avp> {
    vec![avp(63, local.to_be_bytes()), avp(64, remote.to_be_bytes())]
}

/// `base`, with `changes` replacing or following its AVPs.
pub fn with(mut base: Vec<Avp>, changes: &[Avp]) -> Vec<Avp> {
    base.retain(|old| !changes.iter().any(|new| (new.vendor, new.kind) == (old.vendor, old.kind)));
    [&base, changes].concat()
}

/// An ICRQ for port pseudowire `id`.
pub fn call(session: u32, id: u32) -> Vec<Avp> {
    with(
        ids(session, 0),
        &[avp(15, [0, 0, 0, 1]), avp(68, [0, 5]), avp(66, id.to_be_bytes()), avp(71, [0, 3])],
    )
}

pub struct Script {
    pub host: Host,
    pub path: Path,
    pub connection: u32,
    pub ns: u16,
    pub nr: u16,
}

impl Script {
    /// An endpoint with pseudowire 1, and no connection yet.
    pub fn new(config: PeerConfig) -> Self {
        let mut host = Host::new(0, [1; 32], Duration::ZERO);
        host.set_peer(config);
        host.set(1, port(1));
        Self {
            host,
            path: Path { local: address(0), remote: address(1), ports: None },
            connection: 0,
            ns: 0,
            nr: 0,
        }
    }

    pub fn passive() -> Self {
        Self::new(PeerConfig { passive: true, ..peer(0, 1) })
    }

    /// A passive endpoint that the script has connected to.
    pub fn connected() -> Self {
        let mut script = Self::passive();
        assert_eq!(script.ask(1, introduction()).kind(), 2);
        assert!(script.send(3, vec![]).is_empty());
        script
    }

    /// An active endpoint that has connected to the script, and its first ICRQ.
    pub fn called() -> (Self, Raw) {
        let mut script = Self::new(peer(0, 1));
        script.collect();
        let [_, request] = script.send(2, introduction()).try_into().unwrap();
        (script, request)
    }

    /// Sends a message, and gives all that come back, acknowledging each.
    pub fn send(&mut self, kind: u8, avps: Vec<Avp>) -> Vec<Raw> {
        self.post(kind, avps);
        self.collect()
    }

    pub fn post(&mut self, kind: u8, avps: Vec<Avp>) {
        self.inject([vec![avp(0, [0, kind])], avps].concat());
        self.ns += 1;
    }

    pub fn ask(&mut self, kind: u8, avps: Vec<Avp>) -> Raw {
        let [reply] = self.send(kind, avps).try_into().unwrap();
        reply
    }

    pub fn inject(&mut self, avps: Vec<Avp>) {
        let message = Raw { connection: self.connection, ns: self.ns, nr: self.nr, avps };
        self.host.endpoint.receive(self.path, &message.bytes(), self.host.now);
    }

    /// Everything that the endpoint sends now, left unacknowledged.
    pub fn peek(&mut self) -> Vec<Raw> {
        self.host.drain().iter().map(|datagram| Raw::parse(&datagram.payload)).collect()
    }

    pub fn collect(&mut self) -> Vec<Raw> {
        let mut messages = Vec::new();
        loop {
            let fresh: Vec<_> = self.peek().into_iter().filter(|message| message.kind() != 0).collect();
            let Some(last) = fresh.last() else { return messages };
            self.nr = last.ns + 1;
            self.connection = last.find(0, 61).map_or(self.connection, |avp| number(&avp.value));
            messages.extend(fresh);
            self.inject(vec![]);
        }
    }

    /// Brings pseudowire `id` up, and gives the endpoint's Session ID.
    pub fn bring_up(&mut self, session: u32, id: u32) -> u32 {
        let theirs = number(self.ask(10, call(session, id)).value(63));
        self.send(12, ids(session, theirs));
        assert_eq!(self.host.reason(id), "up");
        theirs
    }

    pub fn next_timer(&mut self) {
        self.host.now = self.host.endpoint.deadline().unwrap();
        self.host.endpoint.on_timer(self.host.now);
    }
}
