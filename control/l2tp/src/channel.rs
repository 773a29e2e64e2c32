//! Reliable delivery (RFC 3931 section 4.2 and appendix A).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::config::{MAX_WINDOW, PeerConfig};
use crate::drops::Dropped;
use crate::timers::doubled;
use crate::wire::Message;

const LONGEST_WAIT: Duration = Duration::from_secs(8);
const MAX_BACKLOG: usize = 4096;
pub const DEFAULT_WINDOW: u16 = 4;

fn wait(config: &PeerConfig, attempt: u8) -> Duration {
    doubled(config.retransmit, attempt, LONGEST_WAIT)
}

/// How long a message is tried before its connection is given up.
pub fn full_cycle(config: &PeerConfig) -> Duration {
    (0..=config.retries).map(|attempt| wait(config, attempt)).sum()
}

pub struct Channel {
    /// Bodies that have no Ns yet.
    waiting: VecDeque<Vec<u8>>,
    /// Bodies sent at least once, the first with Ns `oldest`.
    unacked: VecDeque<Vec<u8>>,
    oldest: u16,
    /// How many of `unacked` were sent since the last timeout.
    in_flight: usize,
    peer_window: usize,
    congestion_window: usize,
    slow_start_threshold: usize,
    acks_at_this_window: usize,
    /// Timeouts since the last progress.
    pub attempt: u8,
    pub retransmit_at: Option<Duration>,
    pub retransmissions: u64,

    /// The next Ns to deliver, which is the Nr to send.
    pub expected: u16,
    arrived: BTreeMap<u16, Box<Message>>,
    /// The receive window that we offered.
    pub window: u16,
    pub ack_due: bool,
}

impl Channel {
    pub fn new(window: u16) -> Self {
        Self {
            waiting: VecDeque::new(),
            unacked: VecDeque::new(),
            oldest: 0,
            in_flight: 0,
            peer_window: DEFAULT_WINDOW.into(),
            congestion_window: 1,
            slow_start_threshold: DEFAULT_WINDOW.into(),
            acks_at_this_window: 0,
            attempt: 0,
            retransmit_at: None,
            retransmissions: 0,
            expected: 0,
            arrived: BTreeMap::new(),
            window,
            ack_due: false,
        }
    }

    pub fn set_peer_window(&mut self, window: u16) {
        self.peer_window = window.min(MAX_WINDOW).into();
        self.slow_start_threshold = self.peer_window;
        // The SCCCN goes alone: freeRtr acknowledges an ICRQ that follows it closely, and then loses it.
        self.congestion_window = 1;
    }

    pub fn push(&mut self, body: Vec<u8>) {
        self.waiting.push_back(body);
    }

    pub fn next_ns(&self) -> u16 {
        self.oldest.wrapping_add(self.unacked.len() as u16)
    }

    pub fn backlog(&self) -> usize {
        self.waiting.len() + self.unacked.len()
    }

    /// Whether a message pushed now would leave at once.
    pub fn has_room(&self) -> bool {
        self.backlog() < self.congestion_window
    }

    pub fn discard_waiting(&mut self) {
        self.waiting = VecDeque::new();
    }

    /// Stops sending, but for acknowledgements.
    pub fn stop(&mut self) {
        self.discard_waiting();
        self.arrived.clear();
        self.in_flight = self.unacked.len();
        self.congestion_window = 0;
        self.retransmit_at = None;
    }

    /// The Ns and body of the next message that the windows allow.
    pub fn transmit(&mut self, config: &PeerConfig, now: Duration) -> Option<(u16, &[u8])> {
        let index = self.in_flight;
        if index >= self.congestion_window {
            return None;
        }
        if index == self.unacked.len() {
            self.unacked.push_back(self.waiting.pop_front()?);
        } else {
            self.retransmissions += 1;
        }
        self.in_flight += 1;
        self.ack_due = false;
        self.retransmit_at.get_or_insert(now + wait(config, self.attempt));
        Some((self.oldest.wrapping_add(index as u16), &self.unacked[index]))
    }

    /// Sends again without waiting for the timer, since the peer shows that it missed the message.
    pub fn resend(&mut self) {
        self.in_flight = 0;
    }

    /// Sends again now, with the back-off reset.
    pub fn start_over(&mut self) {
        (self.attempt, self.retransmit_at) = (0, None);
        self.resend();
    }

    /// Goes back to the oldest message. False once the retries are spent.
    pub fn time_out(&mut self, config: &PeerConfig) -> bool {
        if self.attempt >= config.retries {
            return false;
        }
        self.attempt += 1;
        self.slow_start_threshold = (self.congestion_window / 2).max(1);
        self.congestion_window = 1;
        self.acks_at_this_window = 0;
        self.retransmit_at = None;
        self.resend();
        true
    }

    /// Takes the peer's Nr. True if it acknowledges something new.
    pub fn acknowledge(&mut self, nr: u16, config: &PeerConfig, now: Duration) -> Result<bool, Dropped> {
        let Ok(count @ 1..) = usize::try_from(nr.wrapping_sub(self.oldest).cast_signed()) else {
            return Ok(false);
        };
        if count > self.unacked.len() {
            return Err(Dropped::BadAck);
        }
        self.unacked.drain(..count);
        self.oldest = nr;
        self.in_flight = self.in_flight.saturating_sub(count);
        self.attempt = 0;
        self.retransmit_at = (!self.unacked.is_empty()).then(|| now + wait(config, 0));
        (0..count).for_each(|_| self.widen());
        if self.backlog() == 0 {
            self.waiting.shrink_to(16);
        }
        Ok(true)
    }

    fn widen(&mut self) {
        self.acks_at_this_window += 1;
        let slow_start = self.congestion_window < self.slow_start_threshold;
        if slow_start || self.acks_at_this_window >= self.congestion_window {
            self.congestion_window = (self.congestion_window + 1).min(self.peer_window);
            self.acks_at_this_window = 0;
        }
    }

    /// Holds a message for [`Self::deliver`], if it is new and within our window.
    pub fn accept(&mut self, ns: u16, message: Message) -> Result<(), Dropped> {
        self.ack_due = true;
        match u16::try_from(ns.wrapping_sub(self.expected).cast_signed()) {
            Err(_) => Err(Dropped::Duplicate),
            Ok(ahead) if ahead >= self.window => Err(Dropped::OutOfWindow),
            Ok(_) if self.arrived.contains_key(&ns) => Err(Dropped::Duplicate),
            Ok(_) if self.backlog() >= MAX_BACKLOG => Err(Dropped::Backlog),
            Ok(_) => {
                self.arrived.insert(ns, Box::new(message));
                Ok(())
            }
        }
    }

    /// The next message in order.
    pub fn deliver(&mut self) -> Option<Box<Message>> {
        let message = self.arrived.remove(&self.expected)?;
        self.expected = self.expected.wrapping_add(1);
        Some(message)
    }
}
