//! The part of the model that L2TP signalling reads.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use l2tp::{CongestionPolicy, CookieLength, Dialect, DigestKind, Identity};

/// A tunnel's far end. Only a passive L2TP tunnel with a secret may have more than one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Remote {
    Address(IpAddr),
    Prefix(IpNet),
    Any,
}

impl Remote {
    pub fn address(self) -> Option<IpAddr> {
        match self {
            Remote::Address(address) => Some(address),
            Remote::Prefix(_) | Remote::Any => None,
        }
    }

    /// Nothing for `Any`, which is of both families.
    pub fn is_ipv4(self) -> Option<bool> {
        match self {
            Remote::Address(address) => Some(address.is_ipv4()),
            Remote::Prefix(prefix) => Some(prefix.addr().is_ipv4()),
            Remote::Any => None,
        }
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Remote::Address(address) => address.fmt(out),
            Remote::Prefix(prefix) => prefix.fmt(out),
            Remote::Any => out.write_str("any"),
        }
    }
}

/// A tunnel's control connection.
#[derive(Clone, Debug, PartialEq)]
pub struct Control {
    /// None, one, or two during a roll-over.
    pub secrets: Vec<Secret>,
    pub digest: DigestKind,
    pub always_digest: bool,
    pub hide_avps: bool,
    pub challenge: bool,
    pub hello: Duration,
    pub retransmit: Duration,
    pub retries: u8,
    pub window: u16,
    pub dialect: Dialect,
    pub passive: bool,
    pub peer_name: Option<String>,
    pub peer_router_id: Option<std::net::Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Secret {
    pub value: l2tp::Secret,
    /// Where it was read from, as written.
    pub file: Option<String>,
}

/// A pseudowire whose session IDs and cookies are agreed with the peer.
#[derive(Clone, Debug, PartialEq)]
pub struct Signalled {
    pub identity: Identity,
    /// Of the cookie that this node asks to receive.
    pub cookie: CookieLength,
    pub congestion: Option<Box<CongestionPolicy>>,
    /// Drop the port's link while the peer's circuit is down. The port then carries nothing else.
    pub propagate_link: bool,
}
