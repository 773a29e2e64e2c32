//! Tunnels: the header, MTU and way out that each has at this moment.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use config::{Dscp, Encap, Fragment, Ttl};
use host::{PathMtu, Report};
use tables::{
    Door, Full, Head, LinkRules, Meter, Outer, Path, Sequencing, Tail, TunnelProtocol, TunnelState, Way,
    tunnel_counter,
};
use wire::bytes::{be16, be32};
use wire::mpls::Stack;
use wire::rewrite::{Carrier, Envelope, Rewrite};
use wire::{gre, ip};

use crate::events::{Event, Watched};
use crate::reload::renew;
use crate::routing::{Exit, Hop, Target, choose};
use crate::walk::Walk;
use crate::{Node, log_failure};

/// That of the tunnel's way.
pub(crate) type TunnelId = u32;

/// One of the configuration's, or a branch of one for a connection whose addresses or ports differ.
pub(crate) struct Tunnel {
    pub name: String,
    pub config: config::Tunnel,
    pub way: Arc<Way>,
    /// A branch has none, and counts in its tunnel's.
    pub meter: Option<Meter<{ tunnel_counter::COUNT }>>,
    /// The tunnel that this is a branch of, or else its own ID.
    pub trunk: TunnelId,
    pub state: TunnelState,
    pub discovered: PathMtu,
    pub underlay: Option<Underlay>,
    pub local: Option<IpAddr>,
    /// Why it cannot send.
    pub fault: Option<String>,
}

/// The route to the far end.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Underlay {
    pub hop: Hop,
    pub labels: Stack,
    /// The port's, less the labels.
    pub link_mtu: u16,
    /// The route has other paths, so any neighbour that comes or goes may change the choice.
    pub is_one_of_many: bool,
}

#[derive(Default)]
pub(crate) struct Tunnels {
    pub by_id: BTreeMap<TunnelId, Tunnel>,
    /// Without the branches.
    ids: BTreeMap<String, TunnelId>,
    /// Those with a new local address, route or fault, of which signalling has yet to hear.
    pub moved: BTreeSet<TunnelId>,
    /// No discovered path MTU ages out before this.
    next_expiry: Option<Duration>,
}

impl Tunnels {
    pub fn named(&self, name: &str) -> Option<&Tunnel> {
        self.by_id.get(self.ids.get(name)?)
    }

    /// The section that a tunnel comes from. A branch's own copy lags behind it during a reload.
    pub fn settings<'a>(&'a self, tunnel: &'a Tunnel) -> &'a config::Tunnel {
        &self.by_id.get(&tunnel.trunk).unwrap_or(tunnel).config
    }

    /// Why what rides on this tunnel is down, if it is.
    pub fn fault_of(&self, name: &str) -> Option<String> {
        self.named(name)?.riders_fault()
    }

    pub fn in_order(&self) -> impl Iterator<Item = &Tunnel> {
        self.ids.values().filter_map(|id| self.by_id.get(id))
    }

    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        self.by_id.values().filter_map(|tunnel| Some(tunnel.underlay?.hop))
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.next_expiry
    }
}

impl Tunnel {
    fn new(
        name: String,
        config: config::Tunnel,
        way: Arc<Way>,
        state: TunnelState,
        trunk: TunnelId,
    ) -> Tunnel {
        let (discovered, fault) = (PathMtu::default(), Some(String::new()));
        Tunnel {
            name,
            config,
            way,
            meter: None,
            trunk,
            state,
            discovered,
            underlay: None,
            local: None,
            fault,
        }
    }

    pub fn branch(&self, way: Arc<Way>, config: config::Tunnel) -> Tunnel {
        let state = TunnelState { way: way.id, ..self.state.clone() };
        Tunnel::new(self.name.clone(), config, way, state, self.trunk)
    }

    pub fn is_branch(&self) -> bool {
        self.trunk != self.way.id
    }

    pub fn reconfigure(&mut self, config: config::Tunnel) {
        if config.remote != self.config.remote || !config.path_mtu_discovery {
            self.discovered = PathMtu::default();
        }
        self.state.sequence.reset_after = config.sequence_reset;
        renew(&mut self.config, config);
    }

    pub fn riders_fault(&self) -> Option<String> {
        self.fault.as_ref().map(|fault| format!("tunnel {} is down: {fault}", self.name))
    }

    /// Of an L2TP tunnel, up to the cookie. Over UDP a word of flags comes before the session ID.
    pub fn l2tp_header(&self) -> u16 {
        if self.config.encap.is_udp() { 8 } else { 4 }
    }

    pub fn path_mtu(&self) -> Option<u16> {
        Some(self.discovered.current(self.underlay?.link_mtu))
    }

