//! Changes of state, at a rate that neither a large reload nor a flapping peer can raise.

use std::fmt::{Arguments, Display};
use std::time::Duration;

use l2tp::Reason;

const PERIOD: Duration = Duration::from_secs(5);
/// In a period, for each kind, so that a peer's line is not lost among the others.
const LINES: u32 = 20;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Peer,
    /// A pseudowire or an LSP.
    Service,
}

#[derive(Default)]
pub(crate) struct Log {
    period_ends: Duration,
    /// The changes in this period, of each kind.
    changes: [u32; 2],
}

impl Log {
    pub fn peer(&mut self, name: &str, reason: Option<Reason>, now: Duration) {
        // The tunnel has logged what is wrong with its way.
        if !matches!(reason, Some(Reason::NoRoute | Reason::NoPseudowires)) {
            self.write(Kind::Peer, format_args!("peer {name}"), reason, now);
        }
    }

    pub fn pseudowire(&mut self, name: &str, reason: Option<Reason>, now: Duration) {
        self.write(Kind::Service, format_args!("pseudowire {name}"), reason, now);
    }

    pub fn neighbor(&mut self, link: &str, change: &str, now: Duration) {
        if self.admits(Kind::Peer, now) {
            tracing::info!("link {link}: the neighbour {change}");
        }
    }

    pub fn lsp(&mut self, name: &str, change: Arguments, now: Duration) {
        if self.admits(Kind::Service, now) {
            tracing::info!("LSP {name}: {change}");
        }
    }

    pub fn write(&mut self, kind: Kind, subject: Arguments, reason: Option<impl Display>, now: Duration) {
        match reason {
            _ if !self.admits(kind, now) => {}
            Some(reason) => tracing::info!("{subject}: down: {reason}"),
            None => tracing::info!("{subject}: up"),
        }
    }

    /// Counts a change, and says whether it gets a line.
    fn admits(&mut self, kind: Kind, now: Duration) -> bool {
        let kind = kind as usize;
        self.catch_up(now);
        if self.changes == [0; 2] {
            self.period_ends = now + PERIOD;
        }
        self.changes[kind] = self.changes[kind].saturating_add(1);
        self.changes[kind] <= LINES
    }

    fn omitted(&self) -> u64 {
        self.changes.iter().map(|count| u64::from(count.saturating_sub(LINES))).sum()
    }

    /// Ends a period that is over.
    pub fn catch_up(&mut self, now: Duration) {
        if now >= self.period_ends {
            if self.omitted() > 0 {
                tracing::info!("{} more changes of state were not logged", self.omitted());
            }
            self.changes = [0; 2];
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        (self.omitted() > 0).then_some(self.period_ends)
    }
}
