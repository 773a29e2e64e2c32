//! Label Requests on their way down, and Label Mappings on their way back (RFC 3212 sections 3.2, 3.3 and 4.3.2).

use std::collections::BTreeMap;
use std::time::Duration;

use te::{Booking, Protocol, Refusal};

use super::config::{from_wire, to_wire_within};
use super::route::Router;
use super::teardown::Tell;
use super::{CrLdp, Exit, Failure, Leg, LegId, Upstream, failure, filed};
use crate::codec::{Code, Fec, Kind, LdpId, LspId, LspIdTlv, Message, Negotiable, Params};
use crate::limits;
use crate::prefix::Prefixes;
use crate::session::Cx;
use crate::timer::Timer;
use crate::trail::Trail;

/// How long an ingress waits for its mapping. A transit node waits twice as long, to let the ingress abort.
const ANSWER_TIME: Duration = Duration::from_secs(30);

impl CrLdp {
    pub fn requested(&mut self, cx: &mut Cx, prefixes: &Prefixes, peer: LdpId, request: &Message) {
        if self.peers.get(&peer).is_some_and(|state| state.upstream.contains_key(&request.id)) {
            return cx.core.count("duplicate_request");
        }
        let Some(lsp) = request.params.lsp else {
            cx.core.count("missing_parameters");
            return cx.core.refuse(peer, request.id, Code::MISSING_PARAMETERS);
        };
        let Err(refusal) = self.accept(cx, prefixes, peer, lsp, request) else { return };
        cx.core.count("lsp_refused");
        let status = crate::codec::Status { forward: true, ..request.status(refusal.code) };
        cx.core.notify(peer, status, Params { lsp: Some(lsp), ..Params::default() });
        self.note_refusal(lsp.id, refusal);
    }

    pub(super) fn note_refusal(&mut self, lsp: LspId, refusal: Failure) {
        if self.by_lsp.contains_key(&lsp) {
            self.refusals.insert(lsp, refusal);
        }
    }

    fn accept(
        &mut self,
        cx: &mut Cx,
        prefixes: &Prefixes,
        peer: LdpId,
        lsp: LspIdTlv,
        request: &Message,
    ) -> Result<(), Failure> {
        self.check_sender(cx, peer)?;
        self.check_lsp(cx, peer, lsp)?;
        let trail = Trail::of(&request.params);
        if trail.has_looped(&cx.core.settings) {
            return Err(failure(
                Code::LOOP_DETECTED,
                "the request's path vector or hop count shows a loop".into(),
            ));
        }
        if request.params.fec.len() != 1 {
            return Err(failure(Code::UNKNOWN_FEC, "the request has more than one FEC element".into()));
        }
        if let Some(traffic) = request.params.traffic.filter(|traffic| !traffic.is_valid()) {
            let (peak, committed) = (traffic.peak_rate, traffic.committed_rate);
            let reason =
                format!("the traffic parameters are invalid: peak {peak} and committed {committed} bytes/s");
            return Err(failure(Code::TRAFFIC_UNAVAILABLE, reason));
        }
        let no_label = || failure(Code::NO_LABEL_RESOURCES, "this node has no label to spare".into());
        let label = cx.te.allocate_label(Protocol::Ldp).ok_or_else(no_label)?;
        let upstream = Upstream::Peer { peer, request_id: request.id, label };
        let trail = trail.extended(&cx.core.settings);
        let id = self
            .open(cx, prefixes, upstream, lsp, &request.params, &trail)
            .inspect_err(|_| cx.te.free_label(label))?;
        self.establish_if_last(cx, id);
        Ok(())
    }

    /// Requests come over links, or from the ingress of a tunnel that ends here.
    fn check_sender(&self, cx: &Cx, peer: LdpId) -> Result<(), Failure> {
        let [first, last] = [0, u16::MAX].map(|local| LspId { ingress: peer.lsr, local });
        if cx.core.links_of(peer).next().is_none() && self.by_lsp.range(first..=last).next().is_none() {
            return Err(failure(
                Code::NO_ROUTE,
                format!("{} has neither a link nor an LSP to this node", peer.lsr),
            ));
        }
        if self.peers.get(&peer).is_some_and(|state| state.upstream.len() >= limits::CR_LABELS_PER_PEER) {
            let reason = format!("{} already has {} labels", peer.lsr, limits::CR_LABELS_PER_PEER);
            return Err(failure(Code::RESOURCE_UNAVAILABLE, reason));
        }
        Ok(())
    }

