//! Joins LDP to the node's links, IP stack and tables.

mod lsps;
mod prefixes;
mod transport;
mod wires;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use config::Config;
use ipnet::IpNet;
use ldp::{ConfigError, LabelOwner, Ldp, LdpId, Output, Subject};
use tables::Full;
use te::{LinkId, Protocol, Te};

use self::lsps::Heads;
use self::transport::Transport;
use self::wires::Wire;
use crate::events::Watched;
use crate::pseudowires::PseudowireId;
use crate::{Error, Event, Node, log_failure};

pub(crate) struct Distribution {
    pub speaker: Ldp,
    pub config: config::Ldp,
    /// The file has a use for LDP. Without one, its ports are closed.
    pub is_in_use: bool,
    /// When it last ran.
    pub now: Duration,
    pub transport: Transport,
    pub heads: Heads,
    pub owners: BTreeMap<u32, LabelOwner>,
    pub wires: BTreeMap<PseudowireId, Wire>,
    /// A circuit, a tunnel or an LSP has changed since the peers were last told.
    pub are_wires_stale: bool,
    /// The next sequence number under each of the peers' mappings that is no longer sent with.
    paused: BTreeMap<u64, u32>,
    addresses: BTreeSet<IpAddr>,
    links: BTreeSet<LinkId>,
    targets: BTreeSet<IpAddr>,
    prefixes: BTreeSet<IpNet>,
}

impl Distribution {
    pub fn new(config: &config::Ldp, seed: [u8; 32]) -> Result<Distribution, Error> {
        let (heads, owners, wires, addresses, links, targets, prefixes) = Default::default();
        Ok(Distribution {
            speaker: Ldp::new(config.settings.clone()).map_err(|error| Error::Usage(error.to_string()))?,
            config: config.clone(),
            is_in_use: false,
            now: Duration::ZERO,
            transport: Transport::new(seed),
            heads,
            owners,
            wires,
            are_wires_stale: false,
            paused: BTreeMap::new(),
            addresses,
            links,
            targets,
            prefixes,
        })
    }

    /// What was dropped or refused, for each reason that has any.
    pub fn drops(&self) -> impl Iterator<Item = (String, u64)> {
        self.speaker.counters().iter().map(|(reason, count)| (format!("ldp_{reason}"), *count))
    }
}

/// Whether it would even without a pseudowire that LDP signals.
pub(crate) fn runs_ldp(config: &Config) -> bool {
    config.ldp.settings.accept_targeted
        || config.ldp.neighbors.values().any(|neighbor| neighbor.target.is_some())
        || config.engineering.links.values().any(|link| link.ldp.is_some())
}

/// For what only a limit of the speaker's can refuse, as the file's reader has checked the rest.
fn log_refusal(outcome: Result<(), ConfigError>) {
    if let Err(error) = outcome {
        tracing::error!("{error}");
    }
}

impl Node {
    /// Lends the speaker what it needs for a call, and acts on the outcome.
    pub(crate) fn with_ldp<T>(
        &mut self,
        now: Duration,
        call: impl FnOnce(&mut Ldp, Duration, &mut Te) -> T,
    ) -> T {
        self.ldp.now = now;
        let result = call(&mut self.ldp.speaker, now, &mut self.engineering.te);
        while let Some(output) = self.ldp.speaker.poll_output() {
            log_failure(self.act_on_ldp(output, now));
        }
        result
    }

    /// Needs everything else in place, and what is no longer wanted not yet retired.
    pub(crate) fn apply_ldp(
        &mut self,
        config: config::Ldp,
        have_paths_changed: bool,
        now: Duration,
    ) -> Result<(), Full> {
        let old = std::mem::replace(&mut self.ldp.config, config.clone());
        let addresses = self.own_addresses();
        self.ldp.addresses.clone_from(&addresses);
        let links = self.engineering.links.by_id.iter();
        let links: BTreeMap<_, _> = links.filter_map(|(id, link)| Some((*id, link.config.ldp?))).collect();
        let old_links = std::mem::replace(&mut self.ldp.links, links.keys().copied().collect());
        let targets = config.neighbors.iter().filter_map(|(address, it)| Some((*address, it.target?)));
        let targets: BTreeMap<_, _> = targets.collect();
        let protected = links.keys().copied().filter(|id| self.ipsec.guards.protects(*id)).collect();
        let guarded = self.ipsec.guards.ldp_addresses();
        self.with_ldp(now, |ldp, now, te| {
            te.set_router_id(config.settings.lsr_id.into());
            log_refusal(ldp.set_settings(now, te, config.settings.clone()));
            log_refusal(ldp.set_addresses(now, te, addresses));
            for address in old.neighbors.keys().chain(config.neighbors.keys()) {
                ldp.set_password(
                    now,
                    te,
                    *address,
                    config.neighbors.get(address).and_then(|it| it.password.clone()),
                );
            }
            ldp.set_protected_links(now, te, protected, guarded);
            // New ways to a peer come before old ones go, so that its session lasts.
            links.iter().for_each(|(id, link)| ldp.set_link(now, te, *id, Some(*link)));
            targets
                .iter()
                .for_each(|(address, it)| log_refusal(ldp.set_target(now, te, *address, Some(*it))));
        });
        self.apply_wires(now)?;
        let old_targets = std::mem::replace(&mut self.ldp.targets, targets.keys().copied().collect());
        self.with_ldp(now, |ldp, now, te| {
            for address in old_targets.into_iter().filter(|address| !targets.contains_key(address)) {
                log_refusal(ldp.set_target(now, te, address, None));
            }
            old_links
                .iter()
                .filter(|id| !links.contains_key(id))
                .for_each(|id| ldp.set_link(now, te, *id, None));
        });
        self.apply_prefixes(now);
        self.apply_cr_lsps(now)?;
        if have_paths_changed {
            self.with_ldp(now, Ldp::reoptimize);
        }
        self.flush_streams(now);
        self.ldp.transport.keep_links(&self.ldp.links);
        Ok(())
    }

