//! Configured pseudowires.

use std::time::Duration;

use super::session::{Phase, Session};
use super::{Endpoint, Timer};
use crate::config::{ConfigError, PeerId, PseudowireConfig, PseudowireId, check};
use crate::output::Event;
use crate::reason::Reason;
use crate::status::History;
use crate::timers::Backoff;

const MAX_PSEUDOWIRES: usize = 1 << 20;

pub(super) struct Pseudowire {
    pub config: PseudowireConfig,
    pub circuit_up: bool,
    pub session: Option<Session>,
    /// Why the last session or call ended, shown until one succeeds.
    pub failure: Option<Reason>,
    pub backoff: Backoff,
    /// In a hold-down for congestion, when it neither calls nor answers.
    pub held: bool,
    /// Hold-downs in a row.
    pub halts: u8,
    pub history: History,
}

impl Pseudowire {
    pub fn is_established(&self) -> bool {
        self.session.as_ref().is_some_and(|session| matches!(session.phase, Phase::Established { .. }))
    }
}

impl Endpoint {
    /// Adds or changes a pseudowire, whose circuit counts as up until [`Self::set_circuit`] says otherwise.
    /// A new spelling or congestion policy leaves its session alone; any other change signals it again.
    ///
    /// To move an identity from one pseudowire to another, change or remove its holder first.
    pub fn set_pseudowire(
        &mut self,
        id: PseudowireId,
        config: PseudowireConfig,
        now: Duration,
    ) -> Result<(), ConfigError> {
        self.advance(now);
        let old = self.pseudowires.get(&id).map(|pseudowire| pseudowire.config.clone());
        if old.as_ref() == Some(&config) {
            return Ok(());
        }
        config.validate()?;
        check(old.is_some() || self.pseudowires.len() < MAX_PSEUDOWIRES, "there are too many pseudowires")?;
        let peer_id = config.peer;
        let first = self.peers.get(&peer_id).ok_or(ConfigError::UnknownPeer)?.pseudowires.is_empty();
        let key = (config.identity.canonical(), peer_id);
        if let Some(&holder) = self.by_identity.get(&key).filter(|&&holder| holder != id) {
            return Err(ConfigError::DuplicateIdentity(holder));
        }
        if let Some(old) = old {
            if !old.signals_like(&config) {
                self.end_session(id, Reason::Reconfigured);
            }
            self.unlist(id, &old);
        }
        self.by_identity.insert(key, id);
        self.peers.entry(peer_id).and_modify(|peer| _ = peer.pseudowires.insert(id));
        self.store(id, config);
        self.call_afresh(id);
        if first {
            self.dial_afresh(peer_id);
        }
        Ok(())
    }

    fn store(&mut self, id: PseudowireId, config: PseudowireConfig) {
        if let Some(pseudowire) = self.pseudowires.get_mut(&id) {
            pseudowire.config = config;
            return;
        }
        let (backoff, history) = Default::default();
        let pseudowire = Pseudowire {
            config,
            circuit_up: true,
            session: None,
            failure: None,
            backoff,
            held: false,
            halts: 0,
            history,
        };
        self.pseudowires.insert(id, Box::new(pseudowire));
    }

    fn unlist(&mut self, id: PseudowireId, config: &PseudowireConfig) {
        self.by_identity.remove(&(config.identity.canonical(), config.peer));
        let Some(peer) = self.peers.get_mut(&config.peer) else { return };
        peer.pseudowires.remove(&id);
        if let Some(connection) = peer.calling_connection().and_then(|id| self.connections.get_mut(&id)) {
            connection.to_call.remove(&id);
        }
    }

    pub fn remove_pseudowire(&mut self, id: PseudowireId, now: Duration) {
        self.advance(now);
        self.end_session(id, Reason::Removed);
        self.timers.cancel(Timer::Pseudowire(id));
        if let Some(pseudowire) = self.pseudowires.remove(&id) {
            self.unlist(id, &pseudowire.config);
        }
    }

    /// Signals a pseudowire again at once, ending any back-off or hold-down.
    pub fn clear_pseudowire(&mut self, id: PseudowireId, now: Duration) {
        self.advance(now);
        self.restart_session(id, Reason::Cleared);
    }

    /// Tells the peer of the attachment circuit's link (RFC 4719 section 2.3.2).
    pub fn set_circuit(&mut self, id: PseudowireId, up: bool, now: Duration) {
        self.advance(now);
        let Some(pseudowire) = self.pseudowires.get_mut(&id).filter(|p| p.circuit_up != up) else { return };
        pseudowire.circuit_up = up;
        if let Some(connection) =
            pseudowire.session.as_ref().map(|s| s.connection).and_then(|id| self.touch(id))
        {
            connection.to_report.insert(id);
        }
        self.note_established(id);
    }

    /// Keeps a Session ID for a static pseudowire, or frees it. A signalled session that has the ID is
    /// signalled again: act on its [`Event::Remove`] before installing the static one.
    pub fn set_static_session(&mut self, session: u32, in_use: bool, now: Duration) {
        self.advance(now);
        if !in_use {
            self.static_sessions.remove(&session);
            return;
        }
        self.static_sessions.insert(session);
        if let Some(&id) = self.by_local_session.get(&session) {
            self.restart_session(id, Reason::SessionIdTaken(session));
        }
    }

    pub(super) fn restart_session(&mut self, id: PseudowireId, reason: Reason) {
        self.end_session(id, reason);
        self.call_afresh(id);
    }

    /// Forgets past failures and calls, unless there is a session.
    fn call_afresh(&mut self, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get_mut(&id).filter(|p| p.session.is_none()) else { return };
        (pseudowire.failure, pseudowire.backoff) = (None, Backoff::default());
        (pseudowire.held, pseudowire.halts) = (false, 0);
        self.timers.cancel(Timer::Pseudowire(id));
        self.queue_call(id);
    }

    pub(super) fn queue_call(&mut self, id: PseudowireId) {
        let peer = self.pseudowires.get(&id).and_then(|pseudowire| self.peers.get(&pseudowire.config.peer));
        if let Some(connection) =
            peer.and_then(|peer| peer.calling_connection()).and_then(|id| self.touch(id))
        {
            connection.to_call.insert(id);
        }
    }

    pub(super) fn call_all(&mut self, peer: PeerId) {
        let Some(peer) = self.peers.get(&peer) else { return };
        let Some(id) = peer.calling_connection() else { return };
        self.connections.entry(id).and_modify(|connection| connection.to_call.clone_from(&peer.pseudowires));
        self.dirty.insert(id);
    }

    pub(super) fn note_pseudowire(&mut self, id: PseudowireId, reason: Option<Reason>) {
        if self
            .pseudowires
            .get_mut(&id)
            .is_some_and(|pseudowire| pseudowire.history.record(&reason, self.now))
        {
            self.emit(Event::PseudowireState { pseudowire: id, reason });
        }
    }

    /// Records whether a pseudowire with an established session is usable.
    pub(super) fn note_established(&mut self, id: PseudowireId) {
        if let Some(pseudowire) = self.pseudowires.get(&id).filter(|pseudowire| pseudowire.is_established()) {
            self.note_pseudowire(id, self.reason_of(pseudowire));
        }
    }
}
