//! A session's terms and lifetime, and the events that keep the data plane in step with it.

use std::time::Duration;

use rand::Rng;

use super::congestion::Traffic;
use super::{Endpoint, Timer, free_id};
use crate::config::{PseudowireConfig, PseudowireId};
use crate::output::{CircuitStatus, ConnectionId, Cookie, Event, Output, ReceiveSide, SendSide};
use crate::reason::Reason;
use crate::wire::{Kind, Message};

/// How long the peer may take over its part of the handshake.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(60);
const DEFAULT_SUBLAYER: u16 = 1;
const SEQUENCE_ALL: u16 = 2;

/// RFC 3931 section 7.3.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    WaitReply { tie_breaker: u64 },
    WaitConnect,
    Established { since: Duration },
}

/// What the peer has asked for and reported.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub asked: SendSide,
    pub circuit: CircuitStatus,
    pub mtu: Option<u16>,
}

impl Terms {
    pub fn new() -> Self {
        Self {
            asked: SendSide::default(),
            circuit: CircuitStatus::from_bits(CircuitStatus::ACTIVE),
            mtu: None,
        }
    }

    /// The terms after `message`, if they are acceptable.
    pub fn amended(mut self, message: &Message, config: &PseudowireConfig) -> Result<Self, Reason> {
        let asked = &mut self.asked;
        if matches!(message.kind, Kind::Icrq | Kind::Icrp) {
            asked.session = message.local_session.unwrap_or(0);
            asked.cookie = message.cookie.unwrap_or_default();
            self.mtu = message.mtu;
            if let Some(peer) = message.pseudowire_type.filter(|&kind| kind != config.kind as u16) {
                return Err(Reason::TypeMismatch { here: config.kind as u16, peer });
            }
            if let Some((here, peer)) = config.mtu.zip(message.mtu).filter(|(here, peer)| here != peer) {
                return Err(Reason::MtuMismatch { here, peer });
            }
        }
        if message.kind != Kind::Sli {
            if let Some(kind) = message.sublayer.filter(|&kind| kind > DEFAULT_SUBLAYER) {
                return Err(Reason::UnsupportedSublayer(kind));
            }
            asked.sublayer = message.sublayer.map_or(asked.sublayer, |kind| kind == DEFAULT_SUBLAYER);
            // Section 5.4.4: a sender that does not classify frames numbers them all at level 1 too.
            asked.sequencing = message.sequencing.map_or(asked.sequencing, |level| level != 0);
            if asked.sequencing && !asked.sublayer {
                return Err(Reason::SequencingWithoutSublayer);
            }
        }
        asked.mru = message.mru.or(asked.mru);
        asked.mrru = message.mrru.or(asked.mrru);
        self.circuit = message.circuit_status.map_or(self.circuit, CircuitStatus::from_bits);
        Ok(self)
    }
}

pub(super) struct Session {
    pub connection: ConnectionId,
    pub phase: Phase,
    pub receive: ReceiveSide,
    pub terms: Terms,
    pub traffic: Traffic,
    /// What the caller was last told.
    sending: Option<SendSide>,
    remote_circuit: Option<CircuitStatus>,
}

impl Session {
    /// RFC 4623 section 5: fragments need both ends willing, the sublayer, and sequence numbers.
    pub fn send_side(&self) -> SendSide {
        let asked = self.terms.asked;
        let mrru = asked.mrru.filter(|_| self.receive.reassembly && asked.sublayer);
        SendSide { mrru, sequencing: asked.sequencing || mrru.is_some(), ..asked }
    }
}

impl Endpoint {
    pub(super) fn session(&mut self, id: PseudowireId) -> Option<&mut Session> {
        self.pseudowires.get_mut(&id)?.session.as_mut()
    }

    fn free_session_id(&mut self) -> u32 {
        free_id(&mut self.rng, |id| {
            self.by_local_session.contains_key(&id) || self.static_sessions.contains(&id)
        })
    }

