//! Token buckets for ICMP errors: one in all, and one for each source, so that no flow silences the rest.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

const TOTAL: Rate = Rate { interval: Duration::from_millis(1), burst: 100 };
const PER_SOURCE: Rate = Rate { interval: Duration::from_millis(10), burst: 20 };
const SOURCE_BUCKETS: usize = 1024;

struct Rate {
    interval: Duration,
    burst: u32,
}

impl Rate {
    /// A bucket is just the time at which it will be full again. Returns it with one token less, if any.
    fn take(&self, full_at: Duration, now: Duration) -> Option<Duration> {
        let full_at = full_at.max(now) + self.interval;
        (full_at - now <= self.interval * self.burst).then_some(full_at)
    }
}

pub struct Limiter {
    salt: u64,
    total: Duration,
    sources: Vec<Duration>,
}

impl Limiter {
    pub fn new(salt: u64) -> Limiter {
        Limiter { salt, total: Duration::ZERO, sources: vec![Duration::ZERO; SOURCE_BUCKETS] }
    }

    /// Takes a token from both buckets, or from neither.
    pub fn allow(&mut self, source: IpAddr, now: Duration) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.salt, source).hash(&mut hasher);
        let own = &mut self.sources[hasher.finish() as usize % SOURCE_BUCKETS];
        let Some(taken) = TOTAL.take(self.total, now).zip(PER_SOURCE.take(*own, now)) else { return false };
        (self.total, *own) = taken;
        true
    }
}