    /// Those by which a peer may know this node as a next hop.
    fn own_addresses(&self) -> BTreeSet<IpAddr> {
        let ports = self.ports.by_id.values().filter(|port| !port.config.is_vpn);
        let addresses = ports.flat_map(|port| &port.config.addresses).map(IpNet::addr);
        let others = self
            .identity
            .router_id
            .map(IpAddr::V4)
            .into_iter()
            .chain(self.engineering.links.local_addresses());
        addresses.chain(others).filter(|_| self.ldp.is_in_use).collect()
    }

    /// Takes the packets that have arrived, runs the timers, and sends what there is to send.
    pub(crate) fn run_ldp(&mut self, now: Duration) {
        let is_due = self.ldp.speaker.deadline().is_some_and(|deadline| deadline <= now);
        if is_due || self.engineering.te.has_events(Protocol::Ldp) {
            self.with_ldp(now, Ldp::tick);
        }
        self.ldp.now = now;
        self.receive_ldp_packets(now);
        // A peer's status may have a link dropped or restored.
        self.follow_links(now);
        while std::mem::take(&mut self.ldp.are_wires_stale) {
            self.describe_wires(now);
        }
        self.withdraw_lost_macs(now);
        // A Hello goes before the connection that follows from it.
        self.drain_host(now);
        self.flush_streams(now);
    }

    pub(crate) fn ldp_deadline(&self) -> Option<Duration> {
        // LDP may have preempted one of RSVP's LSPs.
        let has_events = self.engineering.te.has_events(Protocol::Rsvp).then_some(self.ldp.now);
        [self.ldp.speaker.deadline(), self.ldp.transport.deadline(), has_events].into_iter().flatten().min()
    }

    /// Whether there is a peer with this LSR ID.
    pub(crate) fn clear_ldp_peer(&mut self, name: &str, now: Duration) -> bool {
        let Ok(lsr) = name.parse::<Ipv4Addr>() else { return false };
        let peers: Vec<LdpId> =
            self.ldp.speaker.peers().map(|peer| peer.id).filter(|id| id.lsr == lsr).collect();
        peers.iter().for_each(|peer| _ = self.with_ldp(now, |ldp, now, te| ldp.clear_peer(now, te, *peer)));
        !peers.is_empty()
    }

    fn act_on_ldp(&mut self, output: Output, now: Duration) -> Result<(), Full> {
        match output {
            Output::Hello(hello) => self.send_hello(hello),
            Output::Connect { connection, local, remote, security } => {
                self.ldp.transport.secure(remote, security);
                self.open_stream(connection, local, remote, now);
            }
            Output::Secure { remote, security } => self.ldp.transport.secure(remote, security),
            Output::Close { connection, farewell } => self.ldp.transport.close(connection, &farewell, now),
            Output::InstallLabel { label, owner } => {
                self.ldp.owners.insert(label.label, owner);
                let far_end = if let LabelOwner::Lsp(lsp) = owner { Some(lsp.ingress.into()) } else { None };
                self.install_label(Protocol::Ldp, label, far_end)?;
            }
            Output::RemoveLabel(label) => {
                self.ldp.owners.remove(&label);
                self.remove_label(label);
            }
            Output::Prefix { prefix, next_hop } => self.label_route(prefix, next_hop),
            Output::PseudowireReceive { id, receive } => self.set_wire_receive(id, receive)?,
            Output::PseudowireSend { id, send } => self.set_wire_send(id, send)?,
            Output::PseudowireRemote { id, remote } => self.set_wire_remote(id, remote)?,
            Output::ForgetMacs { id, macs } => self.forget_macs(id, &macs),
            Output::Lsp { id, ingress } => {
                self.ldp.heads.lsp(id).map_or(Ok(()), |lsp| self.set_lsp_ingress(lsp, ingress))?;
            }
            Output::Up(subject) => self.report_ldp(subject, None),
            Output::Down { subject, reason } => self.report_ldp(subject, Some(reason)),
            Output::LspChanged { id, refusal } => {
                let outcome =
                    refusal.map_or("a change was made".into(), |why| format!("a change was refused: {why}"));
                self.events.report(Event::changed("lsp", self.cr_lsp_name(id), outcome));
            }
        }
        Ok(())
    }

    fn report_ldp(&mut self, subject: Subject, fault: Option<String>) {
        match subject {
            Subject::Peer(peer) => self.events.report(Event::new("peer", peer.lsr, fault).with("LDP")),
            Subject::Lsp(id) => {
                if let Some(lsp) = self.ldp.heads.lsp(id) {
                    self.report_lsp(lsp, fault, None);
                }
            }
            Subject::Pseudowire(id) => self.events.touch(Watched::Pseudowire(id)),
        }
    }
}
