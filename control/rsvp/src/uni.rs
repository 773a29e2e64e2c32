//! What a core node lets an edge ask for, and lets it see (RFC 4208 sections 2, 3 and 8).

use std::net::IpAddr;

use te::{Link, Node, Space, Te};

use crate::codec::{Code, ErrorSpec, Message, Subobject, class};
use crate::errors::Fault;
use crate::neighbor::Peer;
use crate::state::{Side, State, StateKey};
use crate::{EroPolicy, RroPolicy, Rsvp, vpn};

impl Rsvp {
    fn edge_link<'a>(&self, te: &'a Te, peer: Option<Peer>) -> Option<&'a Link> {
        self.edge(peer).and(te.link(peer?.link()?))
    }

    pub(crate) fn polices(&self, peer: Peer) -> bool {
        self.edge(Some(peer)).is_some_and(|options| options.police)
    }

    /// Whether the peer is an edge that must not learn the core's addresses.
    pub(crate) fn hides_core_from(&self, te: &Te, peer: Option<Peer>) -> bool {
        let edge = self.edge(peer).zip(self.edge_link(te, peer));
        edge.is_some_and(|(options, link)| options.rro != RroPolicy::Keep || link.space != Space::PROVIDER)
    }

    /// An error as the peer may see it: to a hidden core's edge, every error comes from its own core node.
    pub(crate) fn error_for(&self, te: &Te, peer: Peer, error: &ErrorSpec) -> ErrorSpec {
        if self.hides_core_from(te, Some(peer)) {
            ErrorSpec { node: self.address_towards(te, peer), interfaces: Vec::new(), ..error.clone() }
        } else {
            error.clone()
        }
    }

    /// Whether the address is the edge's node ID, or its end of one of its links to this node.
    pub(crate) fn edge_owns(&self, te: &Te, peer: Option<Peer>, address: IpAddr) -> bool {
        self.edge_link(te, peer).is_some_and(|link| {
            let same_edge = |other: &Link| other.neighbor_id == link.neighbor_id && other.space == link.space;
            address == link.neighbor_id
                || te.links().any(|(_, other)| same_edge(other) && other.neighbor == address)
                || te
                    .attachments(link.space, address)
                    .any(|attachment| attachment.b.router == link.neighbor_id)
        })
    }

    /// Passes any Path that is not from an edge.
    pub(crate) fn check_edge(
        &self,
        te: &Te,
        peer: Option<Peer>,
        key: StateKey,
        path: &Message,
    ) -> Result<(), Fault> {
        let Some((options, link)) = self.edge(peer).zip(self.edge_link(te, peer)) else { return Ok(()) };
        let (to, extended) = (key.session.to, key.session.extended);
        // A link's address as the sender confines the connection to that link.
        let honest = [link.neighbor, link.neighbor_id].contains(&key.sender.address)
            && (extended.is_unspecified() || self.edge_owns(te, peer, extended))
            && vpn::carried_space(path).is_none();
        let allowed = options.allowed_edges.as_ref().map(|edges| edges.iter().any(|edge| edge.contains(&to)));
        if !honest || allowed == Some(false) {
            return Err(Code::POLICY.into());
        }
        if allowed.is_none() && self.is_core_address(te, key.space, to) {
            return Err(Code::NO_ROUTE.into());
        }
        match (&path.explicit_route, options.ero) {
            (Some(_), EroPolicy::Reject) => Err(Code::unknown_class(class::EXPLICIT_ROUTE, 1).into()),
            (Some(route), EroPolicy::Edges)
                if !self.names_only_edges(te, link, to, without_edge(link, route)) =>
            {
                Err(Code::BAD_EXPLICIT_ROUTE.into())
            }
            _ => Ok(()),
        }
    }

    fn is_core_address(&self, te: &Te, space: Space, address: IpAddr) -> bool {
        let node = Node::from(address);
        let mut edges = self.links.keys().filter_map(|&link| self.edge_link(te, Some(Peer::Link(link))));
        let is_edge = edges.any(|link| link.space == space && node.names(&link.far_end()))
            || te.attachments(space, address).next().is_some();
        !is_edge && (self.is_local(te, space, &node) || te.router_of(space, &node).is_some())
    }

    /// The two forms of sections 3 and 3.3: this node or not, the egress core node, its link to the far edge
    /// with labels or not, and that edge or not.
    fn names_only_edges(&self, te: &Te, link: &Link, to: IpAddr, route: &[Subobject]) -> bool {
        let own_links = self.links.keys().filter_map(|&link| self.edge_link(te, Some(Peer::Link(link))));
        let own = own_links
            .filter(|own| own.space == link.space)
            .map(|own| (own.near_end(self.router_id), own.far_end()));
        let attached = te.attachments(link.space, to).map(|attachment| (attachment.a, attachment.b));
        let last_links: Vec<_> = own.chain(attached).filter(|(_, edge)| Node::from(to).names(edge)).collect();
        let is_host = |node: &Node| !matches!(node, Node::Prefix(prefix) if prefix.prefix_len() < prefix.max_prefix_len());
        let rank = |subobject: &Subobject| match subobject {
            Subobject::Node { node, .. } if !is_host(node) => None,
            Subobject::Node { node, .. } if node.names(&link.near_end(self.router_id)) => Some(0),
            Subobject::Node { node, .. } if last_links.iter().any(|(core, _)| node.names(core)) => Some(1),
            Subobject::Node { node, .. } if last_links.iter().any(|(_, edge)| node.names(edge)) => Some(2),
            _ => None,
        };
        let hops = route.iter().filter(|subobject| !matches!(subobject, Subobject::Label { .. }));
        let Some(ranks) = hops.map(rank).collect::<Option<Vec<_>>>() else { return false };
        let starts_loose = route.first().and_then(Subobject::waypoint).is_some_and(|first| first.loose);
        let egress_is_here = last_links.iter().any(|(core, _)| core.router == self.router_id);
        let begins_well = ranks.first() == Some(&0) || ranks.first() == Some(&1) && starts_loose;
        begins_well && ranks.is_sorted() && (ranks.contains(&1) || egress_is_here)
    }

    /// A state's explicit route, made ready for the usual processing if it came from an edge.
    pub(crate) fn route_from_edge(&self, te: &Te, state: &State) -> Result<Vec<Subobject>, Fault> {
        let (route, peer) =
            (state.path.explicit_route.as_deref().unwrap_or_default(), state.peer(Side::Upstream));
        let Some((options, link)) = self.edge(peer).zip(self.edge_link(te, peer)) else {
            return Ok(route.to_vec());
        };
        let mut route = without_edge(link, route).to_vec();
        // In the four-hop form the egress core node follows this one, though it is no neighbour.
        let is_far = |node: &Node| !self.is_local(te, link.space, node) && !node.contains(self.router_id);
        let first_far = route.iter().position(|hop| hop.waypoint().is_none_or(|hop| is_far(&hop.node)));
        if options.ero == EroPolicy::Edges
            && let Some(at) = first_far
            && let Some(hop) = route[at].waypoint().filter(|hop| !hop.loose)
            && let Some(core) =
                te.attachments(link.space, state.key.session.to).find(|it| hop.node.names(&it.a))
        {
            route.insert(at, Subobject::loose(core.a.router));
        }
        // RFC 3473 section 5.1.1.
        let follows_loose = |pair: &[Subobject]| {
            matches!(pair, [Subobject::Node { loose: true, .. }, Subobject::Label { .. }])
        };
        if route.windows(2).any(follows_loose) { Err(Code::BAD_EXPLICIT_ROUTE.into()) } else { Ok(route) }
    }
}

/// The four-hop form begins with the edge itself, which may or may not have taken itself off.
fn without_edge<'a>(link: &Link, route: &'a [Subobject]) -> &'a [Subobject] {
    let is_edge = |node: &Node| [link.neighbor_id.into(), link.far_end().node()].contains(node);
    match route {
        [Subobject::Node { node, .. }, rest @ ..] if is_edge(node) => rest,
        _ => route,
    }
}
