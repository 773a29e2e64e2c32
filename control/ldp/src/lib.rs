//! LDP (RFC 5036), its pseudowires (RFC 8077) and CR-LDP (RFC 3212, RFC 3214), without I/O or a clock.
//!
//! The node owns one [`Ldp`]. Each call takes the time since start and borrows the node's [`te::Te`], which has the
//! links, the bandwidth and the labels. The same calls always give the same results.
//!
//! | for | call |
//! | --- | --- |
//! | configuration | [`Ldp::set_settings`], [`set_addresses`](Ldp::set_addresses), [`set_link`](Ldp::set_link), [`set_target`](Ldp::set_target), [`set_password`](Ldp::set_password), [`set_prefix`](Ldp::set_prefix), [`set_pseudowire`](Ldp::set_pseudowire), [`set_lsp`](Ldp::set_lsp), [`reoptimize`](Ldp::reoptimize) |
//! | UDP port 646 | [`Ldp::receive_hello`] |
//! | TCP port 646 | [`Ldp::accepted`], [`connected`](Ldp::connected), [`receive`](Ldp::receive), [`closed`](Ldp::closed) |
//! | time | [`Ldp::tick`], at the [`deadline`](Ldp::deadline) and whenever `te` has events for LDP |
//! | LANs | [`Ldp::withdraw_macs`] |
//! | commands | [`Ldp::clear_peer`], [`clear_pseudowire`](Ldp::clear_pseudowire), [`clear_lsp`](Ldp::clear_lsp), [`shutdown`](Ldp::shutdown) |
//! | `show` | [`Ldp::peers`], [`unanswered`](Ldp::unanswered), [`prefixes`](Ldp::prefixes), [`mappings`](Ldp::mappings), [`pseudowire`](Ldp::pseudowire), [`lsp`](Ldp::lsp), [`foreign_lsps`](Ldp::foreign_lsps), [`counters`](Ldp::counters) |
//!
//! A setter states what should be, and `None` removes. It touches only what differs, so repeating it does nothing.
//!
//! After any call, carry out every [`Output`] in order, and then pull bytes as TCP has room for them:
//!
//! ```
//! use std::time::Duration;
//! use ldp::{Ldp, Output, Settings, Target};
//!
//! let (now, mut te) = (Duration::ZERO, te::Te::new(0));
//! let mut ldp = Ldp::new(Settings::new([192, 0, 2, 1].into()))?;
//! ldp.set_target(now, &mut te, [192, 0, 2, 2].into(), Some(Target::default()))?;
//!
//! while let Some(output) = ldp.poll_output() {
//!     assert!(matches!(output, Output::Hello(_)));
//! }
//! let mut window = [0; 4096];
//! for connection in ldp.writable() {
//!     let count = ldp.transmit(connection, &mut window);
//!     println!("{connection:?} sends {:02x?}", &window[..count]);
//! }
//! assert_eq!(ldp.deadline(), Some(Duration::from_millis(13_500)));
//! # Ok::<(), ldp::ConfigError>(())
//! ```
//!
//! The node also listens on TCP port 646, joins 224.0.0.2 (ff02::2) on LDP's links, and pops explicit null.
//! [`limits`] lists the size of every table.
#![forbid(unsafe_code)]

mod bindings;
pub mod codec;
mod config;
mod cr;
mod dispatch;
mod inspect;
pub mod limits;
mod output;
mod prefix;
mod pseudowire;
mod session;
mod speaker;
mod timer;
mod trail;

pub use codec::{AbstractNode, ErHop, LdpId, LspId, Negotiable};
pub use config::{ConfigError, LinkConfig, Password, PrefixRoute, Settings, Target};
pub use cr::{Failure, LspConfig, Policing};
pub use inspect::{LabelSetInfo, LspInfo, PeerInfo, PrefixInfo, PseudowireInfo, Role, SessionInfo};
pub use output::{ConnectionId, Datagram, LabelOwner, Output, Security, Subject};
pub use pseudowire::{PwConfig, PwEncapsulation, PwRemote, PwType, pw_status};
pub use session::{SessionState, Source};
pub use speaker::Ldp;

/// For Hellos over UDP and for sessions over TCP.
pub const PORT: u16 = 646;
