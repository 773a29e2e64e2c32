//! Ending LSPs: teardown, and graceful deletion (RFC 3473 section 7.2.1, RFC 4208 section 6).

use std::time::Duration;

use crate::codec::{AdminStatus, Code, Kind, Message, RawObject};
use crate::errors::{Fault, about_path};
use crate::path::release;
use crate::receive::Origin;
use crate::state::{Channel, Head, Side, StateId, StateKey};
use crate::timers::Timer;
use crate::{Context, DropReason, Role, Rsvp};

/// How long a deletion waits for the other end (RFC 3473 section 7.2.2).
const DELETION_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) struct Removal {
    send_tear: bool,
    linger: bool,
}

impl Removal {
    pub const ORDERLY: Self = Self { send_tear: true, linger: true };
    pub const FAILED: Self = Self { send_tear: true, linger: false };
    /// Labels linger here too: the egress of a bidirectional LSP may have sent on them until now.
    pub const GONE_DOWNSTREAM: Self = Self { send_tear: false, linger: true };
}

impl Rsvp {
    pub(crate) fn tear_down(&mut self, cx: &mut Context, id: StateId) {
        self.remove(cx, id, Removal::ORDERLY);
    }

    pub(crate) fn remove(&mut self, cx: &mut Context, id: StateId, removal: Removal) {
        self.remove_with(cx, id, removal, Vec::new());
    }

    /// Gives back everything that a state holds. `opaque` goes into the PathTear.
    fn remove_with(&mut self, cx: &mut Context, id: StateId, removal: Removal, opaque: Vec<RawObject>) {
        if self.states.get(id).is_none() {
            return;
        }
        if let Some(passenger) = self.states[id].passenger.take() {
            self.tear_down(cx, passenger);
        }
        if removal.send_tear {
            self.suspect_silence(cx, id);
        }
        self.sync_return_path(cx.te, id, false);
        self.leave_upstream(cx, id);
        if let Some(advert) = self.stop_advertising(id, Side::Downstream).filter(|_| removal.send_tear) {
            self.send_for(
                cx,
                id,
                Side::Downstream,
                Message { opaque, ..about_path(Kind::PathTear, &advert.message) },
            );
        }
        self.stop_expecting(id, Side::Downstream);
        self.timers.cancel(Timer::Deletion(id));
        let Some(state) = self.states.remove(id) else { return };
        self.carriers.forget(id, &state);
        let sides = [&state.upstream, &state.downstream].into_iter().flatten();
        for label in sides.clone().filter_map(|adjacency| adjacency.label).chain(state.exit_label) {
            self.release_label(cx, id, label, removal.linger);
        }
        release(cx.te, id, &state);
        if state.head.is_some() {
            self.tunnels.free_sender(state.key.sender);
        }
        if let Some(peer) = state.peer(Side::Upstream) {
            self.neighbors
                .entry(peer)
                .and_modify(|neighbor| neighbor.states = neighbor.states.saturating_sub(1));
        }
        sides.for_each(|adjacency| self.leave_carrier(cx, id, adjacency.channel));
    }

    /// A carrier lives only for its passenger, and its head ends it.
    fn leave_carrier(&mut self, cx: &mut Context, passenger: StateId, channel: Channel) {
        if let Channel::Carrier(carrier) = channel
            && self.states.get(carrier).is_some_and(|carrier| carrier.passenger == Some(passenger))
        {
            self.states[carrier].passenger = None;
            if self.states[carrier].head.is_some() {
                self.tear_down(cx, carrier);
            }
        }
    }

    fn leave_upstream(&mut self, cx: &Context, id: StateId) {
        self.stop_expecting(id, Side::Upstream);
        self.withdraw_offer(cx, id);
    }

    fn withdraw_offer(&mut self, cx: &Context, id: StateId) {
        self.stop_advertising(id, Side::Upstream);
        let state = &mut self.states[id];
        let key = state.key;
        if let Some(peer) = state.offer.take().and(state.peer(Side::Upstream)) {
            self.advertise_reservations(cx, key, peer);
        }
    }

    /// Ends an LSP from its ingress: gracefully if it is a GMPLS LSP and up.
    pub(crate) fn retire(&mut self, cx: &mut Context, id: StateId) {
        match self.states.get(id) {
            Some(state) if state.path.is_generalized() && state.reservation.is_some() => {
                self.announce_deletion(cx, id)
            }
            _ => self.tear_down(cx, id),
        }
    }

