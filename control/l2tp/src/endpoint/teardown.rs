//! Ending control connections (RFC 3931 sections 3.3.2 and 7.5).

use super::{Endpoint, Timer};
use crate::connection::State;
use crate::output::ConnectionId;
use crate::reason::Reason;
use crate::wire::{Kind, Message};

/// The StopCCN result with which the winner of a tie rejects the loser.
const ALREADY_EXISTS: u16 = 3;

impl Endpoint {
    /// Ends a connection with a StopCCN.
    pub(super) fn close(&mut self, id: ConnectionId, reason: Reason) {
        let Some(connection) = self.connections.get(&id).filter(|c| c.is_open()) else { return };
        if connection.remote_id == 0 {
            // Nobody has answered, so there is nobody to tell. A rejection may still come.
            return self.retire(id, State::Closed, reason);
        }
        let awaited = connection.state == State::Established && reason == Reason::ShuttingDown;
        let result = Some(reason.stop_code());
        self.retire(id, State::Closing { awaited }, reason);
        let Some(connection) = self.touch(id) else { return };
        connection.channel.discard_waiting();
        connection.send(Message { result, assigned_connection: Some(id.0), ..Message::new(Kind::StopCcn) });
    }

    /// Ends a connection without a word.
    pub(super) fn abandon(&mut self, id: ConnectionId, reason: Reason) {
        self.retire(id, State::Closed, reason);
        if let Some(peer) = self.connections.get(&id).and_then(|c| self.peers.get_mut(&c.peer)) {
            peer.transient.retain(|&other| other != id);
        }
        self.forget(id);
    }

    /// Frees a connection that no peer or session refers to.
    pub(super) fn forget(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
        self.timers.cancel(Timer::Connection(id));
    }

    pub(super) fn on_stop(&mut self, id: ConnectionId, stop: &Message) {
        let Some(connection) = self.touch(id) else { return };
        let code = stop.result.clone().unwrap_or_default();
        let unanswered = connection.state == State::WaitReply;
        if unanswered {
            connection.remote_id = stop.assigned_connection.unwrap_or(0);
        }
        let reason =
            if unanswered && code.result == ALREADY_EXISTS { Reason::Tie } else { Reason::from_stop(&code) };
        self.retire(id, State::Closed, reason);
    }

    /// Takes a connection out of service with its sessions, and plans the next attempt.
    fn retire(&mut self, id: ConnectionId, state: State, reason: Reason) {
        let now = self.now;
        let Some(connection) = self.touch(id) else { return };
        let (was, was_open, lasted) = (connection.state, connection.is_open(), now - connection.since);
        let (peer_id, slot) = (connection.peer, connection.slot);
        connection.enter(state, now);
        connection.to_call.clear();
        for pseudowire in std::mem::take(&mut connection.sessions) {
            self.lose_session(pseudowire, &reason);
        }
        let Some(peer) = self.peers.get_mut(&peer_id).filter(|_| was_open) else { return };
        match was {
            State::Established => {
                peer.established.remove(&slot);
                peer.backoff.lasted(lasted);
            }
            State::WaitReply => peer.dialling = None,
            _ => {}
        }
        if was != State::WaitConnect {
            peer.transient.push_back(id);
        }
        let idle = peer.established.is_empty() && peer.dialling.is_none() && !peer.profile.config.passive;
        if idle && self.timers.get(Timer::Dial(peer_id)).is_none() {
            self.timers.set(Timer::Dial(peer_id), now + peer.backoff.next(&mut self.rng));
        }
        // Neither a tie nor silence says more than a refusal that came before.
        let vague =
            reason == Reason::Tie || (was != State::Established && matches!(reason, Reason::NoAnswer { .. }));
        if !vague || (reason != Reason::Tie && !peer.failure.as_ref().is_some_and(Reason::is_refusal)) {
            self.blame_peer(peer_id, reason);
        }
    }
}
