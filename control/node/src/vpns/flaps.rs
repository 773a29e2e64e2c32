//! Addresses that keep moving between members, as they do when a customer has a loop.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tables::{MacKey, MemberId, Station};
use wire::Mac;

use super::Holder;

/// An address flaps if it moves this often within one window.
const MOVES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(10);
const MOST_TRACKED: usize = 1024;
const MOST_REPORTED: usize = 16;

pub(crate) struct Flap {
    pub mac: Mac,
    pub between: [String; 2],
    pub at: Duration,
}

#[derive(Default)]
pub(crate) struct Flaps {
    /// Of all addresses.
    pub moves: u64,
    /// The latest last.
    pub reported: VecDeque<Flap>,
    window_ends: Duration,
    in_window: BTreeMap<MacKey, u32>,
    has_warned: bool,
}

impl Flaps {
    pub(super) fn count(
        &mut self,
        station: Station,
        left: MemberId,
        vpn: &str,
        seats: &BTreeMap<Holder, MemberId>,
        now: Duration,
    ) {
        self.moves += 1;
        if now >= self.window_ends {
            (self.window_ends, self.has_warned) = (now + WINDOW, false);
            self.in_window.clear();
        }
        if self.in_window.len() == MOST_TRACKED && !self.in_window.contains_key(&station.key()) {
            return;
        }
        let moves = self.in_window.entry(station.key()).or_default();
        *moves += 1;
        if *moves != MOVES {
            return;
        }
        let name = |id| seats.iter().find(|(_, seat)| **seat == id).map(|(holder, _)| holder.to_string());
        let (mac, between) =
            (station.key().mac(), [left, station.member()].map(|id| name(id).unwrap_or_default()));
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("vpn {vpn}: {mac} is flapping between {}; look for a loop", between.join(" and "));
        }
        self.reported.retain(|flap| flap.mac != mac);
        if self.reported.len() == MOST_REPORTED {
            self.reported.pop_front();
        }
        self.reported.push_back(Flap { mac, between, at: now });
    }
}
