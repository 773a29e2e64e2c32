//! What a node holds for one sender of one session: the path state and the reservation that answers it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use te::{Affinity, LinkId, Owner, Protocol, Space};

use crate::codec::{
    AdminStatus, Attribute, Flow, Message, MessageId, RawObject, Sender, Session, Style, Subobject,
};
use crate::neighbor::Peer;
use crate::{LspError, LspId, Role};

/// Never reused, and greater for a newer state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StateId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    Upstream,
    Downstream,
}

impl StateId {
    /// The ledger's ID for what the state sends towards that side.
    pub fn booking(self, side: Side) -> u64 {
        self.0 << 1 | side as u64
    }

    pub fn of_booking(booking: u64) -> Self {
        Self(booking >> 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StateKey {
    pub space: Space,
    pub session: Session,
    pub sender: Sender,
}

/// What carries the packets to or from a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// A link, or a bundle's component.
    Link(LinkId),
    /// An LSP across the core.
    Carrier(StateId),
}

impl Channel {
    pub fn link(self) -> Option<LinkId> {
        match self {
            Self::Link(link) => Some(link),
            Self::Carrier(_) => None,
        }
    }
}

/// A Path or Resv that this node keeps refreshing.
pub(crate) struct Advert {
    pub message: Message,
    pub number: Option<u32>,
    pub acked: bool,
    pub refreshes: u32,
}

/// What the two sides of a state have in common.
pub(crate) struct Adjacency {
    pub peer: Peer,
    pub channel: Channel,
    /// For the other direction of a bidirectional LSP. Only on a bundle can it differ.
    pub return_channel: Channel,
    /// The label that this node gave the peer.
    pub label: Option<u32>,
    /// The ID of the peer's last Path or Resv.
    pub heard: Option<MessageId>,
    pub advert: Option<Box<Advert>>,
}

impl Adjacency {
    pub fn new(peer: Peer, channel: Channel) -> Self {
        Self { peer, channel, return_channel: channel, label: None, heard: None, advert: None }
    }
}

/// One sender's share of a Resv.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Reservation {
    pub style: Style,
    pub flow: Flow,
    pub confirm: Option<IpAddr>,
    pub notify: Option<IpAddr>,
    pub admin: Option<AdminStatus>,
    pub tunnel_interface: Option<(u32, u32)>,
    pub opaque: Vec<RawObject>,
}

/// The labels that an explicit route asks for on one link (RFC 3473 section 5.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ExplicitLabels {
    pub downstream: Option<u32>,
    pub upstream: Option<u32>,
}

/// Why a state starts here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Head {
    Tunnel(LspId),
    /// To carry a VPN connection.
    Carrier,
}

pub(crate) struct State {
    pub key: StateKey,
    /// Shared by the states that share bandwidth.
    pub owner: Owner,
    /// As received or, at the ingress, as made; without what concerns only the hop.
    pub path: Message,
    pub head: Option<Head>,
    pub upstream: Option<Adjacency>,
    pub downstream: Option<Adjacency>,
    /// At an egress, the link that the explicit route sends the packets out of (RFC 4003).
    pub exit: Option<LinkId>,
    /// The label that the other direction brings in by `exit`.
    pub exit_label: Option<u32>,
    /// The explicit route from here on.
    pub route: Vec<Subobject>,
    pub explicit_labels: ExplicitLabels,
    /// From downstream.
    pub reservation: Option<Reservation>,
    /// To upstream.
    pub offer: Option<Reservation>,
    /// The VPN connection that this core LSP carries.
    pub passenger: Option<StateId>,
    /// This node announced the deletion, and waits for the answer.
    pub deleting: bool,
    pub confirmed: bool,
    pub last_error: Option<LspError>,
}

impl Message {
    /// Setup and holding. Without the object an LSP preempts nothing and is not preempted.
    pub(crate) fn priorities(&self) -> (u8, u8) {
        self.attribute.as_ref().map_or((te::WEAKEST_PRIORITY, 0), |it| (it.setup_priority, it.hold_priority))
    }

    pub(crate) fn affinity(&self) -> Affinity {
        self.attribute.as_ref().and_then(|attribute| attribute.affinity).unwrap_or_default()
    }

    pub(crate) fn asks_for(&self, flag: u8) -> bool {
        self.attribute.as_ref().is_some_and(|attribute| attribute.flags & flag != 0)
    }

    pub(crate) fn name(&self) -> String {
        self.attribute.as_ref().map(Attribute::printable_name).unwrap_or_default()
    }
}

impl State {
    pub fn role(&self) -> Role {
        match (self.head, &self.downstream) {
            (Some(_), _) => Role::Ingress,
            (None, Some(_)) => Role::Transit,
            (None, None) => Role::Egress,
        }
    }

    pub fn side(&self, side: Side) -> Option<&Adjacency> {
        match side {
            Side::Upstream => self.upstream.as_ref(),
            Side::Downstream => self.downstream.as_ref(),
        }
    }

