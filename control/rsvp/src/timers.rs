//! Every timer of the speaker, ordered by when it is due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use te::LinkId;

use crate::LspId;
use crate::neighbor::Peer;
use crate::state::{Side, StateId};

/// Timers that are due together run in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Hello(LinkId),
    HelloSilence(LinkId),
    Retransmit(u32),
    /// Of what this node told that side.
    Refresh(StateId, Side),
    /// Of what that side told this node.
    Expiry(StateId, Side),
    Deletion(StateId),
    Attempt(LspId),
    Linger(u32),
    Notices,
    /// Acks and summary refreshes, last so that they go in few messages.
    Flush(Peer),
}

#[derive(Default)]
pub(crate) struct Timers {
    queue: BTreeSet<(Duration, Timer)>,
    due: BTreeMap<Timer, Duration>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Duration) {
        if let Some(old) = self.due.insert(timer, at) {
            self.queue.remove(&(old, timer));
        }
        self.queue.insert((at, timer));
    }

    /// Leaves a running timer alone.
    pub fn start(&mut self, timer: Timer, at: Duration) {
        if !self.due.contains_key(&timer) {
            self.set(timer, at);
        }
    }

    pub fn cancel(&mut self, timer: Timer) {
        if let Some(at) = self.due.remove(&timer) {
            self.queue.remove(&(at, timer));
        }
    }

    pub fn lingering_labels(&self) -> Vec<u32> {
        let label = |timer: &Timer| if let Timer::Linger(label) = *timer { Some(label) } else { None };
        self.due.range(Timer::Linger(0)..).map_while(|(timer, _)| label(timer)).collect()
    }

    pub fn next(&self) -> Option<Duration> {
        self.queue.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<Timer> {
        let &(_, timer) = self.queue.first().filter(|(at, _)| *at <= now)?;
        self.cancel(timer);
        Some(timer)
    }
}