    fn carrier(&self) -> Carrier {
        let config::Tunnel { local_port: source_port, remote_port: destination_port, gre, .. } = self.config;
        match self.config.encap {
            Encap::L2tpIp => Carrier::L2tpIp,
            Encap::L2tpUdp => Carrier::L2tpUdp { source_port, destination_port },
            Encap::MplsIp => Carrier::MplsIp,
            Encap::MplsGre => {
                Carrier::MplsGre { key: gre.key, checksum: gre.checksum, sequence: gre.sequence }
            }
            Encap::MplsUdp => Carrier::MplsUdp { source_port, destination_port },
        }
    }

    fn tail(&self, link: LinkRules) -> Option<Tail> {
        let config = &self.config;
        let detail = if config.encap.is_udp() { Some(config.local_port.into()) } else { config.gre.key };
        // A DSCP that the map lacks goes by its class selector bits.
        let class = |dscp: usize| {
            config.dscp_map.iter().position(|mapped| usize::from(*mapped) == dscp).unwrap_or(dscp >> 3)
        };
        Some(Tail {
            outer: Outer::between(config.remote.address()?, self.local.filter(|_| self.has_its_keys())?)
                .carrying(self.carrier().protocol(), detail),
            protocol: if config.encap.is_l2tp() { TunnelProtocol::L2tp } else { TunnelProtocol::Mpls },
            copy_ttl: config.ttl == Ttl::Copy,
            link,
            class_of_dscp: config
                .dscp_to_class
                .then(|| Box::new(std::array::from_fn(|dscp| class(dscp) as u8))),
            state: self.state.clone(),
        })
    }

    /// Whether an ICMP report quotes a packet of this tunnel, as far as its quotation goes.
    fn is_quoted_in(&self, report: &Report, sends_session: impl Fn(u32) -> bool) -> bool {
        if let Some(is_quoted) = self.is_quoted_sealed(report) {
            return is_quoted;
        }
        let (carrier, quoted) = (self.carrier(), &report.payload);
        let is_session_at = |at| be32(quoted, at).is_none_or(&sends_session);
        let has_ports =
            |source, destination| (be16(quoted, 0), be16(quoted, 2)) == (Some(source), Some(destination));
        (Some(report.source), Some(report.destination), report.protocol)
            == (self.local, self.config.remote.address(), carrier.protocol())
            && match carrier {
                Carrier::L2tpIp => quoted.len() >= 4 && is_session_at(0),
                Carrier::L2tpUdp { source_port, destination_port } => {
                    has_ports(source_port, destination_port) && is_session_at(ip::UDP_HEADER + 4)
                }
                Carrier::MplsIp => true,
                Carrier::MplsUdp { destination_port, .. } if self.config.entropy => {
                    be16(quoted, 0) >= Some(0xc000) && be16(quoted, 2) == Some(destination_port)
                }
                Carrier::MplsUdp { source_port, destination_port } => {
                    has_ports(source_port, destination_port)
                }
                Carrier::MplsGre { key, checksum, .. } => {
                    be16(quoted, 0).is_some_and(|flags| (flags & gre::KEY_PRESENT != 0) == key.is_some())
                        && key
                            .zip(be32(quoted, if checksum { 8 } else { 4 }))
                            .is_none_or(|(key, quoted)| key == quoted)
                }
            }
    }
}

impl Node {
    /// Returns the tunnels that are no longer wanted. They keep working until they are retired.
    pub(crate) fn apply_tunnels(
        &mut self,
        wanted: BTreeMap<String, config::Tunnel>,
    ) -> Result<Vec<Tunnel>, Full> {
        let (tunnels, mut staying) = (&mut self.tunnels, Walk::new(&wanted));
        // What rides on a tunnel is built for its protocol, so a change of protocol makes a new tunnel.
        let is_unwanted = |name: &String, id: &mut TunnelId| {
            staying
                .seek(name)
                .is_none_or(|new| new.encap.is_l2tp() != tunnels.by_id[id].config.encap.is_l2tp())
        };
        let unwanted: Vec<_> = tunnels.ids.extract_if(.., is_unwanted).collect();
        let unwanted = unwanted.iter().filter_map(|(_, id)| tunnels.by_id.remove(id)).collect();
        let (mut ids, mut added) = (Walk::new(&tunnels.ids), Vec::new());
        for (name, config) in wanted {
            match ids.seek(&name).and_then(|id| tunnels.by_id.get_mut(id)) {
                Some(tunnel) => tunnel.reconfigure(config),
                None => added.push((name, config)),
            }
        }
        for (name, config) in added {
            let tunnel = self.new_tunnel(name.clone(), config)?;
            self.tunnels.ids.insert(name, tunnel.way.id);
            self.tunnels.by_id.insert(tunnel.way.id, tunnel);
        }
        Ok(unwanted)
    }