    pub(crate) fn announce_deletion(&mut self, cx: &Context, id: StateId) {
        self.states[id].deleting = true;
        self.dirty.insert(id);
        self.timers.start(Timer::Deletion(id), cx.now + DELETION_WAIT);
    }

    /// The other end never answered.
    pub(crate) fn finish_deletion(&mut self, cx: &mut Context, id: StateId) {
        match self.states.get(id).map(|state| state.role()) {
            Some(Role::Egress) => self.fail(cx, id, &Fault::new(Code::POLICY)),
            _ => self.tear_down(cx, id),
        }
    }

    pub(crate) fn on_resv_admin(&mut self, cx: &mut Context, id: StateId, resv: &Message) {
        let state = &self.states[id];
        if !resv.admin_has(AdminStatus::DELETE) {
            return;
        }
        if let Some(Head::Tunnel(lsp)) = state.head.filter(|_| !state.deleting) {
            let from = Some(state.key.session.to);
            let why = Fault::new(Code::POLICY).because("the egress deleted it").describe();
            self.on_instance_failed(cx, lsp, id, crate::LspError { from, ..why });
            self.tear_down(cx, id);
        } else if state.head == Some(Head::Carrier) {
            self.fail(cx, id, &Fault::new(Code::POLICY));
        } else if state.deleting {
            self.tear_down(cx, id);
        }
    }

    pub(crate) fn on_path_tear(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        message: Message,
    ) -> Result<(), DropReason> {
        let (session, sender) = message.session.zip(message.sender).ok_or(DropReason::NoState)?;
        if let Some(id) = message.id {
            self.neighbors
                .entry(origin.peer)
                .or_default()
                .remember_tear(StateKey { space: origin.space, session, sender }, id);
        }
        let id = self.state_of(origin, Side::Upstream, &message, Some(sender))?;
        let state = &self.states[id];
        let Some(reservation) = &state.reservation else {
            self.remove_with(cx, id, Removal::ORDERLY, message.opaque);
            return Ok(());
        };
        let deletes = |admin: AdminStatus| admin.0 & AdminStatus::DELETE != 0;
        let announced = [state.path.admin, reservation.admin].into_iter().flatten().any(deletes);
        if self.edge(Some(origin.peer)).is_some() && !announced {
            // RFC 4208 section 6.1: the PathTear waits while ADMIN_STATUS goes ahead.
            self.leave_upstream(cx, id);
            self.announce_deletion(cx, id);
        } else {
            self.remove_with(cx, id, Removal::ORDERLY, message.opaque);
        }
        Ok(())
    }

    pub(crate) fn on_resv_tear(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        message: &Message,
    ) -> Result<(), DropReason> {
        let outcomes = message.flows.iter().map(|flow| {
            let id = self.state_of(origin, Side::Downstream, message, Some(flow.sender))?;
            let reservation =
                self.states[id].reservation.as_ref().filter(|it| Some(it.style) == message.style);
            reservation.ok_or(DropReason::NoState)?;
            self.lose_reservation_with(cx, id, "its reservation was torn down", &message.opaque);
            Ok(())
        });
        outcomes.reduce(Result::or).unwrap_or(Err(DropReason::NoState))
    }

    pub(crate) fn lose_reservation(&mut self, cx: &mut Context, id: StateId, cause: &'static str) {
        self.lose_reservation_with(cx, id, cause, &[]);
    }

    fn lose_reservation_with(
        &mut self,
        cx: &mut Context,
        id: StateId,
        cause: &'static str,
        opaque: &[RawObject],
    ) {
        let Some(state) = self.states.get(id) else { return };
        let next_to_edge =
            [Side::Upstream, Side::Downstream].into_iter().any(|side| self.edge(state.peer(side)).is_some());
        if state.head.is_some() || next_to_edge {
            // RFC 4208 section 6.2: PathTear downstream, and PathErr with Path_State_Removed upstream.
            return self.fail(cx, id, &Fault::new(Code::NO_ROUTE).because(cause));
        }
        let tear = state
            .offer
            .as_ref()
            .map(|offer| Message { opaque: opaque.to_vec(), ..offer.report(Kind::ResvTear, state.key) });
        tear.into_iter().for_each(|tear| self.send_for(cx, id, Side::Upstream, tear));
        self.states[id].reservation = None;
        self.stop_expecting(id, Side::Downstream);
        self.withdraw_offer(cx, id);
        if let Some(label) =
            self.states.side_mut(id, Side::Upstream).and_then(|upstream| upstream.label.take())
        {
            self.release_label(cx, id, label, false);
        }
    }
}
