//! Routes and next hops.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use config::NextHop;
use ipnet::IpNet;
use tables::{Full, InterfaceId, Path, Route, Way};
use wire::mpls::Stack;
use wire::rewrite::{Link, Rewrite};

use crate::Node;
use crate::learnt::Learnt;
use crate::ports::Port;
use crate::walk::Walk;

/// A neighbour. It has no interface while no port's subnet holds its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Hop {
    pub interface: Option<InterfaceId>,
    pub address: IpAddr,
}

/// Where a route or a label sends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Exit {
    Via(Hop),
    Tunnel(String),
    Lsp(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Target {
    Local,
    Connected(InterfaceId),
    Forward {
        exit: Exit,
        labels: Stack,
    },
    /// Over several next hops.
    Spread(Vec<Hop>),
    Discard,
}

#[derive(Default)]
pub(crate) struct Routing {
    /// Those of the configuration, each with the entry that the workers have for it.
    pub routes: BTreeMap<IpNet, (Target, Route)>,
    pub learnt: Learnt,
    /// What the workers have instead, for the routes whose next hop has given LDP a label.
    pub labelled: BTreeMap<IpNet, Route>,
    ways: BTreeMap<Hop, Arc<Way>>,
    /// The next hops of routes and labels, which are kept resolved.
    pub configured_hops: BTreeSet<Hop>,
    /// The neighbours that have a path.
    known: BTreeSet<(IpAddr, Option<InterfaceId>)>,
    /// Those that have a host route, because their subnet's route covers them.
    hosts: BTreeMap<IpNet, (Hop, Route)>,
}

impl Routing {
    /// The routes that cover an address, most specific first.
    pub fn covering(&self, address: IpAddr) -> impl Iterator<Item = &Target> {
        let prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        prefixes.filter_map(|prefix| self.target(prefix))
    }

    /// A configured route wins over a learnt one.
    pub fn target(&self, prefix: IpNet) -> Option<&Target> {
        let learnt = || Some(&self.learnt.routes.get(&prefix)?.group.target);
        self.routes.get(&prefix).map(|(target, _)| target).or_else(learnt)
    }

    /// What the workers should have for a prefix.
    fn entry(&self, prefix: IpNet) -> Option<Arc<Route>> {
        if let Some((_, route)) = self.hosts.get(&prefix) {
            return Some(Arc::new(route.clone()));
        }
        let plain = match self.routes.get(&prefix) {
            Some((_, route)) => Arc::new(route.clone()),
            None => self.learnt.routes.get(&prefix)?.group.route.clone(),
        };
        Some(self.labelled.get(&prefix).cloned().map_or(plain, Arc::new))
    }

    pub fn neighbors_in(&self, prefix: IpNet) -> Vec<Hop> {
        let within =
            self.known.range((prefix.network(), None)..=(prefix.broadcast(), Some(InterfaceId::MAX)));
        within.map(|&(address, interface)| Hop { interface, address }).collect()
    }

    pub fn hops_by_way(&self) -> impl Iterator<Item = (u32, Hop)> {
        self.ways.iter().map(|(hop, way)| (way.id, *hop))
    }

    pub fn is_local(&self, address: IpAddr) -> bool {
        matches!(self.routes.get(&address.into()), Some((Target::Local, _)))
    }
}

/// The same in every run.
pub(crate) fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// One of the fittest next hops for a destination. The choice stays as others come and go (RFC 2991 section 4).
pub(crate) fn choose<F: Ord>(hops: &[Hop], destination: IpAddr, fitness: impl Fn(Hop) -> F) -> Option<Hop> {
    hops.iter().copied().max_by_key(|hop| (fitness(*hop), digest((destination, hop))))
}

/// The configuration holds no stack that is too deep.
pub(crate) fn stack(labels: &[u32]) -> Stack {
    Stack::new(labels).unwrap_or_default()
}

impl Node {
    pub(crate) fn exit_of(&self, next: &NextHop) -> Exit {
        match next {
            NextHop::Via { address, port } => Exit::Via(Hop {
                interface: port.as_ref().and_then(|port| self.ports.id(port)),
                address: *address,
            }),
            NextHop::Tunnel(name) => Exit::Tunnel(name.clone()),
            NextHop::Lsp(name) => Exit::Lsp(name.clone()),
        }
    }

    /// The way for a configured route or label.
    pub(crate) fn way_of(&mut self, exit: &Exit) -> Arc<Way> {
        match exit {
            Exit::Via(hop) => {
                self.routing.configured_hops.insert(*hop);
                self.way_to(*hop)
            }
            Exit::Lsp(name) => match self.engineering.lsps.named(name) {
                Some(lsp) => lsp.way.clone(),
                None => self.writer.new_way(),
            },
            Exit::Tunnel(name) => match self.tunnels.named(name) {
                Some(tunnel) => tunnel.way.clone(),
                None => self.writer.new_way(),
            },
        }
    }

    /// A new way has its path before anything points at it, so that moving a route to it loses nothing.
    pub(crate) fn way_to(&mut self, hop: Hop) -> Arc<Way> {
        if let Some(way) = self.routing.ways.get(&hop) {
            return way.clone();
        }
        let way = self.writer.new_way();
        crate::log_failure(self.writer.set_path(&way, self.path_to(hop)));
        self.routing.ways.insert(hop, way.clone());
        way
    }

    /// The routes that a configuration asks for, given that its ports are in place.
    pub(crate) fn wanted_routes(&self, configured: &[config::Route]) -> BTreeMap<IpNet, Target> {
        let forward = |route: &config::Route| Target::Forward {
            exit: self.exit_of(&route.next),
            labels: stack(&route.labels),
        };
        let mut wanted: BTreeMap<_, _> =
            configured.iter().map(|route| (route.prefix, forward(route))).collect();
        let mut local: Vec<IpAddr> = self.identity.router_id.iter().map(|id| (*id).into()).collect();
        local.extend(self.engineering.links.local_addresses());
        for (id, port) in self.ports.by_id.iter().filter(|(_, port)| !port.config.is_vpn) {
            for net in &port.config.addresses {
                match net {
                    IpNet::V6(net) if net.addr().is_unicast_link_local() => continue,
                    // Directed broadcasts stop here (RFC 2644).
                    IpNet::V4(net) if net.prefix_len() < 31 => local.push(net.broadcast().into()),
                    _ => {}
                }
                wanted.insert(net.trunc(), Target::Connected(*id));
                local.push(net.addr());
            }
        }
        wanted.extend(local.into_iter().map(|address| (address.into(), Target::Local)));
        wanted
    }

    pub(crate) fn apply_routes(&mut self, wanted: BTreeMap<IpNet, Target>) {
        let old = std::mem::take(&mut self.routing.routes);
        let (mut present, mut routes, mut changed) =
            (Walk::new(&old), Vec::with_capacity(wanted.len()), Vec::new());
        for (prefix, target) in wanted {
            let route = match &target {
                Target::Local => Route::Local,
                Target::Connected(id) => Route::Connected(*id),
                Target::Forward { exit, labels } => {
                    Route::Forward { way: self.way_of(exit), labels: *labels }
                }
                // Only learnt routes are of these kinds.
                Target::Spread(_) | Target::Discard => continue,
            };
            if present.seek(&prefix).is_none_or(|(_, present)| *present != route) {
                changed.push(prefix);
            }
            routes.push((prefix, (target, route)));
        }
        self.routing.routes = routes.into_iter().collect();
        let mut staying = Walk::new(&self.routing.routes);
        changed.extend(old.into_keys().filter(|prefix| staying.seek(prefix).is_none()));
        changed.into_iter().for_each(|prefix| self.write_route(prefix));
    }

    pub(crate) fn write_route(&mut self, prefix: IpNet) {
        self.writer.share_route(prefix, self.routing.entry(prefix));
    }

    /// Changes one of the file's routes, and says whether that changed anything.
    pub(crate) fn replace_route(&mut self, prefix: IpNet, target: Option<Target>) -> bool {
        let present = self.routing.routes.get(&prefix).map(|(target, _)| target);
        if present == target.as_ref() || present == Some(&Target::Local) {
            return false;
        }
        let Some(Target::Forward { exit, labels }) = target else {
            let was_there = self.routing.routes.remove(&prefix).is_some();
            self.write_route(prefix);
            return was_there;
        };
        let route = Route::Forward { way: self.way_of(&exit), labels };
        self.routing.routes.insert(prefix, (Target::Forward { exit, labels }, route));
        self.write_route(prefix);
        true
    }

    /// The port and link header towards a neighbour, or why there are none yet.
    pub(crate) fn reach(&self, hop: Hop) -> Result<(&Port, Link), String> {
        let address = hop.address;
        let (id, port) = (hop.interface.and_then(|id| self.ports.by_id.get_key_value(&id)))
            .ok_or_else(|| format!("next hop {address} is on no port's subnet"))?;
        self.ports.fault(port).map_or(Ok(()), Err)?;
        let protocol = if address.is_ipv4() { "ARP" } else { "neighbour discovery" };
        let mac = (self.host.neighbor(*id, address)).ok_or_else(|| {
            format!("neighbour {address} on port {} has not answered {protocol}", port.name)
        })?;
        Ok((port, port.link_to(mac)))
    }

    pub(crate) fn path_to(&self, hop: Hop) -> Option<Path> {
        let (port, link) = self.reach(hop).ok()?;
        Some(Path::new(Rewrite::neighbor(link), port.device, port.config.mtu, None))
    }

    /// Brings a neighbour's path and host route into line with what is known of it.
    pub(crate) fn refresh_hop(&mut self, hop: Hop) -> Result<(), Full> {
        self.engineering.links.are_stale = true;
        self.fallbacks.are_stale = true;
        let (path, prefix) = (self.path_to(hop), IpNet::from(hop.address));
        let on_subnet =
            self.routing.covering(hop.address).next() == hop.interface.map(Target::Connected).as_ref();
        let needs_route = path.is_some() && on_subnet;
        match path {
            Some(_) => self.routing.known.insert((hop.address, hop.interface)),
            None => self.routing.known.remove(&(hop.address, hop.interface)),
        };
        if needs_route != self.routing.hosts.get(&prefix).is_some_and(|(host, _)| *host == hop) {
            if needs_route {
                let route = Route::Forward { way: self.way_to(hop), labels: Stack::default() };
                self.routing.hosts.insert(prefix, (hop, route));
            } else {
                self.routing.hosts.remove(&prefix);
            }
            self.write_route(prefix);
        }
        let is_next_hop =
            self.routing.configured_hops.contains(&hop) || self.routing.learnt.hops.contains_key(&hop);
        if !needs_route && !is_next_hop {
            self.routing.ways.remove(&hop);
        }
        self.routing.ways.get(&hop).map_or(Ok(()), |way| self.writer.set_path(way, path))
    }

    /// Recomputes every path, after a change to ports, links or routes.
    pub(crate) fn refresh_ways(&mut self, now: Duration) -> Result<(), Full> {
        let known = self.host.neighbors().into_iter();
        let known =
            known.map(|neighbor| Hop { interface: Some(neighbor.interface), address: neighbor.address });
        // Those that lose a host route go first, as the same address may gain one on another port.
        let hops: Vec<Hop> = self.routing.ways.keys().copied().chain(known).collect();
        hops.into_iter().try_for_each(|hop| self.refresh_hop(hop))?;
        self.refresh_tunnels(|_| true)?;
        self.engineering.links.are_stale = true;
        self.refresh_links()?;
        self.seek_hops(now);
        Ok(())
    }

    /// Has every next hop that is in use kept resolved.
    pub(crate) fn seek_hops(&mut self, now: Duration) {
        self.admission.is_stale = true;
        let hops = self
            .routing
            .configured_hops
            .iter()
            .copied()
            .chain(self.routing.learnt.hops.keys().copied())
            .chain(self.tunnels.hops())
            .chain(self.bfd_hops().chain(self.fallbacks.hops()))
            .chain(self.engineering.links.hops());
        self.host.set_wanted(hops.filter_map(|hop| Some((hop.interface?, hop.address))).collect(), now);
    }
}
