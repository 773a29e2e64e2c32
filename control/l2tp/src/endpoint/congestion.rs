//! What the data plane's counters say about a session (RFC 4719 section 5).

use std::time::Duration;

use super::session::Phase;
use super::{Endpoint, Timer};
use crate::config::PseudowireId;
use crate::reason::Reason;
use crate::timers::doubled;

/// A pseudowire's data packets since the previous report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataReport {
    pub received: u64,
    /// Gaps in the sequence numbers.
    pub lost: u64,
    pub bad_cookie: u64,
}

#[derive(Default)]
pub(super) struct Traffic {
    lossy_since: Option<Duration>,
    /// The last report had data.
    flowing: bool,
    any_received: bool,
    any_bad_cookie: bool,
}

impl Traffic {
    /// Data has come, but never with the right cookie.
    pub fn lacks_cookie(&self) -> bool {
        self.any_bad_cookie && !self.any_received
    }
}

impl Endpoint {
    /// Takes a pseudowire's counters, about once a second. An empty report may be left out if the one before
    /// it was empty too. When data stops, the peer is asked whether it still lives.
    pub fn report_data(&mut self, id: PseudowireId, report: DataReport, now: Duration) {
        self.advance(now);
        let Some(session) = self.session(id) else { return };
        let flowing = report.received > 0;
        if std::mem::replace(&mut session.traffic.flowing, flowing) && !flowing {
            let connection = session.connection;
            self.probe(connection);
        }
        self.judge_data(id, report);
    }

    fn judge_data(&mut self, id: PseudowireId, report: DataReport) {
        let now = self.now;
        let Some(pseudowire) = self.pseudowires.get_mut(&id) else { return };
        let Some(session) = &mut pseudowire.session else { return };
        let Phase::Established { since } = session.phase else { return };
        let traffic = &mut session.traffic;
        traffic.any_received |= report.received > 0;
        traffic.any_bad_cookie |= report.bad_cookie > 0;

        let (lost, total) = (u128::from(report.lost), u128::from(report.lost) + u128::from(report.received));
        let exceeded = pseudowire
            .config
            .congestion
            .filter(|policy| lost * 100 > u128::from(policy.loss_percent) * total);
        traffic.lossy_since = exceeded.map(|_| traffic.lossy_since.unwrap_or(now));
        let lossy_for = traffic.lossy_since.map_or(Duration::ZERO, |start| now - start);
        let Some(policy) = exceeded.filter(|policy| lossy_for >= policy.sustain) else {
            return self.note_established(id);
        };

        let halts = if now - since > policy.max_hold_down + lossy_for { 0 } else { pseudowire.halts };
        let hold = doubled(policy.hold_down, halts, policy.max_hold_down);
        let reason = Reason::Congested {
            loss_percent: (lost * 100).div_ceil(total) as u8,
            threshold: policy.loss_percent,
            hold_seconds: hold.as_secs() as u32,
        };
        pseudowire.halts = halts.saturating_add(1);
        pseudowire.held = true;
        pseudowire.failure = Some(reason.clone());
        self.end_session(id, reason);
        self.timers.set(Timer::Pseudowire(id), now + hold);
    }
}
