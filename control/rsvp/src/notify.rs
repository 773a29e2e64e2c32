//! Notify requests and Notify messages (RFC 3473 sections 4.2, 4.3 and 7.3, RFC 4208 section 5).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use te::{Space, Te};

use crate::codec::{AdminStatus, ErrorSpec, Kind, Message};
use crate::deletion::Removal;
use crate::errors::about_path;
use crate::neighbor::Peer;
use crate::receive::Origin;
use crate::state::{Head, Side, State, StateId, StateKey};
use crate::timers::Timer;
use crate::{Context, DropReason, LspError, NotifyPolicy, Rsvp};

/// Notifications wait this long, to share a message with others (RFC 3473 section 4.3.2).
const INTERVAL: Duration = Duration::from_millis(1);
/// Keeps a signed IPv6 Notify within the least MTU.
const SESSIONS_PER_NOTIFY: usize = 6;

/// The Notify that is being filled for each peer.
#[derive(Default)]
pub(crate) struct Notices(BTreeMap<Peer, Message>);

fn opposite(side: Side) -> Side {
    if side == Side::Upstream { Side::Downstream } else { Side::Upstream }
}

/// The address that the peer on that side asked to have notified.
fn requested(state: &State, side: Side) -> Option<IpAddr> {
    match side {
        Side::Upstream => state.path.notify,
        Side::Downstream => state.reservation.as_ref()?.notify,
    }
}

impl Rsvp {
    fn notify_policy(&self, te: &Te, peer: Option<Peer>) -> NotifyPolicy {
        match self.edge(peer).map_or(NotifyPolicy::Keep, |options| options.notify) {
            NotifyPolicy::Keep if self.hides_core_from(te, peer) => NotifyPolicy::Relay,
            policy => policy,
        }
    }

    /// An edge may have only itself notified.
    fn honoured(&self, te: &Te, peer: Option<Peer>, address: Option<IpAddr>) -> Option<IpAddr> {
        address.filter(|&address| self.edge(peer).is_none() || self.edge_owns(te, peer, address))
    }

    /// The NOTIFY_REQUEST to send to that side.
    pub(crate) fn notify_request(&self, te: &Te, state: &State, to: Side) -> Option<IpAddr> {
        let from = state.peer(opposite(to));
        if state.role() == crate::Role::Egress {
            // An LSP that wants notifications gets them at both ends.
            return state.path.notify.map(|_| state.key.session.to);
        }
        let asked = self.honoured(te, from, requested(state, opposite(to)));
        let request = match self.notify_policy(te, from) {
            NotifyPolicy::Keep => asked?,
            NotifyPolicy::Remove => return None,
            NotifyPolicy::Insert => self.router_id,
            NotifyPolicy::Relay => asked.and(Some(self.router_id))?,
        };
        let peer = state.peer(to)?;
        Some(if self.hides_core_from(te, Some(peer)) { self.address_towards(te, peer) } else { request })
    }

    /// Where a notification for `address` goes, which the given peer's message asked for.
    fn notify_target(&self, te: &Te, peer: Peer, address: Option<IpAddr>) -> Option<Peer> {
        let address = self.honoured(te, Some(peer), address)?;
        let Some((id, link)) = peer.link().and_then(|id| Some((id, te.link(id)?))) else {
            // Across the core, the far core node stands in for its edge.
            return Some(peer);
        };
        if self.edge(Some(peer)).is_some() {
            matches!(self.notify_policy(te, Some(peer)), NotifyPolicy::Keep | NotifyPolicy::Relay)
                .then_some(peer)
        } else if address == link.neighbor {
            Some(Peer::Link(id))
        } else {
            (link.space == Space::PROVIDER && !self.is_local(te, link.space, &address.into()))
                .then_some(Peer::Remote(address))
        }
    }

    fn queue_notice(&mut self, cx: &Context, target: Peer, error: &ErrorSpec, mut session: Message) {
        let error = Some(self.error_for(cx.te, target, &ErrorSpec { flags: 0, ..error.clone() }));
        // RFC 3473 section 4.3.1 lists flow descriptors without their STYLE.
        (session.kind, session.style) = (Kind::Notify, None);
        match self.notices.0.get_mut(&target) {
            Some(notify) if notify.error == error && notify.more_sessions.len() + 1 < SESSIONS_PER_NOTIFY => {
                notify.more_sessions.push(session)
            }
            _ => {
                if let Some(full) = self.notices.0.insert(target, Message { error, ..session }) {
                    self.send(cx, target, full);
                }
            }
        }
        self.timers.start(Timer::Notices, cx.now + INTERVAL);
    }

