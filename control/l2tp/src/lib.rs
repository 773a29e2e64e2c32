//! L2TPv3 signalling, without I/O or a clock: RFC 3931 (but for outgoing calls, which are refused),
//! RFC 4719, RFC 5641, RFC 4667 and RFC 4623 section 5.
//!
//! A node has one [`Endpoint`]. Time is a [`Duration`](std::time::Duration) since any fixed start.
//! The same seed and the same calls give the same bytes.
//!
//! | to | call |
//! | --- | --- |
//! | configure | [`set_peer`], [`set_pseudowire`], their `remove_*`, [`set_static_session`], [`set_node`] |
//! | feed | [`receive`], [`on_timer`] at [`deadline`], [`set_circuit`], [`report_data`] |
//! | act | [`poll_output`] until it gives `None`, after any call or batch of calls |
//! | operate | [`clear_peer`], [`clear_pseudowire`], [`shutdown`], [`is_shut_down`] |
//! | inspect | [`peer_status`], [`pseudowire_status`], [`drops`] |
//!
//! Setters are idempotent and disturb only what changed. Outputs must be acted on in order: a session's
//! [`Event::Install`] comes before the datagram that announces it, and its [`Event::StopSending`] and
//! [`Event::Remove`] before the one that withdraws it. Receiving a batch before polling saves acknowledgements.
//!
//! ```
//! use l2tp::*;
//! use std::time::Duration;
//!
//! let now = Duration::ZERO;
//! let mut endpoint = Endpoint::new(Node { host_name: "pe1".into(), router_id: 0xc000_0201 }, [7; 32]);
//! let mut peer = PeerConfig::new(Transport::Ip, Remote::Address("192.0.2.2".parse()?));
//! peer.local = Some("192.0.2.1".parse()?);
//! endpoint.set_peer(PeerId(1), peer, now)?;
//! let circuit = PseudowireConfig::new(PeerId(1), Identity::number(42), PseudowireType::Port);
//! endpoint.set_pseudowire(PseudowireId(1), circuit, now)?;
//!
//! let sent = std::iter::from_fn(|| endpoint.poll_output()).filter(|o| matches!(o, Output::Datagram(_)));
//! assert_eq!(sent.count(), 1);
//! assert_eq!(endpoint.deadline(), Some(Duration::from_secs(1)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Peers that share an address
//!
//! A request goes to a peer whose transport, addresses, expected names and secret all fit it. Among several,
//! the longest prefix wins, then the one that expects more names, then the one whose remote port matches.
//! A peer with one address has one connection, and a newer one replaces it. A prefix serves many, and each
//! pseudowire stays with the router that called for it.
//!
//! # Limits
//!
//! | what | limit | past it |
//! | --- | --- | --- |
//! | peers; pseudowires | 65,536; 1,048,576 | [`ConfigError`] |
//! | signalled sessions | 131,072 | CDN, or the call waits; either is tried again |
//! | connections of a prefix | 4,096 | StopCCN |
//! | half-open or closing connections of a peer | 8, or 256 for a prefix | a stale one goes, else the request |
//! | unanswered calls on a connection | 128 | the rest wait |
//! | messages queued on a connection | 4,096, plus a CDN a session | the peer's messages are dropped |
//!
//! [`set_peer`]: Endpoint::set_peer
//! [`set_pseudowire`]: Endpoint::set_pseudowire
//! [`set_static_session`]: Endpoint::set_static_session
//! [`set_node`]: Endpoint::set_node
//! [`receive`]: Endpoint::receive
//! [`on_timer`]: Endpoint::on_timer
//! [`deadline`]: Endpoint::deadline
//! [`set_circuit`]: Endpoint::set_circuit
//! [`report_data`]: Endpoint::report_data
//! [`poll_output`]: Endpoint::poll_output
//! [`clear_peer`]: Endpoint::clear_peer
//! [`clear_pseudowire`]: Endpoint::clear_pseudowire
//! [`shutdown`]: Endpoint::shutdown
//! [`is_shut_down`]: Endpoint::is_shut_down
//! [`peer_status`]: Endpoint::peer_status
//! [`pseudowire_status`]: Endpoint::pseudowire_status
//! [`drops`]: Endpoint::drops
#![forbid(unsafe_code)]

mod auth;
mod channel;
mod config;
mod connection;
mod drops;
mod endpoint;
mod identity;
mod output;
mod reason;
mod status;
mod text;
mod timers;
pub mod wire;

pub use config::{
    ConfigError, CongestionPolicy, CookieLength, Dialect, DigestKind, Node, PeerConfig, PeerId,
    PseudowireConfig, PseudowireId, PseudowireType, Reassembly, Remote, Secret, Transport,
};
pub use drops::{Dropped, Drops};
pub use endpoint::{DataReport, Endpoint};
pub use identity::{Forwarders, Identity, Spelling};
pub use output::{
    CircuitStatus, ConnectionId, Cookie, Datagram, Event, Output, Path, Ports, ReceiveSide, SendSide,
};
pub use reason::Reason;
pub use status::{
    Authentication, Change, ConnectionStatus, PeerStatus, PseudowireStatus, RemoteNode, SessionStatus,
};

/// Signalled ones.
pub const MAX_SESSIONS: usize = 1 << 17;
