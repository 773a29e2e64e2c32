//! Every way that a leg ends: Release, Withdraw, Abort, Notification, preemption, and the loss of a link or session.

use te::LinkId;

use super::{CrLdp, Failure, Leg, LegId, Upstream, failure, filed};
use crate::Output;
use crate::codec::{Code, Fec, Kind, LdpId, Message, OpaqueTlv, Params, Status};
use crate::session::Cx;
use crate::timer::Timer;

/// Who must hear that a leg has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tell {
    Upstream,
    Downstream,
    Both,
    /// RFC 3212 section 4.3.2.2: the cause goes downstream, and upstream hears that the request was aborted.
    BadMapping,
}

/// The end of a leg that nothing went wrong with.
pub(super) fn released() -> Failure {
    failure(Code::REQUEST_ABORTED, "it was released".into())
}

impl CrLdp {
    /// Ends a leg for a cause at this node.
    pub(super) fn fail(&mut self, cx: &mut Cx, id: LegId, cause: Failure) {
        self.drop_leg(cx, id, cause, Tell::Both, &[]);
    }

    pub(super) fn drop_leg(
        &mut self,
        cx: &mut Cx,
        id: LegId,
        cause: Failure,
        tell: Tell,
        opaque: &[OpaqueTlv],
    ) {
        let Some(leg) = self.take(id) else { return };
        cx.core.timers.cancel(Timer::Leg(id));
        cx.te.release(leg.lsp.id.owner(), id.0);
        if leg.established && leg.exit.carrier().is_none() {
            self.follow(cx, leg.lsp.id);
        }
        if tell != Tell::Downstream {
            let code = if tell == Tell::BadMapping { Code::REQUEST_ABORTED } else { cause.code };
            tell_upstream(cx, &leg, code, opaque);
        }
        if tell != Tell::Upstream {
            let explains =
                tell == Tell::BadMapping || matches!(cause.code, Code::PREEMPTED | Code::LOOP_DETECTED);
            tell_downstream(cx, &leg, explains.then(|| cause.code.into()), opaque);
        }
        match leg.upstream {
            Upstream::Head(_) => self.head_lost(cx, leg.lsp.id.local, id, cause),
            Upstream::Peer { label, .. } => {
                if leg.established {
                    cx.core.emit(Output::RemoveLabel(label));
                } else if tell != Tell::Downstream {
                    self.note_refusal(leg.lsp.id, cause);
                }
                cx.te.free_label(label);
            }
        }
    }

    /// The legs that a Release (`from_upstream`) or a Withdraw names.
    fn named(&self, peer: LdpId, params: &Params, from_upstream: bool) -> Vec<LegId> {
        let (Some(state), Some(&fec)) = (self.peers.get(&peer), params.fec.first()) else {
            return Vec::new();
        };
        let mut ids: Vec<LegId> = match (params.lsp, params.label) {
            (Some(lsp), _) => self.legs_of(lsp.id).map(|(id, _)| id).collect(),
            (None, Some(label)) if from_upstream => Vec::from_iter(self.by_in_label.get(&label).copied()),
            (None, Some(label)) if label >= te::FIRST_LABEL || !matches!(fec, Fec::Prefix(_)) => {
                filed(&state.by_out_label, label)
            }
            (None, _) if matches!(fec, Fec::Prefix(_)) => Vec::new(),
            (None, _) => {
                (if from_upstream { &state.upstream } else { &state.downstream }).values().copied().collect()
            }
        };
        ids.retain(|id| {
            let leg = &self.legs[id];
            let (side, label) = match leg.upstream {
                Upstream::Peer { peer, label, .. } if from_upstream => (Some(peer), Some(label)),
                _ if from_upstream => (None, None),
                _ => (leg.exit.peer(), leg.out_label),
            };
            leg.established
                && side == Some(peer)
                && [Fec::Wildcard, leg.fec].contains(&fec)
                && params.label.is_none_or(|named| label == Some(named))
        });
        ids
    }

    pub fn released(&mut self, cx: &mut Cx, peer: LdpId, params: &Params) {
        for id in self.named(peer, params, true) {
            self.drop_leg(cx, id, released(), Tell::Downstream, &params.opaque);
        }
    }

    pub fn withdrawn(&mut self, cx: &mut Cx, peer: LdpId, params: &Params) {
        let code = params.status.map_or(Code::NO_ROUTE, |status| status.code);
        for id in self.named(peer, params, false) {
            let cause = failure(code, format!("{} withdrew its label with {code}", peer.lsr));
            self.drop_leg(cx, id, cause, Tell::Upstream, &params.opaque);
        }
    }

    /// RFC 5036 section 3.5.9.1: a request that has been answered is left alone.
    pub fn aborted(&mut self, cx: &mut Cx, peer: LdpId, abort: &Message) {
        let request_id = abort.params.request_id;
        let id = request_id.and_then(|request_id| self.peers.get(&peer)?.upstream.get(&request_id).copied());
        let Some((id, leg)) = id.map(|id| (id, &self.legs[&id])).filter(|(_, leg)| !leg.established) else {
            return;
        };
        let params = Params { request_id, lsp: Some(leg.lsp), ..Params::default() };
        cx.core.notify(peer, abort.status(Code::REQUEST_ABORTED), params);
        self.drop_leg(cx, id, released(), Tell::Downstream, &abort.params.opaque);
    }