    /// Gives a pseudowire a session, and has its receive side installed.
    pub(super) fn begin_session(&mut self, connection_id: ConnectionId, id: PseudowireId, phase: Phase) {
        let local = self.free_session_id();
        let Some(pseudowire) = self.pseudowires.get_mut(&id) else { return };
        let Some(connection) = self.connections.get_mut(&connection_id) else { return };
        let config = &pseudowire.config;
        let reassembly = connection.profile.config.reassembly.is_some();
        let sequencing = config.sequencing || reassembly;
        let cookie = Cookie::new(&self.rng.random::<[u8; 8]>()[..config.cookie as usize]).unwrap_or_default();
        let receive = ReceiveSide {
            session: local,
            cookie,
            sublayer: config.sublayer || sequencing,
            sequencing,
            reassembly,
        };
        pseudowire.session = Some(Session {
            connection: connection_id,
            phase,
            receive,
            terms: Terms::new(),
            traffic: Traffic::default(),
            sending: None,
            remote_circuit: None,
        });
        connection.sessions.insert(id);
        connection.to_call.remove(&id);
        connection.unanswered_calls += usize::from(matches!(phase, Phase::WaitReply { .. }));
        let path = connection.path;
        self.by_local_session.insert(local, id);
        self.timers.set(Timer::Pseudowire(id), self.now + HANDSHAKE_LIMIT);
        self.emit(Event::Install { pseudowire: id, connection: connection_id, path, receive });
    }

    /// Our ICRQ, ICRP, ICCN or SLI for a pseudowire's session.
    pub(super) fn session_message(&self, id: PseudowireId, kind: Kind) -> Option<(ConnectionId, Message)> {
        let pseudowire = self.pseudowires.get(&id)?;
        let Session { connection, receive, terms, .. } = pseudowire.session.as_ref()?;
        let mut message = Message::for_session(kind, receive.session, terms.asked.session);
        // RFC 4719 section 2.2: New in ICRQ and ICRP, and only there.
        let opening = matches!(kind, Kind::Icrq | Kind::Icrp);
        let bit = |set: bool, bit: u16| if set { bit } else { 0 };
        message.circuit_status =
            Some(bit(pseudowire.circuit_up, CircuitStatus::ACTIVE) | bit(opening, CircuitStatus::NEW));
        let reassembly = self.connections.get(connection)?.profile.config.reassembly;
        (message.mru, message.mrru) = reassembly.map(|sizes| (sizes.mru, sizes.mrru)).unzip();
        if opening {
            message.cookie = Some(receive.cookie).filter(|cookie| !cookie.as_bytes().is_empty());
            message.sublayer = receive.sublayer.then_some(DEFAULT_SUBLAYER);
            message.sequencing = receive.sequencing.then_some(SEQUENCE_ALL);
            message.mtu = pseudowire.config.mtu;
        }
        Some((*connection, message))
    }

    pub(super) fn send_for_session(&mut self, id: PseudowireId, kind: Kind) {
        if let Some((connection, message)) = self.session_message(id, kind) {
            self.send(connection, message);
        }
    }

    /// Sends an SLI, unless the ICCN that is still to come will carry the news.
    pub(super) fn report_status(&mut self, id: PseudowireId) {
        if self.session(id).is_some_and(|session| !matches!(session.phase, Phase::WaitReply { .. })) {
            self.send_for_session(id, Kind::Sli);
        }
    }

    pub(super) fn agree(&mut self, id: PseudowireId, terms: Terms) {
        let Some(session) = self.session(id) else { return };
        session.terms = terms;
        let connection = session.connection;
        if let Some(connection) = self.connections.get_mut(&connection).filter(|_| terms.asked.session != 0) {
            connection.by_remote_session.insert(terms.asked.session, id);
        }
    }

    pub(super) fn establish_session(&mut self, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get_mut(&id) else { return };
        let Some(session) = &mut pseudowire.session else { return };
        let was = std::mem::replace(&mut session.phase, Phase::Established { since: self.now });
        if let (Phase::WaitReply { .. }, Some(connection)) =
            (was, self.connections.get_mut(&session.connection))
        {
            connection.unanswered_calls -= 1;
        }
        pseudowire.failure = None;
        self.timers.cancel(Timer::Pseudowire(id));
    }

