//! Incoming calls, from both sides (RFC 3931 section 7.3, RFC 4667 section 5).

use rand::Rng;

use super::session::{Phase, Terms};
use super::{Endpoint, Tie, break_tie};
use crate::MAX_SESSIONS;
use crate::config::{PeerId, PseudowireId, PseudowireType};
use crate::drops::Dropped;
use crate::identity::Identity;
use crate::output::ConnectionId;
use crate::reason::{CDN_TIE_LOST, Reason};
use crate::wire::{Kind, Message};

impl Endpoint {
    pub(super) fn place_call(&mut self, connection: ConnectionId, id: PseudowireId) {
        let Some(pseudowire) = self.pseudowires.get(&id).filter(|p| p.session.is_none() && !p.held) else {
            return;
        };
        let (kind, identity) = (pseudowire.config.kind as u16, pseudowire.config.identity.clone());
        if !self.connections.get(&connection).is_some_and(|c| c.remote.pseudowire_types.contains(&kind)) {
            return self.blame_pseudowire(id, Reason::TypeNotOffered(kind));
        }
        if self.by_local_session.len() >= MAX_SESSIONS {
            self.blame_pseudowire(id, Reason::TooManySessions);
            return self.retry_later(id);
        }
        let tie_breaker = self.rng.random();
        self.begin_session(connection, id, Phase::WaitReply { tie_breaker });
        let Some((_, mut request)) = self.session_message(id, Kind::Icrq) else { return };
        self.call_serial = self.call_serial.wrapping_add(1);
        request.serial = Some(self.call_serial);
        request.pseudowire_type = Some(kind);
        request.tie_breaker = Some(tie_breaker);
        identity.write(&mut request);
        self.send(connection, request);
    }

    pub(super) fn on_session_message(&mut self, connection: ConnectionId, message: &Message) {
        let found = self.find_session(connection, message);
        match (message.kind, found, message.sender_session()) {
            (Kind::Cdn, Some(id), _) => self.on_cdn(id, message),
            (_, Some(id), _) => {
                if let Err(reason) = self.step(connection, id, message) {
                    self.fail_session(id, reason);
                }
            }
            (Kind::Icrq, None, remote) => {
                if let Err(reason) = self.on_icrq(connection, message) {
                    self.refuse(connection, remote.unwrap_or(0), &reason);
                }
            }
            (Kind::Ocrq, None, remote) => self.refuse(connection, remote.unwrap_or(0), &Reason::OutgoingCall),
            // Either end of a tie may report it, after the other has let the call go.
            (Kind::Cdn, None, _)
                if message.result.as_ref().is_some_and(|code| code.result == CDN_TIE_LOST) => {}
            (kind, None, remote) => {
                self.drops.count(Dropped::UnknownSession);
                let unused = |id: &u32| self.by_remote_session(connection, *id).is_none();
                if let (Kind::Icrp | Kind::Ocrp, Some(remote)) = (kind, remote.filter(unused)) {
                    self.refuse(connection, remote, &Reason::InvalidSession);
                }
            }
        }
    }

    fn by_remote_session(&self, connection: ConnectionId, remote: u32) -> Option<PseudowireId> {
        self.connections.get(&connection)?.by_remote_session.get(&remote).copied()
    }

    /// By our Session ID alone, since some peers get their own wrong in a CDN. A peer that does not know
    /// ours yet sends zero (section 5.4.4).
    fn find_session(&self, connection: ConnectionId, message: &Message) -> Option<PseudowireId> {
        let is_request = matches!(message.kind, Kind::Icrq | Kind::Ocrq);
        let Some(ours) = message.remote_session.filter(|&id| id != 0 && !is_request) else {
            return self.by_remote_session(connection, message.sender_session()?);
        };
        let id = *self.by_local_session.get(&ours)?;
        self.connections.get(&connection)?.sessions.contains(&id).then_some(id)
    }

    /// The state tables of sections 7.3.1 and 7.3.2, for a session that exists.
    fn step(&mut self, connection: ConnectionId, id: PseudowireId, message: &Message) -> Result<(), Reason> {
        let Some(pseudowire) = self.pseudowires.get(&id) else { return Ok(()) };
        let Some(session) = &pseudowire.session else { return Ok(()) };
        let (phase, before) = (session.phase, session.terms);
        let terms = message.check().and_then(|()| before.amended(message, &pseudowire.config));
        match (phase, message.kind) {
            (Phase::WaitReply { .. }, Kind::Icrp) => {
                let remote = message.sender_session().unwrap_or(0);
                if self.by_remote_session(connection, remote).is_some() {
                    return Err(Reason::InvalidSession);
                }
                // Even a refusal must name the peer's session.
                let mut known = before;
                known.asked.session = remote;
                self.agree(id, known);
                self.agree(id, terms?);
                self.establish_session(id);
                self.send_for_session(id, Kind::Iccn);
            }
            (Phase::WaitConnect, Kind::Iccn) => {
                self.agree(id, terms?);
                self.establish_session(id);
            }
            (_, Kind::Sli) => self.agree(id, terms?),
            (_, Kind::Wen) => message.check()?,
            (_, kind) => return Err(Reason::UnexpectedMessage(kind.number())),
        }
        self.publish(id);
        Ok(())
    }

