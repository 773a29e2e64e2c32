//! Joins RSVP-TE to the node's links and tables.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use config::Lsp;
use forward::Resume;
use host::Refusal;
use rsvp::{Context, Datagram, Key, LspSpec, Output, Received, Rsvp};
use tables::{Door, Full};
use te::{Ingress, LinkId, Protocol};
use wire::{Mac, ip};

use crate::engineering::LspId;
use crate::events::Watched;
use crate::{Event, MAX_OUTBOX, Node, log_failure};

/// How soon to look again when the workers have yet to take what was sent.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(1);
/// Nothing answers a goodbye. This is ample for the workers to send it.
const GOODBYE: Duration = Duration::from_millis(50);

/// A bidirectional LSP that ends here: its ingress, and its name there.
type Caller = (IpAddr, String);

pub(crate) struct RsvpTe {
    pub speaker: Rsvp,
    pub routed_key: Option<Key>,
    /// Messages that wait for the neighbours that came before them to be known.
    arrived: Vec<(Option<Door>, Option<Mac>, Vec<u8>)>,
    links: BTreeSet<LinkId>,
    lsps: BTreeSet<LspId>,
    /// The way back along each, whether or not the configuration names it yet.
    return_paths: BTreeMap<Caller, Ingress>,
    named_returns: BTreeMap<Caller, LspId>,
    /// When to take more of the speaker's output.
    resume_at: Option<Duration>,
    /// When the goodbye will have left.
    leaves_at: Option<Duration>,
}

impl RsvpTe {
    pub fn new(seed: u64, started: Duration) -> RsvpTe {
        let (routed_key, arrived, links, lsps, return_paths, named_returns, resume_at, leaves_at) =
            Default::default();
        RsvpTe {
            speaker: Rsvp::new(seed, started),
            routed_key,
            arrived,
            links,
            lsps,
            return_paths,
            named_returns,
            resume_at,
            leaves_at,
        }
    }

    /// For the next [`Node::run_rsvp`].
    pub fn accept(&mut self, door: Option<Door>, sender: Option<Mac>, packet: &[u8]) {
        self.arrived.push((door, sender, packet.to_vec()));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.resume_at.or([self.speaker.deadline(), self.leaves_at].into_iter().flatten().min())
    }

    pub fn has_left(&self) -> bool {
        self.leaves_at.is_none()
    }

    /// The messages dropped, for each reason that has any.
    pub fn drops(&self) -> impl Iterator<Item = (String, u64)> {
        let counts = self.speaker.drops().filter(|(_, count)| *count > 0);
        counts.map(|(reason, count)| (format!("rsvp_{}", reason.name()), count))
    }
}

impl Node {
    /// Lends the speaker what it needs for a call, and acts on the outcome.
    pub(crate) fn with_rsvp<T>(
        &mut self,
        now: Duration,
        call: impl FnOnce(&mut Rsvp, &mut Context) -> T,
    ) -> T {
        let (links, routing) = (&self.engineering.links, &self.routing);
        let ip_route = &|address| links.towards(routing, address);
        let result =
            call(&mut self.rsvp.speaker, &mut Context { te: &mut self.engineering.te, now, ip_route });
        self.drain_rsvp(now);
        result
    }

