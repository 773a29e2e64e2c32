//! TCP through smoltcp, with MD5 signatures (RFC 2385) and GTSM (RFC 5082).
//!
//! After any call, drain [`Tcp::poll_event`], then send what [`Tcp::transmit`] gives with a TTL of [`TTL`].
//! Call [`Tcp::on_timer`] at [`Tcp::deadline`].

mod engine;
mod segment;
mod stream;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::engine::Engine;
pub use self::segment::Segment;
use self::stream::{Phase, Stream};
use crate::{Refusal, ip};

pub const PROTOCOL: u8 = 6;
pub const TTL: u8 = 255;
pub const MAX_CONNECTIONS: usize = 8192;
/// Handshakes that peers have begun. One more replaces the oldest, so that a flood locks nobody out for long.
pub const MAX_HALF_OPEN: usize = 256;
/// Bytes in each direction of a connection. Pages cost nothing until they are used.
const BUFFER: usize = 128 << 10;
/// How long opening or closing may take.
const PATIENCE: Duration = Duration::from_secs(10);
const EPHEMERAL_PORTS: RangeInclusive<u16> = 49152..=65535;

pub type Key = Box<[u8]>;

/// Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId(u64);

/// What is demanded of a remote address.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Guard {
    /// A connection keeps the key that it was opened with.
    pub key: Option<Key>,
    /// Take only segments that have passed no router.
    pub gtsm: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Accepted {
        id: StreamId,
        local: IpAddr,
        remote: IpAddr,
    },
    Connected(StreamId),
    Data(StreamId, Vec<u8>),
    /// The peer closed, reset or refused it, or never answered. The ID is void.
    Closed(StreamId),
}

pub struct Tcp {
    port: u16,
    guards: BTreeMap<IpAddr, Guard>,
    streams: BTreeMap<StreamId, Stream>,
    /// By remote and local end.
    ids: BTreeMap<(SocketAddr, SocketAddr), StreamId>,
    half_open: BTreeSet<StreamId>,
    /// Those that may have an event, and those that may have something to send.
    readable: BTreeSet<StreamId>,
    sendable: BTreeSet<StreamId>,
    timers: BTreeSet<(Duration, StreamId)>,
    outgoing: Vec<Segment>,
    last_id: u64,
    random: StdRng,
}

impl Tcp {
    /// Listens on `port`, at every address that the caller passes segments for.
    pub fn new(port: u16, seed: [u8; 32]) -> Tcp {
        Tcp {
            port,
            guards: BTreeMap::new(),
            streams: BTreeMap::new(),
            ids: BTreeMap::new(),
            half_open: BTreeSet::new(),
            readable: BTreeSet::new(),
            sendable: BTreeSet::new(),
            timers: BTreeSet::new(),
            outgoing: Vec::new(),
            last_id: 0,
            random: StdRng::from_seed(seed),
        }
    }

    /// A handshake that `remote` began under another key is forgotten.
    pub fn set_guard(&mut self, remote: IpAddr, guard: Guard) {
        let is_stale = |id: &&StreamId| {
            self.streams.get(id).is_some_and(|it| it.remote.ip() == remote && it.engine.key != guard.key)
        };
        for id in self.half_open.iter().filter(is_stale).copied().collect::<Vec<_>>() {
            self.remove(id);
        }
        if guard == Guard::default() {
            self.guards.remove(&remote);
        } else {
            self.guards.insert(remote, guard);
        }
    }

    /// Opens a connection to the same port of `remote`, under its guard.
    pub fn connect(&mut self, local: IpAddr, remote: IpAddr, now: Duration) -> Result<StreamId, Refusal> {
        check_addresses(local, remote)?;
        let remote = SocketAddr::new(remote, self.port);
        // There are more ports than connections.
        let local = loop {
            let local = SocketAddr::new(local, self.random.random_range(EPHEMERAL_PORTS));
            if !self.ids.contains_key(&(remote, local)) {
                break local;
            }
        };
        self.open(local, remote, Phase::Connecting, now)
    }

    fn engine_for(&mut self, remote: IpAddr, now: Duration) -> Engine {
        Engine::new(self.guards.get(&remote).and_then(|guard| guard.key.clone()), self.random.random(), now)
    }

    fn open(
        &mut self,
        local: SocketAddr,
        remote: SocketAddr,
        phase: Phase,
        now: Duration,
    ) -> Result<StreamId, Refusal> {
        if self.streams.len() >= MAX_CONNECTIONS {
            return Err(Refusal::TooManyConnections);
        }
        self.last_id += 1;
        let (id, engine) = (StreamId(self.last_id), self.engine_for(remote.ip(), now));
        self.streams.insert(id, Stream::new(local, remote, phase, engine, now));
        self.ids.insert((remote, local), id);
        self.touch(id);
        Ok(id)
    }

