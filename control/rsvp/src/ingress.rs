//! The LSPs that start here: setting up, changing make-before-break (RFC 3209 section 4.6.4), and retrying.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use rand::Rng;
use te::{Affinity, Ingress, Space, Te};

use crate::codec::{
    Attribute, Code, Kind, Label, LabelRequest, Message, Sender, Session, Subobject, TokenBucket,
};
use crate::errors::Fault;
use crate::state::{Head, Side, StateId, StateKey};
use crate::timers::Timer;
use crate::{Context, LspError, LspId, LspSpec, MAX_LSPS, Output, PathHop, Role, Rsvp, SpecError, Uni, sync};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
const SETUP_TIMEOUT: Duration = Duration::from_secs(20);
/// Setups are spaced this far apart, in bursts, so that thousands do not overflow the next hop's queue.
const SETUP_SPACING: Duration = Duration::from_micros(100);
const SETUP_BURST: u32 = 32;
const TUNNEL_IDS: u16 = 0x8000;

pub(crate) struct Tunnel {
    pub spec: LspSpec,
    number: u16,
    /// The state that carries the traffic, and the one that is being set up.
    pub active: Option<StateId>,
    pub pending: Option<StateId>,
    /// The active state was signalled for an earlier spec.
    pub outdated: bool,
    failures: u32,
    pub last_error: Option<LspError>,
    pub forwarding: Option<Ingress>,
}

pub(crate) struct Tunnels {
    pub by_id: BTreeMap<LspId, Tunnel>,
    /// Those that are backing off.
    waiting: BTreeSet<LspId>,
    numbers: BTreeSet<u16>,
    /// Unique in the node, since freeRtr tells LSPs apart by sender and LSP ID alone.
    lsp_ids: BTreeSet<u16>,
    last_lsp_id: u16,
    next_setup: Duration,
}

impl Tunnels {
    pub fn new(last_lsp_id: u16) -> Self {
        let (by_id, waiting, numbers, lsp_ids) = Default::default();
        Self { by_id, waiting, numbers, lsp_ids, last_lsp_id, next_setup: Duration::ZERO }
    }

    pub fn new_sender(&mut self, address: IpAddr) -> Option<Sender> {
        let mut ids = (1..=u16::MAX).map(|step| self.last_lsp_id.wrapping_add(step));
        self.last_lsp_id = ids.find(|&id| id != 0 && self.lsp_ids.insert(id))?;
        Some(Sender { address, lsp: self.last_lsp_id })
    }

    pub fn free_sender(&mut self, sender: Sender) {
        self.lsp_ids.remove(&sender.lsp);
    }

    /// Follows from the caller's ID where it can, so that after a restart an LSP shares with what is left of it.
    fn new_number(&mut self, lsp: LspId) -> Option<u16> {
        let mut numbers = (0..TUNNEL_IDS).map(|step| (lsp.0 as u16).wrapping_add(step) % TUNNEL_IDS);
        numbers.find(|&number| self.numbers.insert(number))
    }
}

/// What every Path that starts here has. The recorded route and the upstream label are filled in on the way out.
pub(crate) fn first_path(session: Session, sender: Sender, bandwidth: u64, bidirectional: bool) -> Message {
    Message {
        session: Some(session),
        sender: Some(sender),
        tspec: Some(TokenBucket::new(bandwidth, 0)),
        record_route: Some(Vec::new()),
        upstream_label: bidirectional.then_some(Label { value: te::IMPLICIT_NULL, generalized: true }),
        ..Message::new(Kind::Path)
    }
}

fn path_for(spec: &LspSpec, session: Session, sender: Sender, across_uni: bool) -> Message {
    let generalized =
        across_uni || spec.bidirectional || spec.path.iter().any(|hop| !matches!(hop, PathHop::Node(_)));
    let label =
        |value, upstream| Subobject::Label { label: Label { value, generalized }, upstream, flags: 0 };
    let subobject = |hop: &PathHop| match *hop {
        PathHop::Node(waypoint) => waypoint.into(),
        PathHop::Label(value) => label(value, false),
        PathHop::UpstreamLabel(value) => label(value, true),
    };
    let payload = if spec.to.is_ipv4() { LabelRequest::IPV4 } else { LabelRequest::IPV6 };
    Message {
        explicit_route: Some(spec.path.iter().map(subobject).collect()),
        label_request: Some(if generalized {
            LabelRequest::packets(payload)
        } else {
            LabelRequest::Plain { payload }
        }),
        attribute: Some(Attribute {
            affinity: Some(spec.affinity).filter(|affinity| *affinity != Affinity::default()),
            setup_priority: spec.setup_priority,
            hold_priority: spec.hold_priority,
            flags: Attribute::SHARED_EXPLICIT | if generalized { Attribute::RECORD_LABELS } else { 0 },
            name: spec.name.clone().into_bytes(),
        }),
        notify: spec.notify.then_some(sender.address),
        ..first_path(session, sender, spec.bandwidth, spec.bidirectional)
    }
}

