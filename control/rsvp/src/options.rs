//! What the operator can ask for.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use te::{Affinity, WEAKEST_PRIORITY, Waypoint};

use crate::{Key, TimedKey};

pub const MAX_LSPS: usize = 30_000;
pub const MAX_HOPS: usize = 64;

/// This node's role on a link to or from an edge node (RFC 4208).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uni {
    /// This node is the edge node.
    Client,
    /// This node is the core node.
    Network,
}

/// Which explicit routes an edge may send (RFC 4208 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EroPolicy {
    #[default]
    Accept,
    Reject,
    /// Only the four-hop form, and the form that begins, loose, at the egress core node.
    Edges,
}

/// What an edge sees of recorded routes (RFC 4208 section 4). Any but `Keep` hides the core from errors and
/// notifications too, as a VPN always does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RroPolicy {
    #[default]
    Keep,
    Strip,
    /// Only the egress core node and the egress edge.
    Egress,
}

/// What becomes of an edge's NOTIFY_REQUEST (RFC 4208 section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NotifyPolicy {
    /// Pass it on. Where the core is hidden, this acts as `Relay`.
    #[default]
    Keep,
    /// Take it out; the edge gets no Notify.
    Remove,
    /// Ask for this node to be notified, whatever the edge asks; the edge gets no Notify.
    Insert,
    /// Put in this node's address, and pass notifications on to an edge that asked.
    Relay,
}

/// The label that an egress gives out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NullLabel {
    /// One of its own.
    #[default]
    Never,
    Implicit,
    Explicit,
}

/// RSVP on one link. Its addresses, bandwidth and VPN are in [`te::Link`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkOptions {
    pub uni: Option<Uni>,
    /// This and the next four apply to [`Uni::Network`].
    pub ero: EroPolicy,
    pub rro: RroPolicy,
    pub notify: NotifyPolicy,
    /// What the edge may connect to. `None`: every edge of its address space, and no core node.
    pub allowed_edges: Option<Vec<IpNet>>,
    /// Hold what the edge sends to the bandwidth of its LSP.
    pub police: bool,
    /// An INTEGRITY key that never expires.
    pub key: Option<Key>,
    /// More keys, so that one can replace another with no message lost (RFC 2747 section 5.1).
    pub key_chain: Vec<TimedKey>,
    /// The Hello interval. A neighbour that has never answered is not held to it.
    pub hello: Option<Duration>,
    /// The mean time between refreshes, of a second or more.
    pub refresh: Duration,
    /// Use reliable delivery and summary refresh if the neighbour has them (RFC 2961).
    pub refresh_reduction: bool,
    pub null_label: NullLabel,
    /// As an egress, ask for a ResvConf.
    pub confirm: bool,
    /// How many path states the neighbour may make here.
    pub max_states: usize,
}

impl Default for LinkOptions {
    fn default() -> Self {
        Self {
            uni: None,
            ero: EroPolicy::default(),
            rro: RroPolicy::default(),
            notify: NotifyPolicy::default(),
            allowed_edges: None,
            police: false,
            key: None,
            key_chain: Vec::new(),
            hello: Some(Duration::from_secs(3)),
            refresh: DEFAULT_REFRESH,
            refresh_reduction: true,
            null_label: NullLabel::default(),
            confirm: false,
            max_states: 65_536,
        }
    }
}

/// RFC 2205 section 3.7.
pub(crate) const DEFAULT_REFRESH: Duration = Duration::from_secs(30);

/// Chosen by the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathHop {
    Node(Waypoint),
    /// The label to use on the link that the hop before names (RFC 3473 section 5.1, RFC 4003).
    Label(u32),
    UpstreamLabel(u32),
}

/// An LSP that starts here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LspSpec {
    pub name: String,
    pub to: IpAddr,
    /// Default: the router ID. An edge's link address pins that link (RFC 4208 section 2).
    pub from: Option<IpAddr>,
    pub bandwidth: u64,
    /// Empty: computed, or left to the core node across a UNI.
    pub path: Vec<PathHop>,
    pub setup_priority: u8,
    pub hold_priority: u8,
    pub bidirectional: bool,
    pub affinity: Affinity,
    /// Hold what enters the LSP here to its bandwidth.
    pub police: bool,
    /// Ask the nodes on the way to report failures straight to this one.
    pub notify: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("there are {MAX_LSPS} RSVP LSPs already")]
    TooManyLsps,
    #[error("the path has more than {MAX_HOPS} hops")]
    TooManyHops,
    #[error("priorities run from 0 to 7")]
    Priority,
    #[error(
        "the holding priority is weaker than the setup priority, so two such LSPs would preempt each other for ever"
    )]
    WeakHold,
    #[error("the two ends are of different IP versions")]
    Families,
}

impl LspSpec {
    /// One way, with priorities of 4 and no constraint.
    pub fn new(name: impl Into<String>, to: IpAddr, bandwidth: u64) -> Self {
        Self {
            name: name.into(),
            to,
            from: None,
            bandwidth,
            path: Vec::new(),
            setup_priority: 4,
            hold_priority: 4,
            bidirectional: false,
            affinity: Affinity::default(),
            police: false,
            notify: false,
        }
    }

    /// What [`crate::Rsvp::set_lsp`] would refuse in this LSP, for checking a configuration beforehand.
    pub fn check(&self) -> Result<(), SpecError> {
        if self.path.len() > MAX_HOPS {
            Err(SpecError::TooManyHops)
        } else if self.setup_priority.max(self.hold_priority) > WEAKEST_PRIORITY {
            Err(SpecError::Priority)
        } else if self.hold_priority > self.setup_priority {
            Err(SpecError::WeakHold)
        } else if self.from.is_some_and(|from| from.is_ipv4() != self.to.is_ipv4()) {
            Err(SpecError::Families)
        } else {
            Ok(())
        }
    }
}
