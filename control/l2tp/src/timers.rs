//! One deadline for each key, and back-off.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::Rng;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// What lasted this long was no failed attempt.
const STABLE: Duration = Duration::from_secs(10);

pub struct Timers<K> {
    by_key: BTreeMap<K, Duration>,
    by_time: BTreeSet<(Duration, K)>,
}

impl<K: Copy + Ord> Timers<K> {
    pub fn new() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }

    pub fn set(&mut self, key: K, at: Duration) {
        if let Some(old) = self.by_key.insert(key, at) {
            self.by_time.remove(&(old, key));
        }
        self.by_time.insert((at, key));
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
    }

    pub fn get(&self, key: K) -> Option<Duration> {
        self.by_key.get(&key).copied()
    }

    pub fn next(&self) -> Option<Duration> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.cancel(key);
        Some(key)
    }
}

/// `first`, doubled `times` times, but no more than `cap` or `first`, whichever is longer.
pub fn doubled(first: Duration, times: u8, cap: Duration) -> Duration {
    first.saturating_mul(1 << times.min(31)).min(cap.max(first))
}

/// Three quarters of `period` to all of it.
pub fn jittered(period: Duration, rng: &mut impl Rng) -> Duration {
    period * rng.random_range(750..=1000) / 1000
}

/// The waits between attempts at a connection or a session.
#[derive(Default)]
pub struct Backoff(u8);

impl Backoff {
    pub fn next(&mut self, rng: &mut impl Rng) -> Duration {
        let wait = doubled(FIRST_RETRY, self.0, LONGEST_RETRY);
        self.0 = self.0.saturating_add(1);
        jittered(wait, rng)
    }

    pub fn lasted(&mut self, uptime: Duration) {
        if uptime >= STABLE {
            self.0 = 0;
        }
    }
}
