//! VPN connections (RFC 4208 section 7). Each crosses the core as one hop, inside a core LSP of its own, its
//! carrier (RFC 4206).
//!
//! No RFC says how the egress core node learns the VPN. Here the carrier's session name tells it, and the
//! connection's messages name the carrier in their IF_ID hop, so the same addresses in two VPNs never meet.

use std::collections::BTreeMap;
use std::net::IpAddr;

use te::{Node, Space, Waypoint};

use crate::codec::{Attribute, Code, InterfaceId, LabelRequest, Message, Session, Subobject, id32};
use crate::errors::Fault;
use crate::neighbor::Peer;
use crate::receive::Origin;
use crate::routing::{Next, Plan, Router};
use crate::state::{Channel, ExplicitLabels, Head, Side, State, StateId, StateKey};
use crate::{Context, Role, Rsvp, Uni};

const NAME_PREFIX: &str = "vpn/";
/// Carriers take the upper half of tunnel IDs and interface IDs; configured LSPs and links have the lower.
const CARRIER_TUNNELS: u16 = 0x8000;
const CARRIER_INTERFACES: u32 = 0x8000_0000;

pub(crate) struct Carriers {
    /// By the side that the other end is on, its address, and the head's interface ID.
    by_interface: BTreeMap<(Side, IpAddr, u32), StateId>,
    serial: u32,
}

impl Carriers {
    pub fn new(serial: u32) -> Self {
        Self { by_interface: BTreeMap::new(), serial }
    }

    pub fn forget(&mut self, id: StateId, state: &State) {
        if let Some(key) = carrier_key(state).filter(|key| self.by_interface.get(key) == Some(&id)) {
            self.by_interface.remove(&key);
        }
    }
}

/// The VPN that a Path asks to carry across the core.
pub(crate) fn carried_space(path: &Message) -> Option<Space> {
    path.tunnel_interface?;
    path.name().strip_prefix(NAME_PREFIX)?.parse().ok().map(Space).filter(|space| *space != Space::PROVIDER)
}

fn carrier_key(state: &State) -> Option<(Side, IpAddr, u32)> {
    let (_, interface) = carried_space(&state.path).and(state.path.tunnel_interface)?;
    match state.role() {
        Role::Ingress => Some((Side::Downstream, state.key.session.to, interface)),
        Role::Egress => Some((Side::Upstream, state.key.sender.address, interface)),
        Role::Transit => None,
    }
}

/// The tail's name for any LSP that is used as a link (RFC 3477 section 3).
pub(crate) fn tail_interface(id: StateId) -> u32 {
    CARRIER_INTERFACES | id.0 as u32
}

impl Router<'_> {
    /// `None` if the far edge is attached here, or if the Path has crossed the core already.
    pub(crate) fn across_core(&self, route: &[Subobject]) -> Result<Option<Plan>, Fault> {
        let (te, to) = (&*self.cx.te, Node::from(self.destination()));
        let first = route.first().and_then(Subobject::waypoint).map(|hop| hop.node);
        let far = te
            .attachments(self.state.key.space, self.destination())
            .filter(|it| it.a.router != self.rsvp.router_id);
        let (named, others): (Vec<_>, Vec<_>) =
            far.partition(|it| first.is_some_and(|first| first.names(&it.a) || first == it.b.node()));
        let attached_here =
            || self.links().any(|(id, link)| link.up && to.names(&link.far_end()) && self.is_usable(id));
        if self.state.peer(Side::Upstream).and_then(Peer::link).is_none()
            || named.is_empty() && attached_here()
        {
            return Ok(None);
        }
        // The core is one hop, so a route can name nothing inside it.
        if named.is_empty() && first.is_some_and(|first| !others.iter().any(|it| first.names(&it.b))) {
            return Err(Code::NO_ROUTE.into());
        }
        let suspects = self.suspects();
        let candidates = if named.is_empty() { others } else { named };
        let ranked = candidates.into_iter().filter(|it| it.bandwidth >= self.state.bandwidth()).map(|it| {
            let way = self.search(&[Waypoint { node: it.a.router.into(), loose: true }]);
            let blame =
                suspects.iter().position(|suspect| *suspect == it.a.router.into()).map(std::cmp::Reverse);
            ((way.is_none(), blame, way.map(|way| way.hops.len())), it.a.router)
        });
        let (_, egress) = ranked.min().ok_or(Code::NO_ROUTE)?;
        let rest = route.iter().skip_while(|hop| hop.waypoint().is_some_and(|hop| hop.node == egress.into()));
        let route = [Subobject::strict(egress)].into_iter().chain(rest.cloned()).collect();
        Ok(Some(Plan { next: Next::Core(egress), route, labels: ExplicitLabels::default() }))
    }
}