    /// Needs the links and LSPs in place, and those that are no longer wanted not yet retired.
    pub(crate) fn apply_rsvp(&mut self, routed_key: Option<Key>, now: Duration) -> Result<(), Full> {
        let links = self.engineering.links.by_id.iter();
        let links: BTreeMap<_, _> =
            links.filter_map(|(id, link)| Some((*id, link.config.rsvp.clone()?))).collect();
        let (mut specs, mut named_returns) = (Vec::new(), BTreeMap::new());
        for (id, lsp) in &self.engineering.lsps.by_id {
            match &lsp.config {
                Lsp::Rsvp(spec) => specs.push((*id, LspSpec { bandwidth: lsp.bandwidth(), ..spec.clone() })),
                Lsp::CrLdp(_) => {}
                Lsp::Return { ingress, name } => _ = named_returns.insert((*ingress, name.clone()), *id),
            }
        }
        let old_links = std::mem::replace(&mut self.rsvp.links, links.keys().copied().collect());
        let old_lsps = std::mem::replace(&mut self.rsvp.lsps, specs.iter().map(|(id, _)| *id).collect());
        let gone_lsps = &old_lsps - &self.rsvp.lsps;
        let ports = self.ports.by_id.values().filter(|port| !port.config.is_vpn);
        let addresses = ports.flat_map(|port| &port.config.addresses).map(|net| net.addr()).collect();
        let router_id = self.identity.router_id;
        self.rsvp.routed_key.clone_from(&routed_key);
        self.with_rsvp(now, |rsvp, cx| {
            rsvp.set_local_addresses(addresses);
            rsvp.set_routed_key(routed_key);
            gone_lsps.iter().for_each(|id| rsvp.remove_lsp(cx, rsvp::LspId(*id)));
            old_links.iter().filter(|id| !links.contains_key(id)).for_each(|id| rsvp.remove_link(cx, *id));
            router_id.into_iter().for_each(|router_id| rsvp.set_router_id(cx, router_id.into()));
            links.into_iter().for_each(|(id, options)| rsvp.set_link(cx, id, options));
            for (id, spec) in specs {
                if let Err(error) = rsvp.set_lsp(cx, rsvp::LspId(id), spec) {
                    tracing::error!("an LSP was refused: {error}");
                }
            }
        });
        let old_returns = std::mem::replace(&mut self.rsvp.named_returns, named_returns.clone());
        for id in old_returns.values().filter(|id| self.rsvp.lsps.contains(id)).copied().collect::<Vec<_>>() {
            self.set_lsp_ingress(id, None)?;
        }
        let mut named = named_returns.into_iter();
        named.try_for_each(|(caller, id)| {
            self.set_lsp_ingress(id, self.rsvp.return_paths.get(&caller).cloned())
        })
    }

    /// Has the speaker follow automatic bandwidth.
    pub(crate) fn signal_rsvp_lsp(&mut self, id: LspId, now: Duration) {
        let Some(lsp) = self.engineering.lsps.by_id.get(&id) else { return };
        let Lsp::Rsvp(spec) = &lsp.config else { return };
        let spec = LspSpec { bandwidth: lsp.bandwidth(), ..spec.clone() };
        if let Err(error) = self.with_rsvp(now, |rsvp, cx| rsvp.set_lsp(cx, rsvp::LspId(id), spec)) {
            tracing::error!("an LSP was not resized: {error}");
        }
    }

    fn receive_rsvp(
        &mut self,
        door: Option<Door>,
        sender: Option<Mac>,
        packet: &[u8],
        now: Duration,
    ) -> Result<(), Refusal> {
        let header = ip::Header::parse(packet, packet.len()).map_err(|_| Refusal::Malformed)?;
        let payload = header.payload(packet).map_err(|_| Refusal::Malformed)?;

        let received = Received {
            link: door.and_then(|door| self.link_at(door, header.source, sender)),
            source: header.source,
            destination: header.destination,
            ttl: header.ttl,
            router_alert: ip::has_router_alert(packet),
            bytes: packet.get(payload.at..header.len).ok_or(Refusal::Truncated)?,
        };
        self.with_rsvp(now, |rsvp, cx| rsvp.receive(cx, received));
        Ok(())
    }

    pub(crate) fn run_rsvp(&mut self, now: Duration) {
        self.drain_rsvp(now);
        for (door, sender, packet) in std::mem::take(&mut self.rsvp.arrived) {
            // Unless they are refused, answers to a flood would pile up without limit.
            if self.rsvp.resume_at.is_some() {
                self.count_refusal("outbox_full");
            } else if let Err(refusal) = self.receive_rsvp(door, sender, &packet, now) {
                self.count_refusal(refusal.name());
            }
        }
        let is_due = self.rsvp.speaker.deadline().is_some_and(|deadline| deadline <= now);
        if is_due && self.rsvp.resume_at.is_none() || self.engineering.te.has_events(Protocol::Rsvp) {
            self.with_rsvp(now, Rsvp::on_timer);
        }
        if let Some(leaves_at) = self.rsvp.leaves_at {
            let is_sending = self.rsvp.resume_at.is_some() || !self.outbox.is_empty();
            self.rsvp.leaves_at =
                if is_sending { Some(now + GOODBYE) } else { (now < leaves_at).then_some(leaves_at) };
        }
    }

