//! Storage for the neighbours that are learned or sought, with their timers, queues and limits.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use wire::Mac;

use crate::{InterfaceId, Refusal};

const MAX_ENTRIES: usize = 16_384;
/// How many entries other stations can create by asking for the node's address.
const MAX_UNSOLICITED: usize = 1024;
const MAX_WAITING_EACH: usize = 32;
/// This also bounds the solicitations that a sweep of a subnet can cause.
const MAX_WAITING: usize = 2048;

pub type Key = (InterfaceId, IpAddr);
pub type Keys = RangeInclusive<Key>;

pub const ALL: Keys = *on(0).start()..=*on(InterfaceId::MAX).end();

/// Every key of one interface.
pub const fn on(id: InterfaceId) -> Keys {
    (id, IpAddr::V4(Ipv4Addr::UNSPECIFIED))..=(id, IpAddr::V6(Ipv6Addr::from_bits(u128::MAX)))
}

#[derive(Default)]
pub struct Entry {
    pub mac: Option<Mac>,
    /// Solicitations sent since the last answer.
    pub probes: u8,
    due: Option<Duration>,
    waiting: VecDeque<Vec<u8>>,
}

impl Entry {
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }
}

#[derive(Default)]
pub struct Table {
    entries: BTreeMap<Key, Entry>,
    timers: BTreeSet<(Duration, Key)>,
    unsolicited: BTreeSet<Key>,
    waiting: usize,
}

impl Table {
    pub fn room(&self) -> usize {
        MAX_ENTRIES - self.entries.len()
    }

    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.entries.get(&key)
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Entry> {
        self.entries.get_mut(&key)
    }

    pub fn keys(&self, keys: Keys) -> Vec<Key> {
        self.entries.range(keys).map(|(key, _)| *key).collect()
    }

    /// Makes sure that there is an entry.
    pub fn add(&mut self, key: Key) -> Result<(), Refusal> {
        if self.room() == 0 && self.get(key).is_none() {
            return Err(Refusal::NeighborTableFull);
        }
        self.entries.entry(key).or_default();
        Ok(())
    }

    /// Adds an entry that the node did not ask for, if their share of the table allows.
    pub fn add_unsolicited(&mut self, key: Key) {
        if self.get(key).is_none() && self.unsolicited.len() < MAX_UNSOLICITED && self.add(key).is_ok() {
            self.unsolicited.insert(key);
        }
    }

    /// Drops the entry and whatever still waits for it.
    pub fn remove(&mut self, key: Key) {
        self.schedule(key, None);
        self.take_waiting(key);
        self.unsolicited.remove(&key);
        self.entries.remove(&key);
    }

    /// Queues a packet, adding an entry if need be. In a full queue it replaces the oldest, whose loss is
    /// the error (RFC 4861 section 7.2.2).
    pub fn hold(&mut self, key: Key, packet: Vec<u8>) -> Result<(), Refusal> {
        if self.waiting < MAX_WAITING {
            self.add(key)?;
        }
        let queue = &mut self.entries.get_mut(&key).ok_or(Refusal::NeighborQueueFull)?.waiting;
        queue.push_back(packet);
        if queue.len() > MAX_WAITING_EACH || self.waiting == MAX_WAITING {
            queue.pop_front();
            return Err(Refusal::NeighborQueueFull);
        }
        self.waiting += 1;
        Ok(())
    }

    pub fn take_waiting(&mut self, key: Key) -> VecDeque<Vec<u8>> {
        let packets = self.get_mut(key).map(|entry| std::mem::take(&mut entry.waiting)).unwrap_or_default();
        self.waiting -= packets.len();
        packets
    }

    pub fn schedule(&mut self, key: Key, due: Option<Duration>) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        if let Some(old) = std::mem::replace(&mut entry.due, due) {
            self.timers.remove(&(old, key));
        }
        self.timers.extend(due.map(|due| (due, key)));
    }

    /// Starts a new round of probes at `due`.
    pub fn restart(&mut self, key: Key, due: Duration) {
        if let Some(entry) = self.get_mut(key) {
            entry.probes = 0;
        }
        self.schedule(key, Some(due));
    }

    /// As [`Table::restart`], but never later than the entry was due.
    pub fn hasten(&mut self, key: Key, due: Duration) {
        let sooner = self.get(key).and_then(|entry| entry.due).map_or(due, |old| old.min(due));
        self.restart(key, sooner);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<Key> {
        let (_, key) = *self.timers.first().filter(|(due, _)| *due <= now)?;
        self.schedule(key, None);
        Some(key)
    }
}
