//! The facade, its tables, and what drives them: timers and output.

mod calls;
mod congestion;
mod handshake;
mod inspect;
mod peers;
mod pseudowires;
mod receive;
mod restart;
mod session;
mod teardown;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub use congestion::DataReport;

use crate::config::{Node, PeerId, PseudowireId};
use crate::connection::{Connection, State};
use crate::drops::Drops;
use crate::identity::Identity;
use crate::output::{ConnectionId, Event, Output};
use crate::reason::Reason;
use crate::timers::Timers;
use crate::wire::{Kind, Message};
use peers::Peer;
use pseudowires::Pseudowire;

const MAX_UNANSWERED_CALLS: usize = 128;
/// The room that the output queue keeps after a burst.
const IDLE_OUTPUTS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Dial(PeerId),
    Connection(ConnectionId),
    /// A handshake's time limit, a back-off or a hold-down.
    Pseudowire(PseudowireId),
}

/// All L2TPv3 signalling of one node.
pub struct Endpoint {
    node: Node,
    rng: StdRng,
    /// The latest time that the caller gave.
    now: Duration,
    shutting_down: bool,
    births: u64,
    call_serial: u32,

    peers: BTreeMap<PeerId, Peer>,
    /// Prefixes are under `None`.
    peers_by_address: BTreeSet<(Option<IpAddr>, PeerId)>,
    connections: BTreeMap<ConnectionId, Box<Connection>>,
    pseudowires: BTreeMap<PseudowireId, Box<Pseudowire>>,
    /// By canonical identity.
    by_identity: BTreeMap<(Identity, PeerId), PseudowireId>,
    /// Those that exist even with no pseudowire.
    forwarders: BTreeSet<Identity>,
    by_local_session: BTreeMap<u32, PseudowireId>,
    static_sessions: BTreeSet<u32>,

    timers: Timers<Timer>,
    /// Connections that may have something to send, or a new deadline.
    dirty: BTreeSet<ConnectionId>,
    outputs: VecDeque<Output>,
    drops: Drops,
}

impl Endpoint {
    /// Outside simulations, `seed` must come from the operating system: it decides every cookie and nonce.
    pub fn new(node: Node, seed: [u8; 32]) -> Self {
        Self {
            node,
            rng: StdRng::from_seed(seed),
            now: Duration::ZERO,
            shutting_down: false,
            births: 0,
            call_serial: 0,
            peers: BTreeMap::new(),
            peers_by_address: BTreeSet::new(),
            connections: BTreeMap::new(),
            pseudowires: BTreeMap::new(),
            by_identity: BTreeMap::new(),
            forwarders: BTreeSet::new(),
            by_local_session: BTreeMap::new(),
            static_sessions: BTreeSet::new(),
            timers: Timers::new(),
            dirty: BTreeSet::new(),
            outputs: VecDeque::new(),
            drops: Drops::default(),
        }
    }

    /// When [`Self::on_timer`] is next due. It is in the past while output waits to be polled.
    pub fn deadline(&self) -> Option<Duration> {
        if self.dirty.is_empty() && self.outputs.is_empty() { self.timers.next() } else { Some(self.now) }
    }

    /// Runs what is due. An early call does no harm.
    pub fn on_timer(&mut self, now: Duration) {
        self.advance(now);
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Dial(peer) => self.dial(peer),
                Timer::Connection(connection) => self.on_connection_timer(connection),
                Timer::Pseudowire(pseudowire) => self.on_pseudowire_timer(pseudowire),
            }
        }
    }

    /// The next datagram to send or event to act on.
    pub fn poll_output(&mut self) -> Option<Output> {
        loop {
            if let Some(output) = self.outputs.pop_front() {
                return Some(output);
            }
            self.outputs.shrink_to(IDLE_OUTPUTS);
            let connection = self.dirty.pop_first()?;
            self.flush(connection);
        }
    }

    fn advance(&mut self, now: Duration) {
        self.now = self.now.max(now);
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// A connection that is about to change, and so must be flushed.
    fn touch(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        let connection = self.connections.get_mut(&id)?;
        self.dirty.insert(id);
        Some(connection)
    }

    fn send(&mut self, id: ConnectionId, message: Message) {
        if let Some(connection) = self.touch(id) {
            connection.send(message);
        }
    }

    fn flush(&mut self, id: ConnectionId) {
        while self.start_waiting_work(id) {}
        self.dirty.remove(&id);
        let Some(connection) = self.connections.get_mut(&id) else { return };
        while let Some(datagram) = connection.transmit(self.now, &mut self.rng) {
            self.outputs.push_back(Output::Datagram(datagram));
        }
        self.outputs.extend(connection.acknowledgement(&mut self.rng).map(Output::Datagram));
        self.timers.set(Timer::Connection(id), connection.deadline());
    }

    /// Starts one status report or call, if the window has room for it.
    fn start_waiting_work(&mut self, id: ConnectionId) -> bool {
        let Some(connection) = self.connections.get_mut(&id).filter(|c| c.channel.has_room()) else {
            return false;
        };
        if let Some(pseudowire) = connection.to_report.pop_first() {
            self.report_status(pseudowire);
            return true;
        }
        if connection.unanswered_calls >= MAX_UNANSWERED_CALLS {
            return false;
        }
        // The ends work from opposite sides of the list, so that few of their calls tie.
        let next = if connection.originated {
            connection.to_call.pop_first()
        } else {
            connection.to_call.pop_last()
        };
        next.inspect(|&pseudowire| self.place_call(id, pseudowire)).is_some()
    }

    fn on_connection_timer(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        self.dirty.insert(id);
        let config = &connection.profile.config;
        let timed_out = connection.channel.retransmit_at.is_some_and(|at| at <= self.now);
        if timed_out && connection.doubted && connection.channel.attempt > 0 {
            return self.abandon(id, Reason::Forgotten);
        }
        if timed_out && !connection.channel.time_out(config) {
            let only_calls = connection.won_tie && connection.state == State::WaitReply;
            let reason =
                if only_calls { Reason::OnlyCalls } else { Reason::NoAnswer { retries: config.retries } };
            return self.abandon(id, reason);
        }
        if connection.due > self.now {
            return;
        }
        let idle = connection.channel.backlog() == 0;
        match connection.state {
            State::Established => {
                // A message on its way tests the peer as well as a Hello does.
                if idle {
                    connection.send(Message::new(Kind::Hello));
                }
                connection.postpone_hello(self.now, &mut self.rng);
            }
            // The retries decide, however late the timers ran.
            State::WaitReply | State::WaitConnect if !idle => connection.due = self.now + config.retransmit,
            _ => self.abandon(id, Reason::Stalled),
        }
    }
}

/// A random ID that is neither zero nor `taken`.
fn free_id(rng: &mut impl Rng, taken: impl Fn(u32) -> bool) -> u32 {
    loop {
        let id = rng.random();
        if id != 0 && !taken(id) {
            return id;
        }
    }
}

/// RFC 3931 sections 5.4.3 and 5.4.4: the lower value wins, and any value beats none.
fn break_tie(ours: u64, theirs: Option<u64>) -> Tie {
    match theirs {
        Some(theirs) if theirs < ours => Tie::Lost,
        Some(theirs) if theirs == ours => Tie::Drawn,
        _ => Tie::Won,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tie {
    Won,
    Lost,
    Drawn,
}