    fn new_tunnel(&mut self, name: String, config: config::Tunnel) -> Result<Tunnel, Full> {
        let (way, meter) = (self.writer.new_way(), self.writer.new_meter()?);
        let owner = (way.id as usize % self.writer.workers()) as u8;
        let sequence = Sequencing { owner, reset_after: config.sequence_reset, numbers: Arc::default() };
        let state = TunnelState { way: way.id, counters: meter.counters(), sequence, esp: None };
        let trunk = way.id;
        Ok(Tunnel { meter: Some(meter), ..Tunnel::new(name, config, way, state, trunk) })
    }

    pub(crate) fn retire_tunnel(&mut self, tunnel: Tunnel) -> Result<(), Full> {
        self.events.removed(Watched::Peer(tunnel.way.id), &tunnel.name);
        self.events.removed(Watched::Tunnel(tunnel.way.id), &tunnel.name);
        self.writer.set_path(&tunnel.way, None)?;
        self.writer.set_tail(&tunnel.way, None)?;
        tunnel.meter.into_iter().for_each(|meter| self.writer.free_meter(meter));
        Ok(())
    }

    pub(crate) fn refresh_tunnels(&mut self, is_affected: impl Fn(&Tunnel) -> bool) -> Result<(), Full> {
        let affected = self.tunnels.by_id.iter().filter(|(_, tunnel)| is_affected(tunnel));
        affected.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().try_for_each(|id| self.refresh_tunnel(id))
    }

    pub(crate) fn refresh_tunnel(&mut self, id: TunnelId) -> Result<(), Full> {
        let Some(mut tunnel) = self.tunnels.by_id.remove(&id) else { return Ok(()) };
        self.routing.learnt.watch(&tunnel, &self.tunnels);
        let before = (tunnel.local, tunnel.underlay);
        let path = self.route_tunnel(&mut tunnel);
        let fault = path.as_ref().err().cloned();
        if (before, &tunnel.fault) != ((tunnel.local, tunnel.underlay), &fault) {
            self.tunnels.moved.insert(id);
            self.ldp.are_wires_stale = true;
        }
        self.events.touch(Watched::Tunnel(id));
        // A branch has no events of its own, but its pseudowires do.
        self.events.is_sweep_owed |= tunnel.is_branch() && fault != tunnel.fault;
        tunnel.fault = fault;
        (self.fallbacks.are_stale, self.backups.are_stale) = (true, true);
        self.engineering.links.are_stale = true;
        let tail = tunnel.tail(self.engineering.links.rules(Door::Tunnel(id)));
        let outcome = self
            .admit_associations(id, tail.as_ref().map(|tail| tail.outer))
            .and(self.writer.set_tail(&tunnel.way, tail))
            .and(self.writer.set_path(&tunnel.way, path.ok().flatten()));
        self.tunnels.by_id.insert(id, tunnel);
        outcome
    }

    /// A tunnel with many far ends has no path of its own: each of its connections has a branch.
    fn route_tunnel(&self, tunnel: &mut Tunnel) -> Result<Option<Path>, String> {
        let Some(remote) = tunnel.config.remote.address() else {
            (tunnel.underlay, tunnel.local) = (None, tunnel.config.local);
            return Ok(None);
        };
        let underlay = self.underlay_to(remote);
        // What was discovered holds for the old way only.
        if underlay.as_ref().ok().map(|new| new.hop) != tunnel.underlay.map(|old| old.hop) {
            tunnel.discovered = PathMtu::default();
        }
        tunnel.underlay = underlay.as_ref().ok().copied();
        tunnel.local = tunnel.config.local.or_else(|| self.source_towards(remote, tunnel.underlay?.hop));
        let underlay = underlay?;
        let port = underlay.hop.interface.and_then(|id| self.ports.by_id.get(&id));
        // A port without a link says it better than BFD, and BFD better than a neighbour that is silent too.
        port.and_then(|port| self.ports.fault(port))
            .or_else(|| self.bfd.tunnel_fault(tunnel))
            .map_or(Ok(()), Err)?;
        self.tunnel_path(tunnel, remote, &underlay).map(Some)
    }

    /// Tunnels do not nest, so a route into one is passed over.
    pub(crate) fn underlay_to(&self, remote: IpAddr) -> Result<Underlay, String> {
        let none = Stack::default();
        let works = |hop| self.reach(hop).is_ok() && self.bfd.hop_fault(hop).is_none();
        let first_hop = |target: &Target| match target {
            Target::Connected(id) => Some((Hop { interface: Some(*id), address: remote }, none, false)),
            Target::Forward { exit: Exit::Via(hop), labels } => Some((*hop, *labels, false)),
            Target::Spread(hops) => Some((choose(hops, remote, works)?, none, true)),
            Target::Forward { .. } | Target::Local | Target::Discard => None,
        };
        let (hop, labels, is_one_of_many) = self
            .routing
            .covering(remote)
            .take_while(|target| **target != Target::Discard)
            .find_map(first_hop)
            .ok_or_else(|| {
                self.lost_route_to(remote).unwrap_or_else(|| format!("there is no route to {remote}"))
            })?;
        let port = hop.interface.and_then(|id| self.ports.by_id.get(&id));
        let port = port.ok_or_else(|| {
            format!("the route to {remote} is via {}, which is on no port's subnet", hop.address)
        })?;
        let link_mtu = port.config.mtu.saturating_sub(labels.byte_len() as u16);
        Ok(Underlay { hop, labels, link_mtu, is_one_of_many })
    }

