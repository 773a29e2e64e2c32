//! What a link does to the frames that enter it.

use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;

/// The default is a sound link with a delay of 1 ms.
#[derive(Clone, Copy, Debug)]
pub struct Faults {
    pub delay: Duration,
    /// The chances for each frame, from 0 to 1.
    pub loss: f64,
    pub duplication: f64,
    pub reordering: f64,
    /// A reordered frame, or a second copy, comes up to this much later.
    pub lag: Duration,
    /// The link works for up to the first time, then loses everything for up to the second, in turns.
    pub partitions: Option<(Duration, Duration)>,
}

impl Default for Faults {
    fn default() -> Faults {
        let (delay, lag) = (Duration::from_millis(1), Duration::from_millis(50));
        Faults { delay, loss: 0.0, duplication: 0.0, reordering: 0.0, lag, partitions: None }
    }
}

/// A frame as it enters a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub at: Duration,
    /// The node's name.
    pub sender: String,
    pub frame: Vec<u8>,
}

type Filter = Box<dyn FnMut(&mut Seen) -> bool>;

#[derive(Default)]
pub(crate) struct Link {
    faults: Faults,
    pub is_cut: bool,
    /// When the present, or next, of the faults' partitions starts and ends.
    outage: (Duration, Duration),
    pub filter: Option<Filter>,
    pub tap: Option<Vec<Seen>>,
}

fn up_to(most: Duration, random: &mut StdRng) -> Duration {
    most.mul_f64(random.random()) + Duration::from_nanos(1)
}

impl Link {
    pub fn set_faults(&mut self, faults: Faults, now: Duration) {
        (self.faults, self.outage) = (faults, (now, now));
    }

    /// Each copy that reaches the far end, and when.
    pub fn carry(&mut self, mut seen: Seen, random: &mut StdRng) -> Vec<(Duration, Vec<u8>)> {
        let (now, faults) = (seen.at, self.faults);
        if let Some(tap) = &mut self.tap {
            tap.push(seen.clone());
        }
        let passes = self.filter.as_mut().is_none_or(|filter| filter(&mut seen));
        if !passes || self.is_partitioned(now, random) || random.random_bool(faults.loss) {
            return Vec::new();
        }
        let arrival = now + faults.delay;
        let lag =
            if random.random_bool(faults.reordering) { up_to(faults.lag, random) } else { Duration::ZERO };
        let copy = random.random_bool(faults.duplication).then(|| seen.frame.clone());
        let copy = copy.map(|frame| (arrival + up_to(faults.lag, random), frame));
        [(arrival + lag, seen.frame)].into_iter().chain(copy).collect()
    }

    fn is_partitioned(&mut self, now: Duration, random: &mut StdRng) -> bool {
        let Some((working, cut)) = self.faults.partitions else { return self.is_cut };
        while self.outage.1 <= now {
            let start = self.outage.1 + up_to(working, random);
            self.outage = (start, start + up_to(cut, random));
        }
        self.is_cut || self.outage.0 <= now
    }
}
