//! Named deadlines, each set and cleared in logarithmic time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;

use crate::codec::LdpId;
use crate::cr::LegId;
use crate::{ConnectionId, Source};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    SendHello(Source),
    Hold(Source),
    Reconnect(LdpId),
    SendKeepAlive(ConnectionId),
    Silence(ConnectionId),
    /// Look whether a peer that was refused a label can have one now.
    LabelsAvailable(LdpId),
    RequestPrefix(IpNet),
    RestartPseudowire(u32),
    RetryLsp(u16),
    /// A leg's request is unanswered, or its old label has drained.
    Leg(LegId),
}

#[derive(Debug, Default)]
pub(crate) struct Timers {
    by_name: BTreeMap<Timer, Duration>,
    by_time: BTreeSet<(Duration, Timer)>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Duration) {
        self.cancel(timer);
        self.by_name.insert(timer, at);
        self.by_time.insert((at, timer));
    }

    pub fn cancel(&mut self, timer: Timer) {
        if let Some(at) = self.by_name.remove(&timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn is_set(&self, timer: Timer) -> bool {
        self.by_name.contains_key(&timer)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<Timer> {
        let &(_, timer) = self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.cancel(timer);
        Some(timer)
    }
}