    pub(crate) fn source_towards(&self, remote: IpAddr, hop: Hop) -> Option<IpAddr> {
        let router_id = self.identity.router_id.filter(|_| remote.is_ipv4()).map(IpAddr::V4);
        self.ports.by_id.get(&hop.interface?)?.source_for(hop.address, remote.is_ipv6()).or(router_id)
    }

    fn tunnel_path(&self, tunnel: &Tunnel, destination: IpAddr, underlay: &Underlay) -> Result<Path, String> {
        let config = &tunnel.config;
        let source = tunnel
            .local
            .ok_or_else(|| format!("the node has no address to send to {} from", config.remote))?;
        if !tunnel.has_its_keys() {
            return Err("its keys could not be installed".into());
        }
        let (port, link) = self.reach(underlay.hop)?;
        let envelope = Envelope {
            source,
            destination,
            ttl: if let Ttl::Fixed(ttl) = config.ttl { ttl } else { u8::MAX },
            dscp: if let Dscp::Fixed(dscp) = config.dscp { dscp } else { 0 },
            dont_fragment: config.fragment != Fragment::Ip,
            carrier: tunnel.carrier(),
        };
        let rewrite = Rewrite::tunnel(link, &underlay.labels, envelope);
        let path_mtu = tunnel.discovered.current(underlay.link_mtu);
        let room = path_mtu.saturating_sub(rewrite.envelope_len() as u16 + config.esp_overhead(path_mtu));
        // L2TP's `mtu` is of the frame alone, and so is each pseudowire's to apply.
        let room = room.min(config.mtu.filter(|_| !config.encap.is_l2tp()).unwrap_or(u16::MAX));
        let head = Head {
            state: tunnel.state.clone(),
            fragments_outer: config.fragment == Fragment::Ip,
            copy_ttl: config.ttl == Ttl::Copy,
            dscp_of_class: (config.dscp == Dscp::Copy).then_some(config.dscp_map),
            has_entropy: config.entropy && (config.encap == Encap::MplsUdp || destination.is_ipv6()),
            offloads_checksum: self.ports.devices[usize::from(port.device)].device.offloads.tx_checksum,
        };
        Ok(Path::new(rewrite, port.device, room, Some(head)))
    }

    pub(crate) fn receive_too_big(&mut self, report: &Report, now: Duration) {
        let (mut is_believed, mut lowered) = (false, Vec::new());
        for (id, tunnel) in &mut self.tunnels.by_id {
            if tunnel.config.remote.address() == Some(report.destination)
                && tunnel.config.path_mtu_discovery
                && let Some(underlay) = tunnel.underlay
                && tunnel.is_quoted_in(report, |session| {
                    self.backups.backed_by(*id).chain([*id]).any(|own| self.pseudowires.sends(own, session))
                })
            {
                is_believed = true;
                if tunnel.discovered.report(report, underlay.link_mtu, now) {
                    let mtu = tunnel.discovered.current(underlay.link_mtu);
                    self.events.report(Event::changed(
                        "tunnel",
                        &tunnel.name,
                        format_args!("path MTU {mtu}"),
                    ));
                    self.tunnels.next_expiry = self.tunnels.next_expiry.or(tunnel.discovered.deadline());
                    lowered.push(*id);
                }
            }
        }
        if !is_believed {
            self.count_refusal("too_big_report_ignored");
        }
        log_failure(lowered.into_iter().try_for_each(|id| self.refresh_tunnel(id)));
    }

    pub(crate) fn age_path_mtus(&mut self, now: Duration) {
        if self.tunnels.next_expiry.is_none_or(|expiry| expiry > now) {
            return;
        }
        let tunnels = self.tunnels.by_id.iter_mut();
        let expired: Vec<_> =
            tunnels.filter_map(|(id, tunnel)| tunnel.discovered.expire(now).then_some(*id)).collect();
        self.tunnels.next_expiry =
            self.tunnels.by_id.values().filter_map(|tunnel| tunnel.discovered.deadline()).min();
        log_failure(expired.into_iter().try_for_each(|id| self.refresh_tunnel(id)));
    }
}
