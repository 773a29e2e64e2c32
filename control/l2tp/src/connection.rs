//! One control connection (RFC 3931 section 7.2).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;

use crate::auth::{Auth, Profile};
use crate::channel::{Channel, DEFAULT_WINDOW, full_cycle};
use crate::config::{Dialect, PeerId, PseudowireId};
use crate::drops::Dropped;
use crate::output::{Datagram, Path};
use crate::status::RemoteNode;
use crate::text;
use crate::timers::jittered;
use crate::wire::{Header, Kind, Message, OVER_IP, Packet};

pub const MAX_HOST_NAME: usize = 255;
/// Section 3.3.2: how long a StopCCN may still be retransmitted to us.
const SHORTEST_LINGER: Duration = Duration::from_secs(31);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    WaitReply,
    WaitConnect,
    Established,
    /// Our StopCCN is not yet acknowledged. A shutdown waits for it if `awaited`.
    Closing {
        awaited: bool,
    },
    /// Kept only to acknowledge retransmissions.
    Closed,
}

/// A new connection replaces the peer's established one in the same slot. A peer with one address has the
/// single slot `None`; a prefix has one for each path and Router ID.
pub type Slot = Option<(Path, u32)>;

pub struct Connection {
    pub peer: PeerId,
    /// Its own reference, so that it can say goodbye under a secret that is no longer configured.
    pub profile: Arc<Profile>,
    pub path: Path,
    pub state: State,
    /// When it entered the state.
    pub since: Duration,
    /// When a Hello is due if established, else when the state expires.
    pub due: Duration,
    /// When the peer last sent something new.
    pub heard: Duration,
    /// Since then, a StopCCN that nothing vouches for has said that the peer lost the connection.
    pub doubted: bool,
    /// Greater for a newer connection.
    pub birth: u64,
    pub originated: bool,
    pub slot: Slot,
    /// The caller's tie breaker.
    pub tie_breaker: Option<u64>,
    pub won_tie: bool,
    pub remote_id: u32,
    pub remote: RemoteNode,
    pub cisco: bool,
    pub auth: Auth,
    pub channel: Channel,
    /// Where the next acknowledgement goes, if a duplicate came by another path.
    pub ack_path: Option<Path>,

    pub sessions: BTreeSet<PseudowireId>,
    pub by_remote_session: BTreeMap<u32, PseudowireId>,
    /// Work that waits for room in the window, so that it delays nothing urgent and repeats collapse.
    pub to_report: BTreeSet<PseudowireId>,
    pub to_call: BTreeSet<PseudowireId>,
    pub unanswered_calls: usize,
}

impl Connection {
    pub fn new(
        peer: PeerId,
        profile: Arc<Profile>,
        path: Path,
        auth: Auth,
        state: State,
        now: Duration,
    ) -> Self {
        Self {
            peer,
            path,
            state,
            since: now,
            due: now + full_cycle(&profile.config),
            heard: now,
            doubted: false,
            birth: 0,
            originated: state == State::WaitReply,
            slot: None,
            tie_breaker: None,
            won_tie: false,
            remote_id: 0,
            remote: RemoteNode::default(),
            cisco: profile.config.dialect == Dialect::Cisco,
            channel: Channel::new(profile.config.window),
            profile,
            auth,
            ack_path: None,
            sessions: BTreeSet::new(),
            by_remote_session: BTreeMap::new(),
            to_report: BTreeSet::new(),
            to_call: BTreeSet::new(),
            unanswered_calls: 0,
        }
    }

    pub fn enter(&mut self, state: State, now: Duration) {
        self.state = state;
        self.doubted = false;
        self.since = now;
        self.due = now + full_cycle(&self.profile.config).max(SHORTEST_LINGER);
        if state == State::Closed {
            self.channel.stop();
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::WaitReply | State::WaitConnect | State::Established)
    }

    /// Takes what the peer says of itself in its SCCRQ or SCCRP.
    pub fn meet(&mut self, message: &Message) {
        let printable =
            |name: &Option<Vec<u8>>| name.as_ref().map(|name| text::printable(name, MAX_HOST_NAME));
        self.remote = RemoteNode {
            host_name: printable(&message.host_name).unwrap_or_default(),
            vendor: printable(&message.vendor_name),
            router_id: message.router_id.unwrap_or(0),
            pseudowire_types: message.capabilities.clone().unwrap_or_default(),
            window: message.window.unwrap_or(DEFAULT_WINDOW),
        };
        self.remote_id = message.assigned_connection.unwrap_or(0);
        self.cisco = message.cisco;
        self.channel.set_peer_window(self.remote.window);
    }

    /// Takes a message once closed, which at most earns an acknowledgement.
    pub fn linger(&mut self, packet: &Packet) -> Result<(), Dropped> {
        // The winner of a tie rejects a request that we have already given up.
        let rejection = self.remote_id == 0 && packet.kind == Kind::StopCcn;
        if rejection {
            self.remote_id = self.profile.decode(packet, self.auth.secret).assigned_connection.unwrap_or(0);
            self.channel.expected = packet.header.ns.wrapping_add(1);
        }
        self.channel.ack_due |= self.remote_id != 0 && packet.kind != Kind::Ack;
        if rejection || packet.kind == Kind::Ack { Ok(()) } else { Err(Dropped::Closing) }
    }

    /// Section 4.4 has the timer jittered.
    pub fn postpone_hello(&mut self, now: Duration, rng: &mut impl Rng) {
        if self.state == State::Established {
            self.due = now + jittered(self.profile.config.hello, rng);
        }
    }

    pub fn deadline(&self) -> Duration {
        self.channel.retransmit_at.map_or(self.due, |at| at.min(self.due))
    }

    pub fn send(&mut self, message: Message) {
        self.channel.push(Message { cisco: self.cisco, ..message }.encode());
    }

    /// The next queued message that the window allows.
    pub fn transmit(&mut self, now: Duration, rng: &mut impl Rng) -> Option<Datagram> {
        let (nr, attempt) = (self.channel.expected, self.channel.attempt);
        let (ns, body) = self.channel.transmit(&self.profile.config, now)?;
        let header = Header { connection: self.remote_id, ns, nr };
        let message = self.auth.seal(&self.profile, header, body, attempt, rng);
        Some(datagram(self.peer, self.path, message))
    }

    /// An acknowledgement, if no message has carried it.
    pub fn acknowledgement(&mut self, rng: &mut impl Rng) -> Option<Datagram> {
        let due = std::mem::take(&mut self.channel.ack_due);
        let path = self.ack_path.take().or(due.then_some(self.path))?;
        let header =
            Header { connection: self.remote_id, ns: self.channel.next_ns(), nr: self.channel.expected };
        Some(datagram(self.peer, path, self.auth.seal(&self.profile, header, &self.auth.ack(), 0, rng)))
    }
}

pub fn datagram(peer: PeerId, path: Path, message: Vec<u8>) -> Datagram {
    let payload = if path.ports.is_some() { message } else { [&OVER_IP[..], &message].concat() };
    Datagram { peer, path, payload }
}