    /// RFC 3214 sections 3.1 and 3.2: an unknown LSPID is a new LSP, whatever the flag; a known one must be at rest.
    fn check_lsp(&self, cx: &Cx, peer: LdpId, lsp: LspIdTlv) -> Result<(), Failure> {
        let refuse = |code, reason: &str| Err(failure(code, reason.to_owned()));
        let unanswered = self.legs_of(lsp.id).find(|(_, leg)| !leg.established).map(|(_, leg)| leg.upstream);
        let (known, modifies) = (self.legs_of(lsp.id).count(), lsp.action != LspIdTlv::SETUP);
        match unanswered {
            _ if cx.core.is_own(lsp.id.ingress.into()) => {
                refuse(Code::LOOP_DETECTED, "the request came back to its ingress")
            }
            Some(Upstream::Peer { peer: earlier, .. }) if earlier == peer && modifies => {
                refuse(Code::MODIFY_UNSUPPORTED, "an earlier request for the LSP is still unanswered")
            }
            Some(_) => refuse(Code::LOOP_DETECTED, "the request has passed this node already"),
            None if known > 0
                && modifies
                && (lsp.action != LspIdTlv::MODIFY || !cx.core.settings.allow_modify) =>
            {
                refuse(Code::MODIFY_UNSUPPORTED, "this node does not allow that change")
            }
            None if known >= limits::LABELS_PER_LSP => {
                refuse(Code::RESOURCE_UNAVAILABLE, "the LSP's earlier labels have not been released")
            }
            None => Ok(()),
        }
    }

    /// Picks the next hop, books the bandwidth and passes the request on. A failure leaves nothing behind.
    pub(super) fn open(
        &mut self,
        cx: &mut Cx,
        prefixes: &Prefixes,
        upstream: Upstream,
        lsp: LspIdTlv,
        request: &Params,
        trail: &Trail,
    ) -> Result<LegId, Failure> {
        let from = if let Upstream::Peer { peer, .. } = upstream { Some(peer) } else { None };
        let (exit, route) = Router { lsps: self, cx, prefixes, lsp: lsp.id, request, from }.choose()?;
        check_exit(cx, upstream, exit)?;
        self.check_carrier(exit)?;
        self.legs_made += 1;
        let id = LegId(self.legs_made);
        let mut leg = Leg {
            lsp,
            fec: request.fec.first().copied().unwrap_or(Fec::CrLsp),
            upstream,
            exit,
            request_id: None,
            out_label: None,
            established: false,
            given_route: request.route.clone(),
            route,
            traffic: request.traffic,
            bandwidth: request.traffic.map_or(0, |traffic| from_wire(traffic.committed_rate)),
            priority: request.preemption.unwrap_or_default(),
            pinned: request.pinned == Some(true),
        };
        self.check_riders(&leg)?;
        self.reserve(cx, id, &mut leg)?;
        if let Some(peer) = exit.peer() {
            let Params { hop_count, path_vector, opaque, .. } = trail.params();
            let (route, traffic) = (leg.route.clone(), leg.traffic);
            let params = Params { route, traffic, hop_count, path_vector, opaque, ..request.clone() };
            leg.request_id = cx.core.send(peer, Kind::Request, params);
            if leg.request_id.is_none() {
                cx.te.release(lsp.id.owner(), id.0);
                return Err(failure(
                    Code::BAD_EXPLICIT_ROUTE,
                    format!("the request is too long for {}", peer.lsr),
                ));
            }
            cx.core.start(Timer::Leg(id), if from.is_some() { 2 * ANSWER_TIME } else { ANSWER_TIME });
        }
        self.insert(id, leg);
        Ok(id)
    }

    /// An LSP may not shrink below what it has promised to the LSPs inside it.
    fn check_riders(&self, leg: &Leg) -> Result<(), Failure> {
        let promised = self.promised(leg.lsp.id, leg.lsp.id);
        if leg.bandwidth < promised {
            let reason =
                format!("the LSPs that it carries need {promised} bit/s but it asks for {}", leg.bandwidth);
            return Err(failure(Code::RESOURCE_UNAVAILABLE, reason));
        }
        Ok(())
    }

