//! Where the file's subnets and routes lead.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::address::is_link_local;
use crate::model::{NextHop, Port, Route};

/// Longest-prefix match, at one search for each length in use.
struct Prefixes<T> {
    /// Sorted, as that is quick to build. Of two with one prefix, the later counts.
    entries: Vec<(IpNet, T)>,
    lengths: BTreeSet<u8>,
}

impl<T> Prefixes<T> {
    fn new(entries: impl Iterator<Item = (IpNet, T)>) -> Prefixes<T> {
        let (mut entries, mut lengths) = (Vec::from_iter(entries), BTreeSet::new());
        entries.sort_by_key(|(prefix, _)| *prefix);
        lengths.extend(entries.iter().map(|(prefix, _)| prefix.prefix_len()));
        Prefixes { entries, lengths }
    }

    fn longest(&self, address: IpAddr) -> Option<(u8, &T)> {
        let search = |&length: &u8| {
            let wanted = IpNet::new(address, length).ok()?.trunc();
            let end = self.entries.partition_point(|(prefix, _)| *prefix <= wanted);
            let (prefix, value) = self.entries[..end].last()?;
            (*prefix == wanted).then_some((length, value))
        };
        self.lengths.iter().rev().find_map(search)
    }
}

/// The ports' subnets. Link-local ones are on every link, so they lead to no port.
pub struct Subnets(Prefixes<String>);

impl Subnets {
    pub fn new(ports: &BTreeMap<String, Port>) -> Subnets {
        let ports = ports.iter().filter(|(_, port)| !port.is_vpn);
        let nets = ports.flat_map(|(name, port)| port.addresses.iter().map(move |net| (net, name)));
        let nets = nets.filter(|(net, _)| !is_link_local(net.addr()));
        Subnets(Prefixes::new(nets.map(|(net, name)| (net.trunc(), name.clone()))))
    }

    pub fn port_of(&self, address: IpAddr) -> Option<&str> {
        self.0.longest(address).map(|(_, port)| port.as_str())
    }
}

pub struct Topology<'a> {
    ports: &'a BTreeMap<String, Port>,
    subnets: &'a Subnets,
    routes: Prefixes<&'a Route>,
}

/// The way out to a tunnel's far end.
pub struct Egress<'a> {
    pub port: &'a str,
    pub hop: IpAddr,
    pub mtu: u16,
    /// The port's address towards the next hop.
    pub source: Option<IpAddr>,
    /// How many labels the route pushes.
    pub labels: u16,
}

pub enum Unreachable {
    NoRoute,
    NextHopOnNoSubnet(IpAddr),
}

impl<'a> Topology<'a> {
    pub fn new(ports: &'a BTreeMap<String, Port>, subnets: &'a Subnets, routes: &'a [Route]) -> Topology<'a> {
        // Tunnels do not nest, so a route into one leads to no other's far end.
        let mut routes: Vec<_> = routes.iter().filter(|it| matches!(it.next, NextHop::Via { .. })).collect();
        // The last for a prefix is the one that counts.
        routes.sort_by_key(|route| std::cmp::Reverse(route.distance));
        let routes = routes.into_iter();
        Topology { ports, subnets, routes: Prefixes::new(routes.map(|route| (route.prefix, route))) }
    }

    pub fn egress(&self, remote: IpAddr) -> Result<Egress<'a>, Unreachable> {
        let subnet = self.subnets.0.longest(remote);
        let route =
            self.routes.longest(remote).filter(|route| subnet.is_none_or(|subnet| route.0 > subnet.0));
        let (port, hop, labels) = match route.map(|(_, &route)| (&route.next, route.labels.len())) {
            None => (subnet.ok_or(Unreachable::NoRoute)?.1, remote, 0),
            Some((NextHop::Via { address, port }, labels)) => {
                (port.as_ref().ok_or(Unreachable::NextHopOnNoSubnet(*address))?, *address, labels)
            }
            Some(_) => return Err(Unreachable::NoRoute),
        };
        let Port { addresses, mtu, .. } = &self.ports[port];
        let usable = addresses
            .iter()
            .filter(|net| net.addr().is_ipv4() == remote.is_ipv4() && !is_link_local(net.addr()));
        let source = usable.min_by_key(|net| !net.contains(&hop)).map(IpNet::addr);
        Ok(Egress { port, hop, mtu: *mtu, source, labels: labels as u16 })
    }
}
