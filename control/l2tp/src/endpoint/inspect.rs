//! Read-only views of the endpoint.

use std::time::Duration;

use super::pseudowires::Pseudowire;
use super::session::{Phase, Session};
use super::{Endpoint, Timer};
use crate::config::{PeerId, PseudowireId};
use crate::connection::State;
use crate::drops::Drops;
use crate::output::ConnectionId;
use crate::reason::Reason;
use crate::status::{ConnectionStatus, PeerStatus, PseudowireStatus, SessionStatus};

impl Endpoint {
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    pub fn peer_status(&self, id: PeerId, now: Duration) -> Option<PeerStatus> {
        let peer = self.peers.get(&id)?;
        let unsettled = peer.transient.iter().chain(&peer.dialling).filter_map(|id| self.connections.get(id));
        Some(PeerStatus {
            reason: peer.reason(),
            pseudowires: peer.pseudowires.len(),
            connections: peer
                .established
                .values()
                .filter_map(|&id| self.connection_status(id, now))
                .collect(),
            half_open: unsettled.filter(|connection| connection.state != State::Closed).count(),
            history: peer.history.changes(),
        })
    }

    fn connection_status(&self, id: ConnectionId, now: Duration) -> Option<ConnectionStatus> {
        let connection = self.connections.get(&id)?;
        Some(ConnectionStatus {
            local_id: id,
            remote_id: connection.remote_id,
            path: connection.path,
            remote: connection.remote.clone(),
            originated: connection.originated,
            cisco: connection.cisco,
            authentication: connection.auth.method(&connection.profile),
            uptime: now.saturating_sub(connection.since),
            sessions: connection.sessions.len(),
            queued: connection.channel.backlog(),
            retransmissions: connection.channel.retransmissions,
        })
    }

    pub fn pseudowire_status(&self, id: PseudowireId, now: Duration) -> Option<PseudowireStatus> {
        let pseudowire = self.pseudowires.get(&id)?;
        let retry_at = self.timers.get(Timer::Pseudowire(id)).filter(|_| pseudowire.session.is_none());
        Some(PseudowireStatus {
            reason: self.reason_of(pseudowire),
            session: pseudowire.session.as_ref().and_then(|session| self.session_status(session, now)),
            retry_in: retry_at.map(|at| at.saturating_sub(now)),
            history: pseudowire.history.changes(),
        })
    }

    fn session_status(&self, session: &Session, now: Duration) -> Option<SessionStatus> {
        let answered = !matches!(session.phase, Phase::WaitReply { .. });
        Some(SessionStatus {
            connection: session.connection,
            path: self.connections.get(&session.connection)?.path,
            receive: session.receive,
            send: answered.then(|| session.send_side()),
            remote_circuit: answered.then_some(session.terms.circuit),
            remote_mtu: session.terms.mtu,
            uptime: match session.phase {
                Phase::Established { since } => Some(now.saturating_sub(since)),
                _ => None,
            },
        })
    }

    /// Worked out on demand, so that a change at a peer costs nothing for each of its pseudowires.
    pub(super) fn reason_of(&self, pseudowire: &Pseudowire) -> Option<Reason> {
        if let Some(session) = pseudowire.session.as_ref().filter(|_| pseudowire.is_established()) {
            let (circuit, length) = (session.terms.circuit, session.receive.cookie.as_bytes().len() as u8);
            // The peer's circuit comes first, since ours may be down only because it follows that one.
            return (!circuit.is_up())
                .then_some(Reason::RemoteCircuit(circuit))
                .or((!pseudowire.circuit_up).then_some(Reason::CircuitDown))
                .or(session.traffic.lacks_cookie().then_some(Reason::CookieIgnored { length }));
        }
        let peer = self.peers.get(&pseudowire.config.peer)?;
        let awaiting = peer.profile.config.passive && pseudowire.session.is_none();
        let waiting = if awaiting { Reason::AwaitingCall } else { Reason::Calling };
        peer.reason().filter(|_| !pseudowire.held).or_else(|| pseudowire.failure.clone()).or(Some(waiting))
    }
}