    pub(crate) fn send_notices(&mut self, cx: &Context) {
        for (target, notify) in std::mem::take(&mut self.notices.0) {
            self.send(cx, target, notify);
        }
    }

    pub(crate) fn notify_path_sender(&mut self, cx: &Context, peer: Peer, path: &Message, error: &ErrorSpec) {
        // Across the core a Notify could not say which VPN it is about; the PathErr takes the same way.
        if let Some(target) = self
            .notify_target(cx.te, peer, path.notify)
            .filter(|_| peer.link().is_some() && path.session.is_some())
        {
            self.queue_notice(cx, target, error, about_path(Kind::Notify, path));
        }
    }

    fn notify_side(
        &mut self,
        cx: &Context,
        id: StateId,
        side: Side,
        error: &ErrorSpec,
        admin: Option<AdminStatus>,
    ) {
        let state = &self.states[id];
        let target = state.peer(side).filter(|peer| peer.link().is_some());
        let Some(target) = target.and_then(|peer| self.notify_target(cx.te, peer, requested(state, side)))
        else {
            return;
        };
        let session = match (side, &state.reservation) {
            (Side::Downstream, Some(reservation)) => reservation.report(Kind::Notify, state.key),
            _ => Message { admin, ..about_path(Kind::Notify, &state.path) },
        };
        self.queue_notice(cx, target, error, session);
    }

    pub(crate) fn notify_both_ends(&mut self, cx: &Context, id: StateId, error: &ErrorSpec) {
        for side in [Side::Upstream, Side::Downstream] {
            self.notify_side(cx, id, side, error, None);
        }
    }

    /// Whether this node put its own address in the request that it sent to that side.
    fn asked_for_notices(&self, te: &Te, state: &State, to: Side) -> bool {
        let is_own = |address: IpAddr| {
            address == self.router_id || self.is_local(te, state.key.space, &address.into())
        };
        self.notify_request(te, state, to).is_some_and(is_own)
    }

    /// A PathErr has overtaken the Notify that this node was to relay, and is about to end the state.
    pub(crate) fn relay_early(&mut self, cx: &Context, id: StateId, error: &ErrorSpec) {
        if self.asked_for_notices(cx.te, &self.states[id], Side::Downstream) {
            self.notify_side(cx, id, Side::Upstream, error, None);
        }
    }

    pub(crate) fn on_notify(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        mut message: Message,
    ) -> Result<(), DropReason> {
        let error = message.error.clone().ok_or(DropReason::Malformed)?;
        let more = std::mem::take(&mut message.more_sessions);
        let mut outcome = Err(DropReason::NoState);
        for part in [message].iter().chain(&more) {
            let upstream = part.sender.map(|sender| (sender, Side::Downstream));
            for (sender, from) in
                upstream.into_iter().chain(part.flows.iter().map(|flow| (flow.sender, Side::Upstream)))
            {
                let id = part
                    .session
                    .and_then(|session| self.states.find(StateKey { space: origin.space, session, sender }));
                let from_edge = self.edge(Some(origin.peer)).is_some();
                let concerns = |state: &State| {
                    self.asked_for_notices(cx.te, state, from)
                        && (!from_edge || state.peer(from) == Some(origin.peer))
                };
                if let Some(id) = id.filter(|&id| concerns(&self.states[id])) {
                    self.on_notice(cx, origin, id, from, &error, part.admin);
                    outcome = Ok(());
                }
            }
        }
        outcome
    }

    fn on_notice(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        id: StateId,
        from: Side,
        error: &ErrorSpec,
        admin: Option<AdminStatus>,
    ) {
        self.note_error(cx, id, origin, error);
        // RFC 3473 section 7.3: a Notify never asks for reflection.
        let admin = admin.map(|admin| AdminStatus(admin.0 & !AdminStatus::REFLECT));
        let state = &mut self.states[id];
        let Some(Head::Tunnel(lsp)) = state.head else {
            return self.notify_side(cx, id, opposite(from), error, admin);
        };
        match admin {
            Some(admin) if admin.0 & AdminStatus::DELETE != 0 => {
                self.on_instance_failed(
                    cx,
                    lsp,
                    id,
                    LspError { text: "a node on its path deleted it".into(), ..error.into() },
                );
                self.retire(cx, id);
            }
            Some(admin) => {
                state.path.admin = Some(admin);
                self.dirty.insert(id);
            }
            None if error.code.is_notice() => {}
            None => {
                let path_error = Message { error: Some(error.clone()), ..Message::new(Kind::PathErr) };
                self.abort(cx, id, path_error, error.into(), Removal::FAILED);
            }
        }
    }
}
