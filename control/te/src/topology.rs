//! The links between other routers, as the configuration describes them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use crate::{Node, Space, Te};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interface {
    Address(IpAddr),
    Unnumbered(u32),
}

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End {
    pub router: IpAddr,
    pub interface: Interface,
}

impl End {
    /// How an explicit route names this end.
    pub fn node(&self) -> Node {
        match self.interface {
            Interface::Address(address) => Node::from(address),
            Interface::Unnumbered(interface) => Node::Unnumbered { router: self.router, interface },
        }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node().fmt(f)
    }
}

/// A link with the same properties in both directions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopologyLink {
    pub a: End,
    pub b: End,
    pub bandwidth: u64,
    pub colors: u32,
    pub metric: u32,
    /// `b` is an edge node: a path may end there, but never passes through.
    pub edge: bool,
    /// The space of both interfaces and of `b`'s router ID.
    pub space: Space,
}

#[derive(Debug, Default)]
pub(crate) struct Topology {
    links: Vec<TopologyLink>,
    by_router: BTreeMap<(Space, IpAddr), Vec<usize>>,
}

impl Topology {
    /// The links that lead away from a router, each with its near and its far end.
    pub(crate) fn leaving(
        &self,
        space: Space,
        router: IpAddr,
    ) -> impl Iterator<Item = (&TopologyLink, End, End)> {
        self.by_router.get(&(space, router)).into_iter().flatten().map(move |&index| {
            let link = &self.links[index];
            if link.a.router == router { (link, link.a, link.b) } else { (link, link.b, link.a) }
        })
    }
}

impl Te {
    /// Replaces the database. Every node may be given the same one: paths leave this node by its own links,
    /// whatever the database says of them.
    pub fn set_topology(&mut self, links: Vec<TopologyLink>) {
        let mut by_router = BTreeMap::<_, Vec<_>>::new();
        for (index, link) in links.iter().enumerate() {
            by_router.entry((link.space, link.a.router)).or_default().push(index);
            if !link.edge {
                by_router.entry((link.space, link.b.router)).or_default().push(index);
            }
        }
        self.topology = Topology { links, by_router };
    }

    pub fn topology(&self) -> &[TopologyLink] {
        &self.topology.links
    }

    /// The links to the edge node that `address` names: all of them by its node ID, one by a link address
    /// (RFC 4208 section 2).
    pub fn attachments(&self, space: Space, address: IpAddr) -> impl Iterator<Item = &TopologyLink> {
        let node = Node::from(address);
        self.topology().iter().filter(move |link| link.edge && link.space == space && node.names(&link.b))
    }

    /// The router that `node` names, if an own link or the database knows of it.
    pub fn router_of(&self, space: Space, node: &Node) -> Option<IpAddr> {
        let own = self.links.values().filter(|link| link.space == space).map(|link| link.far_end());
        let others =
            self.topology().iter().filter(|link| link.space == space).flat_map(|link| [link.a, link.b]);
        own.chain(others).find(|end| node.names(end)).map(|end| end.router)
    }
}