    /// Books the committed rate or, if that is negotiable, as much of it as there is.
    fn reserve(&self, cx: &mut Cx, id: LegId, leg: &mut Leg) -> Result<(), Failure> {
        let asked = leg.bandwidth;
        let mut outcome = self.book(cx, id, leg);
        if let Err(Refusal::NoBandwidth { available: available @ 1.. }) = outcome
            && let Some(traffic) = &mut leg.traffic
            && traffic.negotiable.allows(Negotiable::COMMITTED_RATE)
        {
            traffic.committed_rate = to_wire_within(available);
            leg.bandwidth = from_wire(traffic.committed_rate);
            outcome = self.book(cx, id, leg);
        }
        outcome.map_err(|refusal| {
            let link = leg
                .exit
                .link()
                .and_then(|link| cx.te.link(link))
                .map(|link| format!("the link to {}", link.neighbor));
            let place = link
                .or(leg.exit.carrier().map(|carrier| format!("LSP {carrier}")))
                .unwrap_or("the link".into());
            let reason = match refusal {
                Refusal::NoBandwidth { available } => {
                    format!("{place} has {available} bit/s free but the LSP needs {asked}")
                }
                Refusal::BelowThreshold(threshold) => {
                    format!(
                        "{place} takes setup priorities up to {threshold} but the request has {}",
                        leg.priority.setup
                    )
                }
                Refusal::LinkDown => format!("{place} is down"),
            };
            failure(Code::RESOURCE_UNAVAILABLE, reason)
        })
    }

    fn book(&self, cx: &mut Cx, id: LegId, leg: &mut Leg) -> Result<(), Refusal> {
        if let Some(carrier) = leg.exit.carrier() {
            let available = self.room_in(carrier, leg.lsp.id);
            return (leg.bandwidth <= available).then_some(()).ok_or(Refusal::NoBandwidth { available });
        }
        let Exit::Link { link, component, .. } = &mut leg.exit else { return Ok(()) };
        let (owner, bandwidth, setup_priority) = (leg.lsp.id.owner(), leg.bandwidth, leg.priority.setup);
        *component = cx.te.component(*link, Some(owner), bandwidth, setup_priority)?;
        cx.te.book(Booking {
            owner,
            id: id.0,
            link: *component,
            bandwidth,
            setup_priority,
            hold_priority: leg.priority.hold,
        })
    }

    /// Riders book nothing on links: they share what their carrier has booked.
    fn room_in(&self, carrier: LspId, rider: LspId) -> u64 {
        // While the carrier changes, either of its bandwidths may be the one that stays.
        let least = self.legs_of(carrier).map(|(_, leg)| leg.bandwidth).min().unwrap_or(0);
        least.saturating_sub(self.promised(carrier, rider))
    }

    fn check_carrier(&self, exit: Exit) -> Result<(), Failure> {
        match exit.carrier().filter(|&carrier| filed(&self.by_carrier, carrier).len() >= limits::RIDERS) {
            Some(full) => Err(failure(
                Code::RESOURCE_UNAVAILABLE,
                format!("LSP {full} already carries {} others", limits::RIDERS),
            )),
            None => Ok(()),
        }
    }

    /// The bandwidth of a carrier's riders, `rider` apart.
    fn promised(&self, carrier: LspId, rider: LspId) -> u64 {
        let (riders, mut shares) = (filed(&self.by_carrier, carrier), BTreeMap::new());
        for leg in riders.iter().filter_map(|id| self.legs.get(id)).filter(|leg| leg.lsp.id != rider) {
            let share = shares.entry(leg.lsp.id).or_default();
            *share = leg.bandwidth.max(*share);
        }
        shares.into_values().fold(0, u64::saturating_add)
    }

    /// Where no request goes on, this node answers by itself.
    pub(super) fn establish_if_last(&mut self, cx: &mut Cx, id: LegId) {
        if let Some(leg) = self.legs.get(&id).filter(|leg| leg.exit.peer().is_none()) {
            let traffic = leg.traffic.filter(|traffic| traffic.negotiable.any());
            self.establish(cx, id, Params { traffic, ..Trail::start(&cx.core.settings).params() });
        }
    }

