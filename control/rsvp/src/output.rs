//! What passes between the speaker and the node.

use std::net::IpAddr;

use te::{IncomingLabel, Ingress, LinkId};

use crate::LspId;

/// The payload of an IP packet, and what RSVP needs of its header.
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    /// `None` if it came by a port or tunnel that is no link. A bundle's component counts as the bundle.
    pub link: Option<LinkId>,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// As it arrived.
    pub ttl: u8,
    pub router_alert: bool,
    pub bytes: &'a [u8],
}

/// An IP packet to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// Send it to this link's neighbour, whatever the destination; never a bundle. `None`: route it.
    pub link: Option<LinkId>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub router_alert: bool,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(Datagram),
    /// Adds or replaces a label's entry.
    Install(IncomingLabel),
    Remove(u32),
    /// How packets now enter one of this node's LSPs; `None` when they cannot.
    Forwarding {
        lsp: LspId,
        forwarding: Option<Ingress>,
    },
    /// How packets now enter the reverse direction of a bidirectional LSP that ends here. The name and the
    /// ingress identify it, and stay the same when it is changed or set up again.
    ReturnPath {
        name: String,
        ingress: IpAddr,
        forwarding: Option<Ingress>,
    },
    /// For the log: one of this node's LSPs came up, or finished a change.
    LspUp {
        lsp: LspId,
        bandwidth: u64,
    },
    /// For the log: it went down, or fails for a new reason. With `still_up`, only a change failed.
    LspFailed {
        lsp: LspId,
        still_up: bool,
        reason: String,
    },
    /// For the log: Hellos began or ended on a link.
    Neighbor {
        link: LinkId,
        up: bool,
    },
}

/// Why a message was not acted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    Malformed,
    BadChecksum,
    UnknownType,
    TooLarge,
    /// The link does not run RSVP, or is down.
    NotEnabled,
    /// Neither addressed to this node nor marked with Router Alert.
    NotForUs,
    /// The sender is not the link's neighbour, or has no business with this message.
    WrongNeighbor,
    Unauthenticated,
    Replayed,
    OutOfOrder,
    /// It holds an object that is unknown and may not be ignored.
    UnknownObject,
    /// It is about an LSP that this node does not have.
    NoState,
    /// A Resv whose recorded route passes this node.
    Loop,
    StateLimit,
    /// A Path that was answered with a PathErr.
    Refused,
}

impl DropReason {
    pub const ALL: [Self; 15] = [
        Self::Malformed,
        Self::BadChecksum,
        Self::UnknownType,
        Self::TooLarge,
        Self::NotEnabled,
        Self::NotForUs,
        Self::WrongNeighbor,
        Self::Unauthenticated,
        Self::Replayed,
        Self::OutOfOrder,
        Self::UnknownObject,
        Self::NoState,
        Self::Loop,
        Self::StateLimit,
        Self::Refused,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::BadChecksum => "bad_checksum",
            Self::UnknownType => "unknown_type",
            Self::TooLarge => "too_large",
            Self::NotEnabled => "not_enabled",
            Self::NotForUs => "not_for_us",
            Self::WrongNeighbor => "wrong_neighbor",
            Self::Unauthenticated => "unauthenticated",
            Self::Replayed => "replayed",
            Self::OutOfOrder => "out_of_order",
            Self::UnknownObject => "unknown_object",
            Self::NoState => "no_state",
            Self::Loop => "loop",
            Self::StateLimit => "state_limit",
            Self::Refused => "refused",
        }
    }
}
