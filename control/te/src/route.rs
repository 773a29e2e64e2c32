//! Constrained shortest paths.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::{End, Interface, LinkId, Owner, Space, Te};

/// An abstract node of an explicit route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Prefix(IpNet),
    Unnumbered { router: IpAddr, interface: u32 },
}

impl From<IpAddr> for Node {
    fn from(address: IpAddr) -> Self {
        Self::Prefix(address.into())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) if prefix.prefix_len() == prefix.max_prefix_len() => prefix.addr().fmt(f),
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::Unnumbered { router, interface } => write!(f, "{router}%{interface}"),
        }
    }
}

impl Node {
    pub fn contains(&self, address: IpAddr) -> bool {
        matches!(self, Self::Prefix(prefix) if prefix.contains(&address))
    }

    /// Whether this names the end's interface or its router.
    pub fn names(&self, end: &End) -> bool {
        self.contains(end.router)
            || match end.interface {
                Interface::Address(address) => self.contains(address),
                Interface::Unnumbered(_) => *self == end.node(),
            }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waypoint {
    pub node: Node,
    /// Other routers may come before it.
    pub loose: bool,
}

/// Constraints on a link's colours (RFC 3209 section 4.7.4). Zero constrains nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Affinity {
    pub exclude_any: u32,
    pub include_any: u32,
    pub include_all: u32,
}

impl Affinity {
    pub fn allows(&self, colors: u32) -> bool {
        colors & self.exclude_any == 0
            && (self.include_any == 0 || colors & self.include_any != 0)
            && colors & self.include_all == self.include_all
    }
}

#[derive(Clone, Debug, Default)]
pub struct Query<'a> {
    pub space: Space,
    /// In order; the last is the destination. A waypoint that names the router reached so far is passed
    /// over, unless it names that router's end of another link, which is then the link to leave by.
    pub waypoints: &'a [Waypoint],
    pub bandwidth: u64,
    pub setup_priority: u8,
    pub affinity: Affinity,
    /// The LSP whose bookings on this node's links count as free.
    pub owner: Option<Owner>,
    /// Links to keep off, by either end's interface.
    pub avoid_links: &'a [Node],
    /// Router IDs to keep off.
    pub avoid_routers: &'a [IpAddr],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The link to leave this node by.
    pub link: LinkId,
    /// The far end of each link, the first included.
    pub hops: Vec<End>,
}

/// No path within the constraints reaches the waypoint with this index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoute(pub usize);

/// One link, in one direction.
#[derive(Clone, Copy)]
struct Step {
    own: Option<LinkId>,
    near: End,
    far: End,
    metric: u32,
}

struct Search<'a> {
    te: &'a Te,
    query: &'a Query<'a>,
    usable: &'a dyn Fn(LinkId) -> bool,
    origin: IpAddr,
    path: Vec<Step>,
}

