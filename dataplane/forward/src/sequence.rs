//! Sequence numbers of L2TP, the control word and GRE, which differ only in their number space.

use std::sync::atomic::Ordering::Relaxed;

use tables::{Counters, Sequencing};
use wire::sublayer::Format;

use crate::{DropReason, Io, Outcome, Pass};

#[derive(Clone, Copy)]
pub(crate) struct Space {
    first: u32,
    size: u64,
}

impl Space {
    /// RFC 2890 section 2.2.
    pub const GRE: Space = Space { first: 0, size: 1 << 32 };

    #[inline]
    pub fn of(format: Format) -> Space {
        match format {
            // RFC 3931 section 4.6.
            Format::L2tp => Space { first: 0, size: 1 << 24 },
            // Zero means "not numbered" (RFC 4385 section 4.1).
            Format::ControlWord => Space { first: 1, size: 65535 },
        }
    }

    /// The number, or the position, that follows another.
    #[inline]
    fn step(self, value: u32, first: u32) -> u32 {
        if u64::from(value.wrapping_sub(first)) + 1 >= self.size { first } else { value + 1 }
    }

    pub fn after(self, number: u32) -> u32 {
        self.step(number, self.first)
    }
}

#[inline]
pub(crate) fn next(sequencing: &Sequencing, space: Space) -> u32 {
    let position = sequencing.numbers.next_to_send.load(Relaxed);
    sequencing.numbers.next_to_send.store(space.step(position, 0), Relaxed);
    position + space.first
}

/// How many packets were skipped before this one, or None if it is late or repeated.
#[inline]
pub(crate) fn receive(sequencing: &Sequencing, space: Space, number: u32) -> Option<u64> {
    let numbers = &*sequencing.numbers;
    let position = number.wrapping_sub(space.first);
    let mut skipped = (u64::from(position) + space.size).wrapping_sub(numbers.expected.load(Relaxed).into());
    if skipped >= space.size {
        skipped -= space.size;
    }
    if numbers.started.load(Relaxed) == 0 {
        // The peer may have been sending for long before this node started.
        numbers.started.store(1, Relaxed);
        skipped = 0;
    } else if skipped >= space.size.div_ceil(2) {
        // Late packets that are in order among themselves come from a peer that has restarted
        // (RFC 3931 appendix C).
        let continues = numbers.expected_late.load(Relaxed) == position;
        let run = if continues { numbers.late_run.load(Relaxed) + 1 } else { 1 };
        if run < sequencing.reset_after.into() {
            numbers.late_run.store(run, Relaxed);
            numbers.expected_late.store(space.step(position, 0), Relaxed);
            return None;
        }
        skipped = 0;
    }
    numbers.late_run.store(0, Relaxed);
    numbers.expected.store(space.step(position, 0), Relaxed);
    Some(skipped)
}

impl<I: Io> Pass<'_, I> {
    /// Counts what [`receive`] found: losses at `lost_at`, and a late packet in the counter after it.
    #[inline]
    pub(crate) fn count_order(&self, skipped: Option<u64>, counters: Counters, lost_at: usize) -> Outcome {
        match skipped {
            Some(skipped) => self.tables.count(counters, lost_at, skipped),
            None => self.tables.count(counters, lost_at + 1, 1),
        }
        skipped.map(drop).ok_or(DropReason::OutOfOrder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACES: [(Format, u32, u32); 2] = [(Format::L2tp, 0, 0xff_ffff), (Format::ControlWord, 1, 65535)];

    fn fresh() -> Sequencing {
        Sequencing { owner: 0, reset_after: 3, numbers: Default::default() }
    }

    fn spaces() -> impl Iterator<Item = (Space, u32, u32)> {
        let pseudowires = SPACES.into_iter().map(|(format, first, last)| (Space::of(format), first, last));
        pseudowires.chain([(Space::GRE, 0, u32::MAX)])
    }

    #[test]
    fn numbers_start_and_wrap_as_each_rfc_says() {
        for (space, first, last) in spaces() {
            let sequencing = fresh();
            assert_eq!(next(&sequencing, space), first);
            sequencing.numbers.next_to_send.store(last - first, Relaxed);
            assert_eq!([next(&sequencing, space), next(&sequencing, space)], [last, first]);
        }
    }

    #[test]
    fn gaps_count_as_loss_across_the_wrap_and_late_packets_are_refused() {
        for (space, first, last) in spaces() {
            let sequencing = fresh();
            let verdicts = [last - 3, last - 1, first + 1, first + 1, last, first + 2]
                .map(|n| receive(&sequencing, space, n));
            assert_eq!(verdicts, [Some(0), Some(1), Some(2), None, None, Some(0)]);
        }
    }

    #[test]
    fn a_restarted_peer_is_followed_but_scattered_repeats_are_not() {
        for (space, ..) in spaces() {
            let sequencing = fresh();
            let accepted = |number| receive(&sequencing, space, number).is_some();
            assert_eq!(
                [5000, 1, 2, 5001, 3, 4, 7, 9].map(accepted),
                [true, false, false, true, false, false, false, false]
            );
            assert_eq!([1, 2, 3, 4].map(accepted), [false, false, true, true]);
        }
    }
}
