//! Tells signalling of loss, wrong cookies and silence, without reading every pseudowire's counters every second.

use std::collections::BTreeSet;
use std::time::Duration;

use forward::DropReason;
use l2tp::DataReport;
use tables::pseudowire_counter::{BAD_COOKIE, DECAP_PACKETS, LOST};

use crate::Node;
use crate::pseudowires::PseudowireId;

const INTERVAL: Duration = Duration::from_secs(1);
/// How many pseudowires take their turn in each interval, so that data that stops is noticed.
const TURNS: usize = 1024;

/// Packets received, lost, and with a wrong cookie.
pub(super) type Counts = [u64; 3];

#[derive(Default)]
pub(super) struct Watch {
    pub due: Duration,
    /// Those with a congestion policy.
    pub for_loss: BTreeSet<PseudowireId>,
    /// Those that have had a wrong cookie, until they get a right one.
    pub for_cookie: BTreeSet<PseudowireId>,
    /// The workers' total at the last report.
    bad_cookies: u64,
    /// Whose turn is next, unless it is the first one's.
    next_turn: Option<PseudowireId>,
}

impl Node {
    pub(super) fn traffic_of(&self, id: PseudowireId) -> Counts {
        let counts = self.pseudowires.meter(id).map(|meter| self.writer.read(meter)).unwrap_or_default();
        [DECAP_PACKETS, LOST, BAD_COOKIE].map(|counter| counts[counter])
    }

    pub(super) fn report_traffic(&mut self, now: Duration) {
        let watch = &mut self.signalling.watch;
        if now < watch.due {
            return;
        }
        watch.due = now + INTERVAL;
        let bad_cookies = self.workers.iter().map(|worker| worker.stats.drops(DropReason::BadCookie)).sum();
        let sessions = &self.signalling.sessions;
        let rest = watch.next_turn.map_or_else(|| sessions.range(..), |id| sessions.range(id..));
        let mut waiting = rest.map(|(id, _)| *id);
        let mut due: BTreeSet<PseudowireId> = waiting.by_ref().take(TURNS).collect();
        watch.next_turn = waiting.next();
        if std::mem::replace(&mut watch.bad_cookies, bad_cookies) == bad_cookies {
            due.extend(watch.for_loss.union(&watch.for_cookie));
        } else {
            due.extend(sessions.keys());
        }
        due.into_iter().for_each(|id| self.report_on(id, now));
    }

    fn report_on(&mut self, id: PseudowireId, now: Duration) {
        let (counts, signalling) = (self.traffic_of(id), &mut self.signalling);
        let Some(session) = signalling.sessions.get_mut(&id).filter(|it| it.connection.is_some()) else {
            return;
        };
        let before = std::mem::replace(&mut session.reported, counts);
        // A count that has fallen has been cleared meanwhile.
        let was_cleared = counts.iter().zip(before).any(|(count, before)| *count < before);
        let [received, lost, bad_cookie] =
            std::array::from_fn(|at| counts[at] - if was_cleared { 0 } else { before[at] });
        if received > 0 {
            signalling.watch.for_cookie.remove(&id);
        } else if bad_cookie > 0 {
            signalling.watch.for_cookie.insert(id);
        }
        signalling.endpoint.report_data(
            l2tp::PseudowireId(id),
            DataReport { received, lost, bad_cookie },
            now,
        );
    }
}