    pub fn side_mut(&mut self, side: Side) -> Option<&mut Adjacency> {
        match side {
            Side::Upstream => self.upstream.as_mut(),
            Side::Downstream => self.downstream.as_mut(),
        }
    }

    pub fn peer(&self, side: Side) -> Option<Peer> {
        self.side(side).map(|adjacency| adjacency.peer)
    }

    pub fn bandwidth(&self) -> u64 {
        self.path.bandwidth().unwrap_or(0)
    }

    /// At the ingress the upstream label is a stand-in, which only marks the LSP.
    pub fn is_bidirectional(&self) -> bool {
        self.path.upstream_label.is_some()
    }

    /// The links that signalling or packets use on that side.
    pub fn links(&self, side: Side) -> impl Iterator<Item = LinkId> + use<> {
        let of = |it: &Adjacency| [it.peer.link(), it.channel.link(), it.return_channel.link()];
        let exit = self.exit.filter(|_| side == Side::Downstream);
        self.side(side).map(of).into_iter().flatten().flatten().chain(exit)
    }
}

#[derive(Default)]
pub(crate) struct States {
    by_id: BTreeMap<StateId, Box<State>>,
    by_key: BTreeMap<StateKey, StateId>,
    by_link: BTreeSet<(LinkId, StateId)>,
    last_id: u64,
}

impl States {
    /// A state that is not yet in the table, and has no neighbours.
    pub fn draft(&mut self, key: StateKey, path: Message) -> (StateId, State) {
        self.last_id += 1;
        // Only one sender's LSPs share, so that no other node can take over their bandwidth or priority.
        let shares = |path: &Message| path.asks_for(Attribute::SHARED_EXPLICIT);
        let sibling = (self.of_session(key.space, key.session).map(|id| &self[id])).find(|other| {
            other.key.sender.address == key.sender.address && shares(&other.path) && shares(&path)
        });
        let owner =
            sibling.map_or(Owner { protocol: Protocol::Rsvp, lsp: self.last_id }, |sibling| sibling.owner);
        let state = State {
            key,
            owner,
            path,
            head: None,
            upstream: None,
            downstream: None,
            exit: None,
            exit_label: None,
            route: Vec::new(),
            explicit_labels: ExplicitLabels::default(),
            reservation: None,
            offer: None,
            passenger: None,
            deleting: false,
            confirmed: false,
            last_error: None,
        };
        (StateId(self.last_id), state)
    }

    pub fn insert(&mut self, id: StateId, state: State) {
        self.by_key.insert(state.key, id);
        self.by_link
            .extend(state.links(Side::Upstream).chain(state.links(Side::Downstream)).map(|link| (link, id)));
        self.by_id.insert(id, Box::new(state));
    }

    pub fn remove(&mut self, id: StateId) -> Option<Box<State>> {
        let state = self.by_id.remove(&id)?;
        self.by_key.remove(&state.key);
        for link in state.links(Side::Upstream).chain(state.links(Side::Downstream)) {
            self.by_link.remove(&(link, id));
        }
        Some(state)
    }

    pub fn get(&self, id: StateId) -> Option<&State> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn side_mut(&mut self, id: StateId, side: Side) -> Option<&mut Adjacency> {
        self.by_id.get_mut(&id)?.side_mut(side)
    }

    pub fn find(&self, key: StateKey) -> Option<StateId> {
        // freeRtr cuts an IPv6 session's extended tunnel ID, which is the sender's address, to four bytes.
        let uncut = || match (key.session.extended, key.sender.address) {
            (IpAddr::V4(cut), IpAddr::V6(whole)) if whole.octets().starts_with(&cut.octets()) => self
                .by_key
                .get(&StateKey { session: Session { extended: whole.into(), ..key.session }, ..key }),
            _ => None,
        };
        self.by_key.get(&key).or_else(uncut).copied()
    }

    pub fn of_session(&self, space: Space, session: Session) -> impl Iterator<Item = StateId> {
        let first =
            StateKey { space, session, sender: Sender { address: Ipv4Addr::UNSPECIFIED.into(), lsp: 0 } };
        let same = move |key: &StateKey| key.space == space && key.session == session;
        self.by_key.range(first..).take_while(move |(key, _)| same(key)).map(|(_, id)| *id)
    }

    pub fn on_link(&self, link: LinkId) -> Vec<StateId> {
        self.by_link.range((link, StateId(0))..=(link, StateId(u64::MAX))).map(|(_, id)| *id).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (StateId, &State)> {
        self.by_id.iter().map(|(id, state)| (*id, state.as_ref()))
    }
}

impl std::ops::Index<StateId> for States {
    type Output = State;

    fn index(&self, id: StateId) -> &State {
        &self.by_id[&id]
    }
}

impl std::ops::IndexMut<StateId> for States {
    fn index_mut(&mut self, id: StateId) -> &mut State {
        self.by_id.get_mut(&id).expect("the caller has just seen the state")
    }
}
