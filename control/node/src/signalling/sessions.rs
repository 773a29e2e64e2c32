//! Signalled pseudowires: from their owners' requests to sessions, and from sessions to terms.

use std::collections::BTreeSet;
use std::time::Duration;

use l2tp::{ConnectionId, Path, PseudowireConfig, ReceiveSide, SendSide};
use tables::Full;
use wire::ethernet::MAX_FRAME;
use wire::sublayer::{self, Format};

use super::Signalling;
use super::traffic::Counts;
use crate::Node;
use crate::pseudowires::{Direction, PseudowireId, Terms};
use crate::tunnels::TunnelId;

pub(super) struct Session {
    tunnel: TunnelId,
    /// Present while the pseudowire has terms.
    pub connection: Option<ConnectionId>,
    pub reported: Counts,
}

fn direction(id: u32, cookie: &l2tp::Cookie, has_word: bool, is_sequenced: bool) -> Direction {
    Direction { id, cookie: *cookie, has_word, is_sequenced }
}

impl Signalling {
    pub fn set_circuit(&mut self, id: PseudowireId, is_up: bool, now: Duration) {
        self.endpoint.set_circuit(l2tp::PseudowireId(id), is_up, now);
    }

    pub fn set_forwarder(&mut self, vpn: &config::Vpn, exists: bool) {
        self.endpoint.set_forwarder(&vpn.agi.0, &vpn.aii.0, exists);
    }

    pub fn not_yet_reserved(&self, wanted: &BTreeSet<u32>) -> BTreeSet<u32> {
        wanted - &self.static_sessions
    }

    /// Keeps signalling off these session IDs. The owner of a session that has one must [`Node::unsignal`] it first.
    pub fn reserve(&mut self, wanted: BTreeSet<u32>, now: Duration) {
        for id in self.static_sessions.symmetric_difference(&wanted) {
            self.endpoint.set_static_session(*id, wanted.contains(id), now);
        }
        self.static_sessions = wanted;
    }
}

impl Node {
    /// Asks for a session, or changes the request. Its peer is a tunnel's ID. To change that or the identity,
    /// [`Node::unsignal`] first: identities that change hands must all be free before any is taken.
    pub(crate) fn signal(&mut self, id: PseudowireId, request: PseudowireConfig, now: Duration) {
        let session = Session { tunnel: request.peer.0, connection: None, reported: Counts::default() };
        if request.congestion.is_some() {
            self.signalling.watch.for_loss.insert(id);
        } else {
            self.signalling.watch.for_loss.remove(&id);
        }
        self.signalling.sessions.entry(id).or_insert(session);
        if let Err(error) = self.signalling.endpoint.set_pseudowire(l2tp::PseudowireId(id), request, now) {
            let name = self.pseudowires.name(id).unwrap_or_default();
            tracing::error!("pseudowire {name}: cannot be signalled: {error}");
            self.has_leftovers = true;
        }
    }

    /// Takes the session out of the tables at once, so that the events which follow find nothing to undo.
    pub(crate) fn unsignal(&mut self, id: PseudowireId, now: Duration) -> Result<(), Full> {
        self.signalling.endpoint.remove_pseudowire(l2tp::PseudowireId(id), now);
        let outcome = self.end_session(id);
        self.signalling.watch.for_loss.remove(&id);
        self.signalling.sessions.remove(&id);
        outcome
    }

    pub(super) fn start_session(
        &mut self,
        id: PseudowireId,
        connection: ConnectionId,
        path: Path,
        receive: &ReceiveSide,
    ) -> Result<(), Full> {
        let reported = self.traffic_of(id);
        let Some(session) = self.signalling.sessions.get_mut(&id) else { return Ok(()) };
        (session.connection, session.reported) = (Some(connection), reported);
        let tunnel = session.tunnel;
        let terms = Terms {
            tunnel: self.join_connection(connection, tunnel, path, id)?,
            format: Format::L2tp,
            receive: direction(receive.session, &receive.cookie, receive.sublayer, receive.sequencing),
            send: None,
            max_frame: MAX_FRAME as u16,
            max_reassembled: 0,
        };
        self.set_terms(id, Some(terms))
    }

    pub(super) fn set_sending(&mut self, id: PseudowireId, send: Option<&SendSide>) -> Result<(), Full> {
        let is_installed = self.signalling.sessions.get(&id).is_some_and(|it| it.connection.is_some());
        let Some(mut terms) = self.pseudowires.terms(id).filter(|_| is_installed).cloned() else {
            return Ok(());
        };
        terms.send = send.map(|send| direction(send.session, &send.cookie, send.sublayer, send.sequencing));
        if let Some((send, tunnel)) = send.zip(self.tunnels.by_id.get(&terms.tunnel)) {
            // RFC 4623 sections 5.3 and 5.4: the MRU counts all that L2TP adds, and the MRRU none of it.
            let added = send.cookie.as_bytes().len() + if send.sublayer { sublayer::LEN } else { 0 };
            let room = send.mru.unwrap_or(u16::MAX).saturating_sub(tunnel.l2tp_header() + added as u16);
            terms.max_frame = room.min(MAX_FRAME as u16);
            terms.max_reassembled = send.mrru.unwrap_or(0).min(MAX_FRAME as u16);
        }
        self.set_terms(id, Some(terms))
    }

    pub(super) fn end_session(&mut self, id: PseudowireId) -> Result<(), Full> {
        let Some(connection) = self.signalling.sessions.get_mut(&id).and_then(|it| it.connection.take())
        else {
            return Ok(());
        };
        self.signalling.watch.for_cookie.remove(&id);
        self.set_remote_circuit(id, true);
        self.set_terms(id, None).and(self.leave_connection(connection, id))
    }
}
