//! Plain data for inspection. All text is safe to print.

use std::time::Duration;

use crate::config::DigestKind;
use crate::output::{CircuitStatus, ConnectionId, Path, ReceiveSide, SendSide};
use crate::reason::Reason;

const HISTORY: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerStatus {
    /// `None` when a connection is up.
    pub reason: Option<Reason>,
    pub pseudowires: usize,
    /// The established ones: at most one, unless the remote is a prefix.
    pub connections: Vec<ConnectionStatus>,
    /// Connections that are being opened or closed.
    pub half_open: usize,
    /// The last four changes, oldest first.
    pub history: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConnectionStatus {
    pub local_id: ConnectionId,
    pub remote_id: u32,
    pub path: Path,
    pub remote: RemoteNode,
    /// This node sent the SCCRQ.
    pub originated: bool,
    pub cisco: bool,
    pub authentication: Authentication,
    pub uptime: Duration,
    pub sessions: usize,
    /// Messages not yet acknowledged.
    pub queued: usize,
    pub retransmissions: u64,
}

/// What a peer says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemoteNode {
    pub host_name: String,
    pub vendor: Option<String>,
    pub router_id: u32,
    pub pseudowire_types: Vec<u16>,
    pub window: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authentication {
    None,
    /// Digests under the empty secret.
    IntegrityOnly,
    Challenge,
    Digest(DigestKind),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PseudowireStatus {
    /// `None` when the session is established and both circuits are up.
    pub reason: Option<Reason>,
    pub session: Option<SessionStatus>,
    /// The time left of a back-off or hold-down.
    pub retry_in: Option<Duration>,
    /// The last four changes, oldest first.
    pub history: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionStatus {
    pub connection: ConnectionId,
    pub path: Path,
    pub receive: ReceiveSide,
    /// `None` until the peer has answered, like `remote_circuit`.
    pub send: Option<SendSide>,
    pub remote_circuit: Option<CircuitStatus>,
    /// The peer's interface MTU, if it sent one.
    pub remote_mtu: Option<u16>,
    /// `None` until established.
    pub uptime: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub at: Duration,
    /// `None` for coming up.
    pub reason: Option<Reason>,
}

#[derive(Default)]
pub(crate) struct History(Vec<Change>);

impl History {
    /// False, with nothing recorded, if the state is the same as before.
    pub fn record(&mut self, reason: &Option<Reason>, at: Duration) -> bool {
        if self.0.last().is_some_and(|last| last.reason == *reason) {
            return false;
        }
        if self.0.len() == HISTORY {
            self.0.remove(0);
        }
        self.0.reserve_exact(1);
        self.0.push(Change { at, reason: reason.clone() });
        true
    }

    pub fn changes(&self) -> Vec<Change> {
        self.0.clone()
    }
}