    /// RFC 3212 section 4.3.2.3: gives up what the request reserved, and passes the Notification on.
    pub fn notified(&mut self, cx: &mut Cx, peer: LdpId, status: Status, params: &Params) {
        let about_request =
            [0, Kind::Request as u16].contains(&status.message_type) && status.message_id != 0;
        let id = match (params.request_id.or(about_request.then_some(status.message_id)), params.lsp) {
            (Some(request_id), _) => {
                self.peers.get(&peer).and_then(|state| state.downstream.get(&request_id).copied())
            }
            (None, Some(lsp)) if status.forward && status.message_id == 0 => {
                self.legs_of(lsp.id).rfind(|(_, leg)| leg.exit.peer() == Some(peer)).map(|(id, _)| id)
            }
            (None, _) => None,
        };
        let Some(id) = id.filter(|id| params.lsp.is_none_or(|lsp| lsp.id == self.legs[id].lsp.id)) else {
            return;
        };
        let tell = if self.legs[&id].established { Tell::Both } else { Tell::Upstream };
        let cause = failure(
            status.code,
            format!("the request through {} was refused with {}", peer.lsr, status.code),
        );
        self.drop_leg(cx, id, cause, tell, &params.opaque);
    }

    pub fn session_down(&mut self, cx: &mut Cx, peer: LdpId) {
        let state = self.peers.remove(&peer).unwrap_or_default();
        let cause = failure(Code::NO_ROUTE, cx.core.why_down(peer));
        self.fail_all(
            cx,
            state.upstream.into_values().chain(state.downstream.into_values()).collect(),
            &cause,
        );
    }

    pub fn link_lost(&mut self, cx: &mut Cx, link: LinkId) {
        let legs = filed(&self.by_link, link);
        let neighbor = cx.te.link(link).map(|link| format!(" to {}", link.neighbor)).unwrap_or_default();
        self.fail_all(cx, legs, &failure(Code::NO_ROUTE, format!("the link{neighbor} was lost")));
    }

    /// A new MTU reaches the LSPs that start on the link.
    pub fn link_changed(&mut self, cx: &mut Cx, link: LinkId) {
        for id in filed(&self.by_link, link) {
            if let Some(&Leg { upstream: Upstream::Head(_), lsp, .. }) = self.legs.get(&id) {
                self.publish(cx, lsp.id.local);
                self.follow(cx, lsp.id);
            }
        }
    }

    pub fn preempted(&mut self, cx: &mut Cx, link: LinkId, bookings: Vec<u64>) {
        let neighbor =
            cx.te.link(link).map(|link| format!(" on the link to {}", link.neighbor)).unwrap_or_default();
        let cause = failure(Code::PREEMPTED, format!("it was preempted{neighbor}"));
        self.fail_all(cx, bookings.into_iter().map(LegId).collect(), &cause);
    }

    fn fail_all(&mut self, cx: &mut Cx, mut ids: Vec<LegId>, cause: &Failure) {
        // Oldest first, so that an ingress hears of its path's loss before it hears of the change's.
        ids.sort_unstable();
        ids.into_iter().for_each(|id| self.fail(cx, id, cause.clone()));
    }

    pub fn label_taken(&mut self, cx: &mut Cx, label: u32) {
        if let Some(&id) = self.by_in_label.get(&label) {
            self.fail(cx, id, failure(Code::NO_ROUTE, format!("the configuration took label {label}")));
        }
    }

    pub fn leg_timer(&mut self, cx: &mut Cx, id: LegId) {
        match self.legs.get(&id).map(|leg| (leg.established, leg.exit.peer())) {
            Some((false, Some(peer))) => {
                let reason = format!("{} did not answer the request in time", peer.lsr);
                self.fail(cx, id, failure(Code::NO_ROUTE, reason));
            }
            _ => self.drop_leg(cx, id, released(), Tell::Downstream, &[]),
        }
    }
}

/// RFC 3212 section 4.4: a Withdraw if the label was given, else a Notification.
fn tell_upstream(cx: &mut Cx, leg: &Leg, code: Code, opaque: &[OpaqueTlv]) {
    let Upstream::Peer { peer, request_id, label } = leg.upstream else { return };
    // Whatever a peer put in a Withdraw, an LSP's failure never ends a session.
    let code = if code.is_fatal() { Code::NO_ROUTE } else { code };
    let opaque = opaque.to_vec();
    if leg.established {
        cx.core.send(
            peer,
            Kind::Withdraw,
            Params { status: Some(code.into()), opaque, ..leg.about(Some(label)) },
        );
    } else {
        let status = Status { forward: true, ..Status::about(code, Kind::Request as u16, request_id) };
        let request_id = (code == Code::REQUEST_ABORTED).then_some(request_id);
        cx.core.notify(peer, status, Params { request_id, lsp: Some(leg.lsp), opaque, ..Params::default() });
    }
}

/// A Release if the label has come, else an Abort.
fn tell_downstream(cx: &mut Cx, leg: &Leg, status: Option<Status>, opaque: &[OpaqueTlv]) {
    let Some(peer) = leg.exit.peer() else { return };
    let params = Params { opaque: opaque.to_vec(), ..leg.about(leg.out_label) };
    match leg.out_label {
        Some(_) => cx.core.send(peer, Kind::Release, Params { status, ..params }),
        None => cx.core.send(peer, Kind::Abort, Params { request_id: leg.request_id, ..params }),
    };
}