    pub(crate) fn shut_down_rsvp(&mut self, now: Duration) {
        self.rsvp.leaves_at = (!self.rsvp.links.is_empty()).then_some(now + GOODBYE);
        self.with_rsvp(now, Rsvp::shutdown);
    }

    /// Why an LSP has no way in.
    pub(crate) fn rsvp_fault(&self, id: LspId, config: &Lsp) -> String {
        match config {
            Lsp::Return { ingress, name } => {
                format!("{ingress} has set up no bidirectional LSP named {name} to this node")
            }
            Lsp::CrLdp(_) => self
                .cr_lsp(id)
                .and_then(|lsp| lsp.reason)
                .unwrap_or_else(|| "it is not being signalled".into()),
            Lsp::Rsvp(_) => {
                let reason = self.rsvp.speaker.lsp(rsvp::LspId(id)).and_then(|lsp| lsp.reason);
                reason.unwrap_or_else(|| "it is not being signalled".into())
            }
        }
    }

    /// The output must be taken in order, so all of it waits while the outbox is short of room.
    fn drain_rsvp(&mut self, now: Duration) {
        self.rsvp.resume_at = None;
        while self.outbox.len() < MAX_OUTBOX * 3 / 4 {
            let Some(output) = self.rsvp.speaker.poll_output() else { return };
            log_failure(self.act_on_rsvp(output));
        }
        self.rsvp.resume_at = Some(now + BACKLOG_INTERVAL);
    }

    fn act_on_rsvp(&mut self, output: Output) -> Result<(), Full> {
        let name = |lsp: rsvp::LspId| self.engineering.lsps.by_id.get(&lsp.0).map_or("", |lsp| &lsp.name);
        match output {
            Output::Send(datagram) => self.send_rsvp(&datagram),
            Output::Install(entry) => {
                let far_end = self.rsvp.speaker.label_source(entry.label).map(|(_, far_end)| far_end);
                self.install_label(Protocol::Rsvp, entry, far_end)?;
            }
            Output::Remove(label) => self.remove_label(label),
            Output::Forwarding { lsp, forwarding } => self.set_lsp_ingress(lsp.0, forwarding)?,
            Output::ReturnPath { name, ingress, forwarding } => {
                self.set_return_path((ingress, name), forwarding)?
            }
            Output::LspUp { lsp, bandwidth } => {
                self.report_lsp(lsp.0, None, Some(format!("at {}", config::spell_bandwidth(bandwidth))));
            }
            Output::LspFailed { lsp, still_up: true, reason } => {
                self.events.report(Event::changed(
                    "lsp",
                    name(lsp),
                    format_args!("a change was refused: {reason}"),
                ));
            }
            Output::LspFailed { lsp, reason, .. } => self.report_lsp(lsp.0, Some(reason.to_string()), None),
            Output::Neighbor { link, up } => {
                let fault = (!up).then(|| "the neighbour no longer answers RSVP Hellos".into());
                let name = self.engineering.links.name(link).unwrap_or_default();
                self.events.report(Event::new("peer", name, fault).with("RSVP"));
                self.events.touch(Watched::Link(link));
            }
        }
        Ok(())
    }

    fn set_return_path(&mut self, caller: Caller, forwarding: Option<Ingress>) -> Result<(), Full> {
        let named = self.rsvp.named_returns.get(&caller).copied();
        match &forwarding {
            Some(ingress) => self.rsvp.return_paths.insert(caller, ingress.clone()),
            None => self.rsvp.return_paths.remove(&caller),
        };
        named.map_or(Ok(()), |id| self.set_lsp_ingress(id, forwarding))
    }

    fn send_rsvp(&mut self, datagram: &Datagram) {
        let Datagram { link, source, destination, ttl, router_alert, ref bytes } = *datagram;
        match self.host.rsvp_packet([source, destination], ttl, router_alert, bytes) {
            Ok(packet) => self.send(link.map_or(Resume::route(true), |link| Resume::on_link(link.0)), packet),
            Err(refusal) => self.count_refusal(refusal.name()),
        }
    }
}