impl Rsvp {
    /// Adds an LSP, or changes it make-before-break. Signalling starts at the next [`Rsvp::on_timer`], so the
    /// order of a reload's calls does not matter. A newer change replaces one that is still under way.
    pub fn set_lsp(&mut self, cx: &mut Context, lsp: LspId, spec: LspSpec) -> Result<(), SpecError> {
        spec.check()?;
        let Some(tunnel) = self.tunnels.by_id.get_mut(&lsp) else {
            let number = (self.tunnels.by_id.len() < MAX_LSPS).then(|| self.tunnels.new_number(lsp));
            let number = number.flatten().ok_or(SpecError::TooManyLsps)?;
            let tunnel = Tunnel {
                spec,
                number,
                active: None,
                pending: None,
                outdated: false,
                failures: 0,
                last_error: None,
                forwarding: None,
            };
            self.tunnels.by_id.insert(lsp, tunnel);
            self.schedule_attempt(cx, lsp);
            return Ok(());
        };
        let old = std::mem::replace(&mut tunnel.spec, spec);
        if (LspSpec { police: tunnel.spec.police, ..old }) != tunnel.spec {
            (tunnel.outdated, tunnel.failures, tunnel.last_error) = (true, 0, None);
            tunnel.pending.take().into_iter().for_each(|pending| self.tear_down(cx, pending));
            self.schedule_attempt(cx, lsp);
        }
        self.sync_forwarding(cx.te, lsp);
        self.settle(cx);
        Ok(())
    }

    pub fn remove_lsp(&mut self, cx: &mut Context, lsp: LspId) {
        self.stop(cx, lsp);
        if let Some(tunnel) = self.tunnels.by_id.remove(&lsp) {
            self.tunnels.numbers.remove(&tunnel.number);
            self.tunnels.waiting.remove(&lsp);
            self.timers.cancel(Timer::Attempt(lsp));
        }
        self.settle(cx);
    }

    /// Restarts the LSPs of this name, and returns whether there were any. An ingress tears down and sets up
    /// again, an egress asks the ingress to delete (RFC 3473 section 7.2.1), and a transit node drops the LSP.
    pub fn clear(&mut self, cx: &mut Context, name: &str) -> bool {
        let own: Vec<_> = self
            .tunnels
            .by_id
            .iter()
            .filter(|(_, tunnel)| tunnel.spec.name == name)
            .map(|(lsp, _)| *lsp)
            .collect();
        let others = self.states.iter().filter(|(_, state)| !matches!(state.head, Some(Head::Tunnel(_))));
        let others: Vec<_> =
            others.filter(|(_, state)| state.display_name() == name).map(|(id, _)| id).collect();
        for &lsp in &own {
            self.stop(cx, lsp);
            self.schedule_attempt(cx, lsp);
        }
        for &id in &others {
            match self.states.get(id) {
                Some(state) if state.role() == Role::Egress && state.path.is_generalized() => {
                    self.announce_deletion(cx, id)
                }
                _ => self.fail(cx, id, &Fault::new(Code::POLICY)),
            }
        }
        self.settle(cx);
        !(own.is_empty() && others.is_empty())
    }

    fn stop(&mut self, cx: &mut Context, lsp: LspId) {
        let Some(tunnel) = self.tunnels.by_id.get_mut(&lsp) else { return };
        (tunnel.failures, tunnel.last_error) = (0, None);
        let states = [tunnel.active.take(), tunnel.pending.take()];
        self.sync_forwarding(cx.te, lsp);
        states.into_iter().flatten().for_each(|id| self.retire(cx, id));
    }

    fn schedule_attempt(&mut self, cx: &Context, lsp: LspId) {
        let burst = SETUP_SPACING * SETUP_BURST;
        let slot = self.tunnels.next_setup.max(cx.now);
        self.tunnels.next_setup = slot + SETUP_SPACING;
        self.tunnels.waiting.remove(&lsp);
        self.timers.set(
            Timer::Attempt(lsp),
            cx.now + burst * ((slot - cx.now).as_micros() / burst.as_micros()) as u32,
        );
    }

    /// Something has changed for the better, so the LSPs that are backing off need not wait.
    pub(crate) fn retry_now(&mut self, cx: &Context) {
        for lsp in std::mem::take(&mut self.tunnels.waiting) {
            self.schedule_attempt(cx, lsp);
        }
    }

    /// Starts a setup, or gives up the one that has had its time.
    pub(crate) fn attempt(&mut self, cx: &mut Context, lsp: LspId) {
        self.tunnels.waiting.remove(&lsp);
        let Some(tunnel) = self.tunnels.by_id.get(&lsp) else { return };
        if let Some(pending) = tunnel.pending {
            return self.fail(cx, pending, &Fault::new(Code::NO_ROUTE).because("its Path was not answered"));
        }
        match self.start(cx, lsp) {
            Ok(id) => {
                self.tunnels.by_id.entry(lsp).and_modify(|tunnel| tunnel.pending = Some(id));
                self.timers.set(Timer::Attempt(lsp), cx.now + SETUP_TIMEOUT);
            }
            Err(fault) => self.back_off(cx, lsp, fault.describe(), false),
        }
    }