    fn on_cdn(&mut self, id: PseudowireId, cdn: &Message) {
        let Some(pseudowire) = self.pseudowires.get(&id) else { return };
        let code = cdn.result.clone().unwrap_or_default();
        // A lost tie is no fault, and would hide the reason why the winner's call was refused.
        let tie = code.result == CDN_TIE_LOST && !pseudowire.is_established();
        let reason = Reason::from_cdn(&code, &pseudowire.config);
        self.drop_session(id);
        if !tie {
            self.blame_pseudowire(id, reason);
        }
        self.retry_later(id);
    }

    fn on_icrq(&mut self, connection: ConnectionId, request: &Message) -> Result<(), Reason> {
        let peer = self.connections.get(&connection).ok_or(Reason::Removed)?.peer;
        let found = self.find_forwarder(peer, request);
        let checked = request.check().and_then(|()| match (&found, request.pseudowire_type) {
            (Err(_), Some(kind))
                if kind != PseudowireType::Port as u16 && kind != PseudowireType::Vlan as u16 =>
            {
                Err(Reason::TypeNotOffered(kind))
            }
            _ => self.weigh(found.clone()?, request),
        });
        if let (Ok(id), Err(reason)) = (&found, &checked) {
            self.blame_pseudowire(*id, reason.clone());
        }
        let (terms, id) = (checked?, found?);
        self.make_way(connection, id, request)?;
        self.begin_session(connection, id, Phase::WaitConnect);
        self.agree(id, terms);
        self.send_for_session(id, Kind::Icrp);
        Ok(())
    }

    /// A call to a forwarder that exists is refused as unauthorised rather than as unknown, even if it has no
    /// pseudowire at all (RFC 4667 section 5.1).
    pub fn set_forwarder(&mut self, agi: &[u8], aii: &[u8], exists: bool) {
        let forwarder = Identity::named(agi, aii, &[]);
        match exists {
            true => self.forwarders.insert(forwarder),
            false => self.forwarders.remove(&forwarder),
        };
    }

    /// RFC 4667 section 5.1. Where the Remote End ID can be read in two ways, a pseudowire that is
    /// configured with that very spelling comes first.
    fn find_forwarder(&self, peer: PeerId, request: &Message) -> Result<PseudowireId, Reason> {
        let readings = Identity::readings(request);
        let matches = readings.iter().filter_map(|reading| {
            let id = *self.by_identity.get(&(reading.canonical(), peer))?;
            Some((id, self.pseudowires.get(&id)?.config.identity == *reading))
        });
        if let Some((id, _)) = matches.min_by_key(|&(_, exact)| !exact) {
            return Ok(id);
        }
        let exists = readings.iter().map(Identity::forwarder).any(|forwarder| {
            let next = self.by_identity.range((forwarder.clone(), PeerId(0))..).next();
            self.forwarders.contains(&forwarder)
                || next.is_some_and(|((identity, _), _)| identity.forwarder() == forwarder)
        });
        Err(if exists { Reason::NotAllowed } else { Reason::NoSuchForwarder })
    }

    fn weigh(&self, id: PseudowireId, request: &Message) -> Result<Terms, Reason> {
        let pseudowire = self.pseudowires.get(&id).ok_or(Reason::NoSuchForwarder)?;
        match &pseudowire.failure {
            Some(congested) if pseudowire.held => Err(congested.clone()),
            _ if pseudowire.session.is_none() && self.by_local_session.len() >= MAX_SESSIONS => {
                Err(Reason::TooManySessions)
            }
            _ => Terms::new().amended(request, &pseudowire.config),
        }
    }

    /// Ends the session that a pseudowire already has, or fails if that one stays.
    fn make_way(
        &mut self,
        connection: ConnectionId,
        id: PseudowireId,
        request: &Message,
    ) -> Result<(), Reason> {
        let Some((holder, phase)) = self.session(id).map(|session| (session.connection, session.phase))
        else {
            return Ok(());
        };
        let router = |id| self.connections.get(&id).map(|c| (c.remote.router_id, &c.remote.host_name));
        if router(holder) != router(connection) {
            return Err(Reason::NotAllowed);
        }
        let Phase::WaitReply { tie_breaker } = phase else {
            // Messages come in order, so the peer has forgotten the session without telling us.
            self.end_session(id, Reason::Replaced);
            return Ok(());
        };
        // RFC 3931 has the winner send CDN 13, and RFC 4667 the loser: we send it in both roles.
        let tie = break_tie(tie_breaker, request.tie_breaker);
        if tie != Tie::Won {
            self.end_session(id, Reason::Tie);
        }
        if tie == Tie::Drawn {
            self.retry_later(id);
        }
        if tie == Tie::Lost { Ok(()) } else { Err(Reason::Tie) }
    }
}