    pub fn mapped(&mut self, cx: &mut Cx, peer: LdpId, mapping: &Message) {
        let params = &mapping.params;
        let Some(label) = params.label else { return };
        let id = params
            .request_id
            .and_then(|request_id| self.peers.get(&peer)?.downstream.get(&request_id).copied());
        let leg = id
            .and_then(|id| self.legs.get_mut(&id))
            .filter(|leg| params.lsp.is_none_or(|lsp| lsp.id == leg.lsp.id));
        let (id, leg) = match id.zip(leg) {
            Some((_, leg)) if leg.out_label == Some(label) => return,
            Some((id, leg)) if leg.out_label.is_none() => (id, leg),
            // Most likely it crossed this node's Abort.
            _ => {
                cx.core.count("unwanted_mapping");
                let release = Params {
                    fec: params.fec.clone(),
                    label: params.label,
                    lsp: params.lsp,
                    ..Params::default()
                };
                cx.core.send(peer, Kind::Release, release);
                return;
            }
        };
        leg.out_label = Some(label);
        self.peers.entry(peer).or_default().by_out_label.insert((label, id));
        let trail = Trail::of(params);
        if trail.has_looped(&cx.core.settings) {
            return self.fail(
                cx,
                id,
                failure(Code::LOOP_DETECTED, format!("the mapping from {} shows a loop", peer.lsr)),
            );
        }
        if let Some(granted) = params.traffic {
            if !leg.traffic.map_or(granted.is_valid(), |asked| granted.answers(&asked)) {
                let reason =
                    format!("the mapping from {} has traffic parameters that were not asked for", peer.lsr);
                return self.drop_leg(
                    cx,
                    id,
                    failure(Code::TRAFFIC_UNAVAILABLE, reason),
                    Tell::BadMapping,
                    &[],
                );
            }
            leg.traffic = leg.traffic.and(params.traffic);
            leg.bandwidth = leg.bandwidth.min(from_wire(granted.committed_rate));
            shrink_booking(cx, id, leg);
        }
        if let Err(cause) = self.check_riders(&self.legs[&id]) {
            return self.fail(cx, id, cause);
        }
        let upward = Params { traffic: params.traffic, ..trail.extended(&cx.core.settings).params() };
        self.establish(cx, id, upward);
    }

    /// Installs the leg, and only then tells upstream, with the attributes in `upward`.
    fn establish(&mut self, cx: &mut Cx, id: LegId, upward: Params) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.established = true;
        cx.core.timers.cancel(Timer::Leg(id));
        let (lsp, fec, carries) = (leg.lsp, leg.fec, leg.exit.carrier().is_none());
        match leg.upstream {
            Upstream::Head(_) => self.switch_over(cx, lsp.id.local),
            Upstream::Peer { peer, request_id, label } => {
                self.install(cx, id);
                let params = Params {
                    fec: vec![fec],
                    label: Some(label),
                    request_id: Some(request_id),
                    lsp: Some(lsp),
                    ..upward
                };
                if cx.core.send(peer, Kind::Mapping, params).is_none() {
                    self.fail(
                        cx,
                        id,
                        failure(Code::NO_ROUTE, format!("the mapping is too long for {}", peer.lsr)),
                    );
                }
            }
        }
        if carries {
            self.follow(cx, lsp.id);
        }
    }
}

fn check_exit(cx: &Cx, upstream: Upstream, exit: Exit) -> Result<(), Failure> {
    if let (Upstream::Head(to), Exit::Egress) = (upstream, exit) {
        return Err(failure(Code::BAD_EXPLICIT_ROUTE, format!("{to} is this node itself")));
    }
    match exit.peer().filter(|&peer| cx.core.lacks_labels(peer)) {
        Some(peer) => Err(failure(Code::RESOURCE_UNAVAILABLE, format!("{} has no label to spare", peer.lsr))),
        None => Ok(()),
    }
}

/// Gives back what a hop further down negotiated away.
fn shrink_booking(cx: &mut Cx, id: LegId, leg: &Leg) {
    let Some(link) = leg.exit.component() else { return };
    let (setup_priority, hold_priority) = (leg.priority.setup, leg.priority.hold);
    let booking = Booking {
        owner: leg.lsp.id.owner(),
        id: id.0,
        link,
        bandwidth: leg.bandwidth,
        setup_priority,
        hold_priority,
    };
    // Less always fits, unless the link is down, and then the leg is about to go.
    _ = cx.te.book(booking);
}
