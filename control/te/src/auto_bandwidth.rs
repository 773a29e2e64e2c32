//! Resizing an LSP to its measured rate (RFC 3214 section 4).

use std::time::Duration;

/// The rate is measured this many times in an interval, and the highest counts.
const SAMPLES: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AutoBandwidthConfig {
    pub min: u64,
    pub max: u64,
    pub interval: Duration,
    /// A difference of no more than this share of the present bandwidth is not worth signalling.
    pub threshold_percent: u8,
}

/// Turns an LSP's byte counter into the bandwidth to ask for, under either protocol.
#[derive(Clone, Debug)]
pub struct AutoBandwidth {
    config: AutoBandwidthConfig,
    bandwidth: u64,
    /// When the counter was last read, and what it said.
    last: (Duration, u64),
    samples: u32,
    peak: u64,
}

impl AutoBandwidthConfig {
    fn bound(&self, bandwidth: u64) -> u64 {
        bandwidth.max(self.min).min(self.max)
    }
}

impl AutoBandwidth {
    /// `bandwidth` is where to start, and `bytes` is the counter now.
    pub fn new(config: AutoBandwidthConfig, bandwidth: u64, now: Duration, bytes: u64) -> Self {
        Self { config, bandwidth: config.bound(bandwidth), last: (now, bytes), samples: 0, peak: 0 }
    }

    /// What the LSP should have. Always within the bounds.
    pub fn bandwidth(&self) -> u64 {
        self.bandwidth
    }

    /// When [`AutoBandwidth::sample`] is next due.
    pub fn deadline(&self) -> Duration {
        self.last.0.saturating_add((self.config.interval / SAMPLES).max(Duration::from_millis(1)))
    }

    /// Takes a reading of the bytes that have entered the LSP, or been offered to its policer. At the end of an
    /// interval, returns the new bandwidth if there is one. A reading before the deadline is ignored.
    pub fn sample(&mut self, now: Duration, bytes: u64) -> Option<u64> {
        if now < self.deadline() {
            return None;
        }
        let (then, before) = std::mem::replace(&mut self.last, (now, bytes));
        // A counter that was cleared says nothing of the rate.
        let bits = u128::from(bytes.checked_sub(before)?) * 8;
        let rate = (bits * 1_000_000_000).checked_div((now - then).as_nanos())?;
        self.peak = self.peak.max(u64::try_from(rate).unwrap_or(u64::MAX));
        self.samples = (self.samples + 1) % SAMPLES;
        if self.samples > 0 {
            return None;
        }
        let wanted = self.config.bound(std::mem::take(&mut self.peak));
        let threshold = u128::from(self.bandwidth) * u128::from(self.config.threshold_percent) / 100;
        if u128::from(wanted.abs_diff(self.bandwidth)) <= threshold {
            return None;
        }
        self.bandwidth = wanted;
        Some(wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: AutoBandwidthConfig = AutoBandwidthConfig {
        min: 800,
        max: 80_000,
        interval: Duration::from_secs(5),
        threshold_percent: 10,
    };

    /// Feeds one reading a second, and lists the results with the second that gave each.
    fn resizes(readings: &[u64]) -> Vec<(u64, u64)> {
        let mut auto = AutoBandwidth::new(CONFIG, 8000, Duration::ZERO, 0);
        let sample = |&bytes: &u64| {
            let now = auto.deadline();
            assert_eq!(auto.sample(now / 2, u64::MAX), None);
            Some((now.as_secs(), auto.sample(now, bytes)?))
        };
        readings.iter().filter_map(sample).collect()
    }

    #[test]
    fn follows_the_highest_rate_of_each_interval_within_the_bounds() {
        assert_eq!(
            resizes(&[100, 3100, 3200, 3300, 3400, 3400, 3400, 3400, 3400, 3400]),
            [(5, 24_000), (10, 800)]
        );
        assert_eq!(resizes(&[0, 0, 0, 0, u64::MAX]), [(5, 80_000)]);
    }

    #[test]
    fn a_small_difference_changes_nothing() {
        assert_eq!(resizes(&[1100; 5]), []);
        assert_eq!(resizes(&[1101; 5]), [(5, 8808)]);
    }

    #[test]
    fn a_cleared_counter_is_not_a_rate() {
        assert_eq!(resizes(&[2000, 4000, 10, 2010, 4010, 6010]), [(6, 16_000)]);
    }
}
