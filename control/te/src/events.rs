//! What a protocol must react to although it did not cause it.

use std::collections::{BTreeSet, VecDeque};

use crate::{LinkId, Protocol, Te};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The LSP lost these bookings, all that it had on the link. They are already released.
    Preempted { lsp: u64, link: LinkId, bookings: Vec<u64> },
    /// The static configuration took this label. Withdraw it and free it as usual.
    LabelTaken(u32),
    /// The link went down, was removed, or now leads elsewhere. Its bookings stay until released.
    LinkLost(LinkId),
    /// The link is new, came up, or has a new MTU, bandwidth, colour, metric or threshold.
    LinkChanged(LinkId),
}

/// Bounded without a reader: a link is listed once, and the rest only for what the protocol holds.
#[derive(Debug, Default)]
struct Queue {
    losses: VecDeque<Event>,
    lost_links: BTreeSet<LinkId>,
    changed_links: BTreeSet<LinkId>,
}

#[derive(Debug, Default)]
pub(crate) struct Events([Queue; 2]);

impl Events {
    pub(crate) fn push(&mut self, protocol: Protocol, event: Event) {
        self.0[protocol as usize].losses.push_back(event);
    }

    pub(crate) fn link_lost(&mut self, link: LinkId) {
        for queue in &mut self.0 {
            queue.lost_links.insert(link);
            queue.changed_links.remove(&link);
        }
    }

    pub(crate) fn link_changed(&mut self, link: LinkId) {
        for queue in &mut self.0 {
            queue.changed_links.insert(link);
        }
    }
}

impl Te {
    pub fn has_events(&self, protocol: Protocol) -> bool {
        let queue = &self.events.0[protocol as usize];
        !(queue.losses.is_empty() && queue.lost_links.is_empty() && queue.changed_links.is_empty())
    }

    pub fn poll_event(&mut self, protocol: Protocol) -> Option<Event> {
        let queue = &mut self.events.0[protocol as usize];
        (queue.losses.pop_front())
            .or_else(|| queue.lost_links.pop_first().map(Event::LinkLost))
            .or_else(|| queue.changed_links.pop_first().map(Event::LinkChanged))
    }
}