    fn start(&mut self, cx: &mut Context, lsp: LspId) -> Result<StateId, Fault> {
        let Tunnel { spec, number, .. } = &self.tunnels.by_id[&lsp];
        let (spec, tunnel) = (spec.clone(), *number);
        let from = spec.from.or_else(|| self.address_like(cx.te, spec.to));
        let from = from.filter(|&from| self.is_local(cx.te, Space::PROVIDER, &from.into()));
        let from =
            from.ok_or(Fault::new(Code::NO_ROUTE).because("this node has no address to send it from"))?;
        let session = Session { to: spec.to, tunnel, extended: from };
        let sender = self.tunnels.new_sender(from).ok_or(Code::TOO_MUCH_STATE)?;
        let key = StateKey { space: Space::PROVIDER, session, sender };
        let (id, mut state) = self.states.draft(key, path_for(&spec, session, sender, false));
        state.head = Some(Head::Tunnel(lsp));
        let admitted = if state.path.bandwidth().is_some() {
            self.admit(cx, id, state)
        } else {
            Err(Code::BAD_TSPEC.into())
        };
        admitted.inspect_err(|_| self.tunnels.free_sender(sender))?;
        let uni = self.states[id].peer(Side::Downstream).and_then(|peer| self.options(peer)?.uni);
        if uni == Some(Uni::Client) {
            self.states[id].path = path_for(&spec, session, sender, true);
        }
        Ok(id)
    }

    fn back_off(&mut self, cx: &Context, lsp: LspId, why: LspError, went_down: bool) {
        let Some(tunnel) = self.tunnels.by_id.get_mut(&lsp) else { return };
        if went_down || tunnel.failures == 0 || tunnel.last_error.as_ref() != Some(&why) {
            self.outputs.push_back(Output::LspFailed {
                lsp,
                still_up: tunnel.active.is_some(),
                reason: why.to_string(),
            });
        }
        tunnel.last_error = Some(why);
        if tunnel.pending.is_none() {
            let delay = (FIRST_BACKOFF * (1 << tunnel.failures.min(8))).min(LONGEST_BACKOFF);
            tunnel.failures = tunnel.failures.saturating_add(1);
            self.tunnels.waiting.insert(lsp);
            self.timers.set(Timer::Attempt(lsp), cx.now + self.rng.random_range(delay / 2..=delay));
        }
    }

    /// Takes a state that is about to go out of its tunnel. One that was retired before is no loss.
    pub(crate) fn on_instance_failed(&mut self, cx: &Context, lsp: LspId, id: StateId, why: LspError) {
        let Some(tunnel) = self.tunnels.by_id.get_mut(&lsp) else { return };
        let was_active = tunnel.active.take_if(|active| *active == id).is_some();
        if was_active || tunnel.pending.take_if(|pending| *pending == id).is_some() {
            self.sync_forwarding(cx.te, lsp);
            self.back_off(cx, lsp, why, was_active);
        }
    }

    pub(crate) fn sync_tunnel(&mut self, cx: &mut Context, lsp: LspId, id: StateId) {
        let state = &self.states[id];
        let Some(tunnel) = self.tunnels.by_id.get_mut(&lsp) else { return };
        if tunnel.pending != Some(id) || state.reservation.is_none() {
            return self.sync_forwarding(cx.te, lsp);
        }
        let old = std::mem::replace(&mut tunnel.active, tunnel.pending.take());
        (tunnel.outdated, tunnel.failures) = (false, 0);
        self.timers.cancel(Timer::Attempt(lsp));
        let bandwidth = state.bandwidth();
        self.sync_forwarding(cx.te, lsp);
        self.outputs.push_back(Output::LspUp { lsp, bandwidth });
        old.into_iter().for_each(|old| self.retire(cx, old));
    }

    fn sync_forwarding(&mut self, te: &Te, lsp: LspId) {
        let Some(tunnel) = self.tunnels.by_id.get(&lsp) else { return };
        let forwarding = tunnel.active.and_then(|id| {
            let state = self.states.get(id)?;
            let (next_hop, mtu) = self.way_to(te, state, Side::Downstream)?;
            let policer = tunnel.spec.police.then(|| sync::policer(state.bandwidth()));
            Some(Ingress { next_hop, mtu, policer, return_label: state.downstream.as_ref()?.label })
        });
        if forwarding != tunnel.forwarding {
            self.outputs.push_back(Output::Forwarding { lsp, forwarding: forwarding.clone() });
            self.tunnels.by_id.entry(lsp).and_modify(|tunnel| tunnel.forwarding = forwarding);
        }
    }
}