impl Search<'_> {
    fn steps_from(&self, router: IpAddr) -> Vec<Step> {
        let Self { te, query, .. } = self;
        let mut steps: Vec<Step> = if router == self.origin {
            te.links()
                .filter(|(id, link)| {
                    link.space == query.space && (self.usable)(*id) && query.affinity.allows(link.colors)
                })
                .filter(|(id, _)| te.admits(*id, query.owner, query.bandwidth, query.setup_priority).is_ok())
                .map(|(id, link)| Step {
                    own: Some(id),
                    near: link.near_end(router),
                    far: link.far_end(),
                    metric: link.metric,
                })
                .collect()
        } else {
            (te.topology.leaving(query.space, router))
                .filter(|(link, ..)| link.bandwidth >= query.bandwidth && query.affinity.allows(link.colors))
                .map(|(link, near, far)| Step { own: None, near, far, metric: link.metric })
                .collect()
        };
        steps.retain(|step| {
            !query.avoid_links.iter().any(|node| [step.near.node(), step.far.node()].contains(node))
                && !query.avoid_routers.contains(&step.far.router)
                && step.far.router != self.origin
                && self.path.iter().all(|taken| taken.far.router != step.far.router)
        });
        steps
    }

    fn here(&self) -> IpAddr {
        self.path.last().map_or(self.origin, |step| step.far.router)
    }

    /// Dijkstra from the end of the path so far. Ties go to fewer hops, then to the order of the database.
    fn shortest(&self, goal: &Waypoint, later: &[Waypoint]) -> Option<Vec<Step>> {
        // A later waypoint's router must stay free for its own turn.
        let later: Vec<_> =
            later.iter().filter_map(|next| self.te.router_of(self.query.space, &next.node)).collect();
        let start = self.here();
        let mut steps = Vec::new();
        let mut queue = BinaryHeap::new();
        let mut reached = BTreeMap::new();
        let mut settled = BTreeSet::from([start]);
        let mut from = Some((start, 0, 0));
        loop {
            if let Some((router, cost, hops)) = from.take() {
                for step in self.steps_from(router) {
                    queue.push(Reverse((cost + u64::from(step.metric), hops + 1, steps.len())));
                    steps.push(step);
                }
            }
            let Reverse((cost, hops, index)) = queue.pop()?;
            let step = steps[index];
            if goal.node.names(&step.far) {
                let back =
                    std::iter::successors(Some(step), |step: &Step| reached.get(&step.near.router).copied());
                let mut segment: Vec<_> = back.collect();
                segment.reverse();
                return Some(segment);
            }
            let router = step.far.router;
            if goal.loose
                && !later.contains(&router)
                && !self.owns(router, &goal.node)
                && settled.insert(router)
            {
                reached.insert(router, step);
                from = Some((router, cost, hops));
            }
        }
    }

    /// Whether `node` is an interface of another router.
    fn owns(&self, router: IpAddr, node: &Node) -> bool {
        self.te.topology.leaving(self.query.space, router).any(|(_, near, _)| near.node() == *node)
    }

    fn extend(&mut self, goal: &Waypoint, later: &[Waypoint]) -> Option<()> {
        let here = self.here();
        let arrived = self.path.last().is_some_and(|step| goal.node.names(&step.far));
        if arrived || goal.node.contains(here) {
            return Some(());
        }
        if let Some(step) = self.steps_from(here).into_iter().find(|step| step.near.node() == goal.node) {
            self.path.push(step);
            return Some(());
        }
        // An interface names the link to arrive by. Where that link is of no use, it names just its router,
        // except at an edge node (RFC 4208 section 2) and as a strict hop on the way.
        let owner = self.te.router_of(self.query.space, &goal.node);
        match self.shortest(goal, later) {
            Some(segment) => self.path.extend(segment),
            None => {
                let owner = owner.filter(|&owner| owner != here && !goal.node.contains(owner))?;
                let is_edge = self.te.attachments(self.query.space, owner).next().is_some();
                if is_edge || !later.is_empty() && !goal.loose {
                    return None;
                }
                let segment = self.shortest(&Waypoint { node: owner.into(), loose: goal.loose }, later)?;
                self.path.extend(segment);
            }
        }
        Some(())
    }
}

impl Te {
    /// The cheapest loop-free path from this node through the waypoints, leaving by a link that is `usable`.
    /// Own links are checked against the ledger, the others against their configured bandwidth.
    pub fn route(&self, query: &Query<'_>, usable: impl Fn(LinkId) -> bool) -> Result<Route, NoRoute> {
        let origin = self.router_id.ok_or(NoRoute(0))?;
        let mut search = Search { te: self, query, usable: &usable, origin, path: Vec::new() };
        for (index, goal) in query.waypoints.iter().enumerate() {
            search.extend(goal, &query.waypoints[index + 1..]).ok_or(NoRoute(index))?;
        }
        let link = search.path.first().and_then(|step| step.own).ok_or(NoRoute(0))?;
        Ok(Route { link, hops: search.path.iter().map(|step| step.far).collect() })
    }
}