    /// Tells the caller what has changed in an established session.
    pub(super) fn publish(&mut self, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get_mut(&id).filter(|p| p.is_established()) else { return };
        let Some(session) = &mut pseudowire.session else { return };
        let status = session.terms.circuit;
        // RFC 3931 section 5.4.5: nothing is sent towards a circuit that is not active.
        let sending = status.is_up().then(|| session.send_side());
        if std::mem::replace(&mut session.sending, sending) != sending {
            let event = sending.map_or(Event::StopSending { pseudowire: id }, |send| Event::StartSending {
                pseudowire: id,
                send,
            });
            self.outputs.push_back(Output::Event(event));
        }
        if session.remote_circuit.replace(status) != Some(status) {
            self.emit(Event::RemoteCircuit { pseudowire: id, status });
        }
        self.note_established(id);
    }

    /// Takes a session out of every table, ours and the data plane's.
    pub(super) fn drop_session(&mut self, id: PseudowireId) -> Option<Session> {
        let pseudowire = self.pseudowires.get_mut(&id)?;
        let session = pseudowire.session.take()?;
        if let Phase::Established { since } = session.phase {
            pseudowire.backoff.lasted(self.now - since);
        }
        if let Some(connection) = self.touch(session.connection) {
            connection.sessions.remove(&id);
            connection.to_report.remove(&id);
            connection.by_remote_session.remove(&session.terms.asked.session);
            connection.unanswered_calls -= usize::from(matches!(session.phase, Phase::WaitReply { .. }));
        }
        self.by_local_session.remove(&session.receive.session);
        self.timers.cancel(Timer::Pseudowire(id));
        if session.sending.is_some() {
            self.emit(Event::StopSending { pseudowire: id });
        }
        self.emit(Event::Remove { pseudowire: id, local_session: session.receive.session });
        Some(session)
    }

    /// Ends a session, if there is one, with a CDN.
    pub(super) fn end_session(&mut self, id: PseudowireId, reason: Reason) {
        let Some(session) = self.drop_session(id) else { return };
        self.disconnect(session.connection, session.receive.session, session.terms.asked.session, &reason);
        if reason != Reason::Tie {
            self.note_pseudowire(id, Some(reason));
        }
    }

    /// Ends a session whose connection has gone. The peer's state explains it from now on.
    pub(super) fn lose_session(&mut self, id: PseudowireId, reason: &Reason) {
        self.drop_session(id);
        self.pseudowires.entry(id).and_modify(|pseudowire| pseudowire.failure = None);
        self.note_pseudowire(id, Some(reason.clone()));
    }

    /// Ends a session with a CDN, and calls again after a back-off.
    pub(super) fn fail_session(&mut self, id: PseudowireId, reason: Reason) {
        self.end_session(id, reason.clone());
        self.blame_pseudowire(id, reason);
        self.retry_later(id);
    }

    pub(super) fn blame_pseudowire(&mut self, id: PseudowireId, reason: Reason) {
        if let Some(pseudowire) = self.pseudowires.get_mut(&id).filter(|p| !p.is_established() && !p.held) {
            pseudowire.failure = Some(reason.clone());
            self.note_pseudowire(id, Some(reason));
        }
    }

    pub(super) fn retry_later(&mut self, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get_mut(&id) else { return };
        if self.peers.get(&pseudowire.config.peer).is_some_and(|peer| !peer.profile.config.passive) {
            self.timers.set(Timer::Pseudowire(id), self.now + pseudowire.backoff.next(&mut self.rng));
        }
    }

    /// Sends a CDN for the peer's session `remote`, which has none here. Our ID must still not be zero.
    pub(super) fn refuse(&mut self, connection: ConnectionId, remote: u32, reason: &Reason) {
        let unused = self.free_session_id();
        self.disconnect(connection, unused, remote, reason);
    }

    fn disconnect(&mut self, connection: ConnectionId, local: u32, remote: u32, reason: &Reason) {
        let result = Some(reason.cdn_code());
        self.send(connection, Message { result, ..Message::for_session(Kind::Cdn, local, remote) });
    }

    pub(super) fn on_pseudowire_timer(&mut self, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get_mut(&id) else { return };
        let Some(session) = &pseudowire.session else {
            if std::mem::take(&mut pseudowire.held) {
                pseudowire.failure = None;
            }
            return self.queue_call(id);
        };
        if self.connections.get(&session.connection).is_some_and(|c| c.channel.attempt > 0) {
            // The path is losing messages, which is not the peer's fault.
            self.timers.set(Timer::Pseudowire(id), self.now + HANDSHAKE_LIMIT);
        } else {
            self.fail_session(id, Reason::Stalled);
        }
    }
}
