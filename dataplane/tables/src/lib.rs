//! Forwarding tables with one writer and lock-free readers.
//!
//! An entry is immutable. The [`Writer`] swaps a pointer, so a [`Reader`] sees the old entry or the new one,
//! whole, and the old one is freed once every reader has come back for a new [`View`].

mod bearers;
mod callers;
mod counters;
mod entries;
mod ipsec;
mod lan;
mod learning;
mod lines;
mod lsp;
mod macs;
mod map;
#[cfg(all(test, feature = "loom"))]
mod model_checks;
mod outer;
mod pages;
mod prefetch;
mod rcu;
mod slots;
mod spread;
mod trie;
mod view;
mod writer;

pub use callers::{Caller, Class, Classes, PEER_SHARES};
pub use counters::{Counter, Counters, Meter, label_counter, pseudowire_counter, tunnel_counter};
pub use entries::*;
pub use ipsec::{Guard, Guarded, Inbound, Protection, Sighting, Symptoms, esp_counter};
pub use lan::{Lan, MAX_MEMBERS, Member, MemberId, Seat, lan_counter};
pub use learning::{LanWriter, SWEEPS};
pub use lsp::{Bucket, Door, FarEnd, Given, LinkRules, LspHead, Onward, Policer};
pub use macs::{MacKey, MacTable, Macs, Station};
pub use outer::Outer;
pub use pages::prefer_hugepages;
pub use spread::Spread;
pub use view::{PortView, RangeTable, Reader, VLANS, View};
pub use writer::{CircuitKey, Full, Writer};

pub const MAX_PORTS: usize = 64;
const SESSION_SLOTS: usize = 1 << 18;
const QINQ_SLOTS: usize = 1 << 18;
pub const MAX_SESSIONS: usize = map::room(SESSION_SLOTS);
pub const MAX_QINQ_CIRCUITS: usize = map::room(QINQ_SLOTS);
pub const MAX_LANS: usize = 1 << 13;
pub const MAX_TUNNELS: usize = 1 << 15;
