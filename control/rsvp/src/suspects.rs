//! The links that errors have named lately, so that the next path goes around them.
//!
//! The list belongs to the node and not to an LSP: an edge's retry is a new Path, and it is the core node that
//! must remember.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::seq::IndexedRandom;
use te::{Node, Space, Te};

use crate::codec::{Code, ErrorSpec, InterfaceId, Subobject};
use crate::neighbor::Peer;
use crate::state::{Side, State, StateId};
use crate::{Context, Rsvp};

const MEMORY: Duration = Duration::from_secs(60);
const MAX_SUSPECTS: usize = 256;
/// A Path that was repeated this often, over three seconds or more, is not merely waiting for its answer.
const FUTILE_REPEATS: u32 = 2;

struct Suspect {
    interface: Node,
    until: Duration,
    /// A smaller or stronger request may still get through.
    bandwidth: u64,
    setup_priority: u8,
}

/// Newest first.
#[derive(Default)]
pub(crate) struct Suspects(VecDeque<Suspect>);

/// The interface that an error names; if it names only a router, the one that the route leaves it towards.
fn blamed(te: &Te, state: &State, error: &ErrorSpec) -> Option<Node> {
    match error.interfaces.first() {
        Some(&InterfaceId::Address(address)) => Some(address.into()),
        Some(&InterfaceId::Index { router, interface }) => {
            Some(Node::Unnumbered { router: Ipv4Addr::from(router).into(), interface })
        }
        _ => {
            let mut hops = state.route.iter().filter_map(Subobject::waypoint).map(|hop| hop.node);
            let on_route = hops.any(|hop| te.router_of(Space::PROVIDER, &hop) == Some(error.node));
            if on_route { hops.next() } else { Some(error.node.into()) }
        }
    }
}

impl Suspects {
    pub fn note(&mut self, te: &Te, now: Duration, state: &State, error: &ErrorSpec) {
        let (bandwidth, setup_priority) = match error.code {
            Code::NO_BANDWIDTH | Code::PREEMPTED => (state.bandwidth(), state.path.priorities().0),
            Code::NO_ROUTE | Code::BAD_STRICT_NODE => (0, 0),
            _ => return,
        };
        if let Some(interface) = blamed(te, state, error) {
            self.add(Suspect { interface, until: now + MEMORY, bandwidth, setup_priority });
        }
    }

    fn add(&mut self, suspect: Suspect) {
        self.clear(suspect.interface);
        self.0.truncate(MAX_SUSPECTS - 1);
        self.0.push_front(suspect);
    }

    pub fn clear(&mut self, interface: Node) {
        self.0.retain(|suspect| suspect.interface != interface);
    }

    /// The links that would probably refuse this request, newest first.
    pub fn against(&self, now: Duration, bandwidth: u64, setup_priority: u8) -> Vec<Node> {
        let applies = |it: &&Suspect| bandwidth >= it.bandwidth && setup_priority >= it.setup_priority;
        self.0
            .iter()
            .take_while(|suspect| suspect.until > now)
            .filter(applies)
            .map(|suspect| suspect.interface)
            .collect()
    }
}

impl Rsvp {
    /// Called for a state that is being given up. If this node chose its route and nothing ever answered, no error
    /// says which link swallowed the Path. One is drawn by lot, so that the retries try other ways.
    pub(crate) fn suspect_silence(&mut self, cx: &Context, id: StateId) {
        let state = &self.states[id];
        let chose_route = state.head.is_some() || self.edge(state.peer(Side::Upstream)).is_some();
        let Some(downstream) = state.downstream.as_ref() else { return };
        let futile = downstream.advert.as_ref().is_some_and(|advert| advert.refreshes >= FUTILE_REPEATS);
        let Peer::Link(link) = downstream.peer else { return };
        if !chose_route || !futile || state.reservation.is_some() || state.last_error.is_some() {
            return;
        }
        let answers_hellos = self.neighbor(link).is_some_and(|neighbor| neighbor.hello_up);
        let first = cx.te.link(link).filter(|_| !answers_hellos).map(|link| link.far_end().node());
        let later = state.route.iter().filter_map(Subobject::waypoint).skip(1).filter(|hop| !hop.loose);
        let links: Vec<_> = first.into_iter().chain(later.map(|hop| hop.node)).collect();
        if let Some(&interface) = links.choose(&mut self.rng) {
            self.suspects.add(Suspect { interface, until: cx.now + MEMORY, bandwidth: 0, setup_priority: 0 });
        }
    }
}