    fn accept(&mut self, local: SocketAddr, remote: SocketAddr, now: Duration) -> Result<StreamId, Refusal> {
        if let Some(&oldest) = self.half_open.first().filter(|_| self.half_open.len() >= MAX_HALF_OPEN) {
            self.remove(oldest);
        }
        self.open(local, remote, Phase::Accepting, now).inspect(|id| _ = self.half_open.insert(*id))
    }

    fn remove(&mut self, id: StreamId) {
        let Some(stream) = self.streams.remove(&id) else { return };
        self.ids.remove(&(stream.remote, stream.local));
        self.half_open.remove(&id);
        if let Some(due) = stream.due {
            self.timers.remove(&(due, id));
        }
    }

    fn touch(&mut self, id: StreamId) {
        self.readable.insert(id);
        self.sendable.insert(id);
    }

    /// Takes a segment for one of the node's addresses. One that fails its guard gets no answer at all.
    pub fn receive(&mut self, segment: Segment, ttl: u8, now: Duration) -> Result<(), Refusal> {
        check_addresses(segment.destination, segment.source)?;
        let (from, to) = segment.check()?;
        let (remote, local) =
            (SocketAddr::new(segment.source, from), SocketAddr::new(segment.destination, to));
        let guard = self.guards.get(&segment.source);
        if guard.is_some_and(|guard| guard.gtsm) && ttl != TTL {
            return Err(Refusal::BadTtl);
        }
        let known = self.ids.get(&(remote, local)).copied();
        let own_key = known.and_then(|id| self.streams.get(&id)).map(|stream| &stream.engine.key);
        segment.verify(own_key.or(guard.map(|guard| &guard.key)).and_then(Option::as_deref))?;
        let id = match known {
            Some(id) => id,
            None if to == self.port && segment.opens_connection() => self.accept(local, remote, now)?,
            None => {
                self.engine_for(remote.ip(), now).receive(segment, now, &mut self.outgoing);
                return Err(Refusal::UnboundPort);
            }
        };
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.engine.receive(segment, now, &mut self.outgoing);
        }
        self.touch(id);
        Ok(())
    }

    pub fn poll_event(&mut self, now: Duration) -> Option<Event> {
        while let Some(&id) = self.readable.first() {
            if let Some(event) = self.streams.get_mut(&id).and_then(|stream| stream.next_event(id, now)) {
                self.half_open.remove(&id);
                self.sendable.insert(id);
                return Some(event);
            }
            self.readable.remove(&id);
        }
        None
    }

    /// Lets `fill` write into the connection's buffer and say how much, until it gives nothing or that is full.
    pub fn write(&mut self, id: StreamId, mut fill: impl FnMut(&mut [u8]) -> usize) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        let mut piece = |room: &mut [u8]| {
            let count = if room.is_empty() { 0 } else { fill(room) };
            (count, count)
        };
        while let Ok(1..) = stream.socket().send(&mut piece) {
            self.sendable.insert(id);
        }
    }

    /// Sends what is written and, if all of it fits, `farewell`, and closes. The ID is void.
    pub fn close(&mut self, id: StreamId, farewell: &[u8], now: Duration) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        if stream.view().send_queue() + farewell.len() <= BUFFER {
            _ = stream.socket().send_slice(farewell);
        }
        stream.close(now);
        self.touch(id);
    }

    /// Resets the connection. The ID is void.
    pub fn abort(&mut self, id: StreamId, now: Duration) {
        self.close(id, &[], now);
        self.streams.entry(id).and_modify(|stream| stream.socket().abort());
    }

    /// Whether every peer has what was written before a close.
    pub fn has_delivered_farewells(&self) -> bool {
        self.streams.values().all(|stream| stream.phase != Phase::Closing || stream.is_delivered())
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn on_timer(&mut self, now: Duration) {
        while let Some(&(due, id)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.remove(&(due, id));
            if let Some(stream) = self.streams.get_mut(&id)
                && stream.give_up_at.take_if(|at| *at <= now).is_some()
            {
                stream.socket().abort();
            }
            self.touch(id);
        }
    }

    /// All that there is to send.
    pub fn transmit(&mut self, now: Duration) -> Vec<Segment> {
        while let Some(id) = self.sendable.pop_first() {
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            let due =
                stream.engine.transmit(now, &mut self.outgoing).into_iter().chain(stream.give_up_at).min();
            if let Some(old) = std::mem::replace(&mut stream.due, due) {
                self.timers.remove(&(old, id));
            }
            self.timers.extend(due.map(|due| (due, id)));
            if stream.is_finished() {
                self.remove(id);
            }
        }
        std::mem::take(&mut self.outgoing)
    }
}

fn check_addresses(local: IpAddr, remote: IpAddr) -> Result<(), Refusal> {
    let are_hosts = ip::is_unicast(local) && ip::is_unicast(remote) && local != remote;
    (are_hosts && local.is_ipv4() == remote.is_ipv4()).then_some(()).ok_or(Refusal::BadDestination)
}