impl Rsvp {
    /// Starts the core LSP for a connection. The connection's Path is held until that is up.
    pub(crate) fn open_carrier(
        &mut self,
        cx: &mut Context,
        passenger: StateId,
        state: &State,
        egress: IpAddr,
    ) -> Result<StateId, Fault> {
        self.carriers.serial = self.carriers.serial.wrapping_add(1);
        let session = self.carrier_session(state, egress).ok_or(Code::TOO_MUCH_STATE)?;
        let sender = self.tunnels.new_sender(self.router_id).ok_or(Code::TOO_MUCH_STATE)?;
        let (setup_priority, hold_priority) = state.path.priorities();
        let mut path =
            crate::ingress::first_path(session, sender, state.bandwidth(), state.is_bidirectional());
        path.label_request = Some(LabelRequest::packets(LabelRequest::MPLS));
        path.tunnel_interface = Some((id32(self.router_id), CARRIER_INTERFACES | self.carriers.serial));
        path.attribute = Some(Attribute {
            affinity: state.path.attribute.as_ref().and_then(|attribute| attribute.affinity),
            setup_priority,
            hold_priority,
            flags: Attribute::SHARED_EXPLICIT,
            name: format!("{NAME_PREFIX}{}", state.key.space.0).into_bytes(),
        });
        let (id, mut carrier) = self.states.draft(StateKey { space: Space::PROVIDER, session, sender }, path);
        (carrier.head, carrier.passenger) = (Some(Head::Carrier), Some(passenger));
        if self.admit(cx, id, carrier).is_err() {
            self.tunnels.free_sender(sender);
            return Err(Code::NO_ROUTE.into());
        }
        self.register_carrier_end(id);
        Ok(id)
    }

    /// Connections that share bandwidth get carriers that do.
    fn carrier_session(&self, state: &State, egress: IpAddr) -> Option<Session> {
        let siblings = self.states.of_session(state.key.space, state.key.session).map(|id| &self.states[id]);
        let mut shared = siblings.filter(|sibling| sibling.owner == state.owner).filter_map(|sibling| {
            match sibling.downstream.as_ref()?.channel {
                Channel::Carrier(carrier) => Some(self.states.get(carrier)?.key.session),
                Channel::Link(_) => None,
            }
        });
        let tunnels = (0..CARRIER_TUNNELS)
            .map(|step| CARRIER_TUNNELS | (self.carriers.serial as u16).wrapping_add(step));
        let mut fresh = tunnels.map(|tunnel| Session { to: egress, tunnel, extended: self.router_id });
        let is_unused =
            |session: &Session| self.states.of_session(Space::PROVIDER, *session).next().is_none();
        shared.find(|session| session.to == egress).or_else(|| fresh.find(is_unused))
    }

    /// Does nothing unless the state is an end of a carrier.
    pub(crate) fn register_carrier_end(&mut self, id: StateId) {
        let state = &self.states[id];
        let over_uni =
            state.peer(Side::Upstream).and_then(|peer| self.options(peer)?.uni) == Some(Uni::Network);
        if let Some(key) = carrier_key(state).filter(|_| !over_uni) {
            self.carriers.by_interface.insert(key, id);
        }
    }

    /// The origin of a message whose hop names a carrier, and the node at its other end (RFC 4206 section 6.1.1).
    pub(crate) fn carrier_origin(&self, message: &Message) -> Option<Origin> {
        let hop = message.hop.as_ref()?;
        let &[InterfaceId::Index { interface, .. }] = &hop.interfaces[..] else { return None };
        let side = if message.kind.goes_upstream() { Side::Downstream } else { Side::Upstream };
        let &carrier = self.carriers.by_interface.get(&(side, hop.address, interface))?;
        let space = carried_space(&self.states[carrier].path)?;
        Some(Origin { peer: Peer::Remote(hop.address), space, carrier: Some(carrier) })
    }

    pub(crate) fn check_passenger(&self, carrier: StateId, path: &Message) -> Result<(), Fault> {
        let carrier = self.states.get(carrier).ok_or(Code::UNKNOWN_INTERFACE)?;
        let fits = carrier.passenger.is_none()
            && path.bandwidth() <= carrier.path.bandwidth()
            && (carrier.is_bidirectional() || path.upstream_label.is_none());
        if fits { Ok(()) } else { Err(Code::NO_BANDWIDTH.into()) }
    }
}
