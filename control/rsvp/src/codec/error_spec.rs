//! Errors, as numbers and in words (RFC 2205 appendix B, RFC 3209 section 4.5, RFC 3473 section 13.1).

use std::fmt;
use std::net::IpAddr;

use super::InterfaceId;

/// An error code and its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u8, pub u16);

impl Code {
    pub const CONFIRMATION: Self = Self(0, 0);
    pub const NO_BANDWIDTH: Self = Self(1, 2);
    pub const POLICY: Self = Self(2, 0);
    pub const PREEMPTED: Self = Self(2, 5);
    pub const NO_PATH: Self = Self(3, 0);
    pub const NO_SENDER: Self = Self(4, 0);
    pub const UNKNOWN_STYLE: Self = Self(6, 0);
    pub const UNSUPPORTED_SERVICE: Self = Self(21, 2);
    pub const BAD_FLOWSPEC: Self = Self(21, 3);
    pub const BAD_TSPEC: Self = Self(21, 4);
    /// "RSVP System error", whose values each implementation chooses.
    pub const TOO_MUCH_STATE: Self = Self(23, 1);
    pub const BAD_EXPLICIT_ROUTE: Self = Self(24, 1);
    pub const BAD_STRICT_NODE: Self = Self(24, 2);
    pub const BAD_LOOSE_NODE: Self = Self(24, 3);
    pub const BAD_INITIAL_SUBOBJECT: Self = Self(24, 4);
    pub const NO_ROUTE: Self = Self(24, 5);
    pub const UNACCEPTABLE_LABEL: Self = Self(24, 6);
    pub const ROUTING_LOOP: Self = Self(24, 7);
    pub const NON_RSVP_HOP: Self = Self(24, 8);
    pub const NO_LABEL: Self = Self(24, 9);
    pub const UNSUPPORTED_PAYLOAD: Self = Self(24, 10);
    pub const LABEL_SET: Self = Self(24, 11);
    pub const SWITCHING_TYPE: Self = Self(24, 12);
    pub const UNSUPPORTED_ENCODING: Self = Self(24, 14);
    pub const UNSUPPORTED_PROTECTION: Self = Self(24, 15);
    pub const UNKNOWN_INTERFACE: Self = Self(24, 16);
    pub const RRO_TOO_LARGE: Self = Self(25, 1);
    pub const RRO_NOTIFICATION: Self = Self(25, 2);

    pub const fn conflicting_style(existing: super::Style) -> Self {
        Self(5, existing.0 as u16)
    }

    pub const fn unknown_class(class: u8, c_type: u8) -> Self {
        Self(13, u16::from_be_bytes([class, c_type]))
    }

    pub const fn unknown_c_type(class: u8, c_type: u8) -> Self {
        Self(14, u16::from_be_bytes([class, c_type]))
    }

    /// Whether it only informs, and leaves the LSP as it is.
    pub(crate) fn is_notice(self) -> bool {
        matches!(self.0, 0 | 25)
    }

    fn words(self) -> &'static str {
        match self {
            Self::NO_BANDWIDTH => "the requested bandwidth is unavailable",
            Self::PREEMPTED | Self(12, _) => "it was preempted",
            Self::UNSUPPORTED_SERVICE => "unsupported service",
            Self::BAD_FLOWSPEC => "bad FLOWSPEC value",
            Self::BAD_TSPEC => "bad TSPEC value",
            Self::BAD_EXPLICIT_ROUTE => "bad explicit route",
            Self::BAD_STRICT_NODE => "a strict hop is not adjacent",
            Self::BAD_LOOSE_NODE => "a loose hop cannot be reached",
            Self::BAD_INITIAL_SUBOBJECT => "the explicit route does not begin at the node that got it",
            Self::NO_ROUTE => "no route is available toward the destination",
            Self::UNACCEPTABLE_LABEL => "unacceptable label value",
            Self::ROUTING_LOOP => "the route has a loop",
            Self::NON_RSVP_HOP => "a router without RSVP stands in the path",
            Self::NO_LABEL => "no label could be allocated",
            Self::UNSUPPORTED_PAYLOAD => "unsupported payload type",
            Self::LABEL_SET => "no label of the label set is available",
            Self::SWITCHING_TYPE => "unsupported switching type",
            Self::UNSUPPORTED_ENCODING => "unsupported encoding",
            Self::UNSUPPORTED_PROTECTION => "unsupported link protection",
            Self::UNKNOWN_INTERFACE => "unknown interface index",
            Self::RRO_TOO_LARGE | Self::RRO_NOTIFICATION => "the recorded route is too large for the MTU",
            Self(0, _) => "confirmation",
            Self(1, _) => "admission control failed",
            Self(2, _) => "policy does not allow it",
            Self(3, _) => "no path state for the reservation",
            Self(4, _) => "no sender for the reservation",
            Self(5, _) => "conflicting reservation style",
            Self(6, _) => "unknown reservation style",
            Self(13, _) => "unknown object class",
            Self(14, _) => "unknown C-Type of object class",
            Self(21 | 22, _) => "traffic control error",
            Self(23, _) => "RSVP system error, such as a full table",
            Self(24, _) => "routing problem",
            Self(25, _) => "notification",
            _ => "unknown error",
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words())?;
        if matches!(self.0, 13 | 14) {
            write!(f, " {}", self.1 >> 8)?;
        }
        Ok(())
    }
}

/// ERROR_SPEC; with interfaces, its IF_ID form (RFC 3473 section 8.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorSpec {
    pub node: IpAddr,
    pub flags: u8,
    pub code: Code,
    pub interfaces: Vec<InterfaceId>,
}

impl ErrorSpec {
    pub const IN_PLACE: u8 = 0x01;
    pub const PATH_STATE_REMOVED: u8 = 0x04;

    pub fn new(node: IpAddr, code: Code) -> Self {
        Self { node, flags: 0, code, interfaces: Vec::new() }
    }

    pub fn state_removed(&self) -> bool {
        self.flags & Self::PATH_STATE_REMOVED != 0
    }
}
