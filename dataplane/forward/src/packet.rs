//! What forwarding needs from a buffer and from the worker around it.

use std::ops::Range;

use tables::{PortId, WorkerId};
use wire::checksum::Sum;

use crate::{DropReason, Outcome, Punt, Resume};

/// A chain of segments, freed on drop. All but the last are full, so the headers lie in the first.
#[allow(clippy::len_without_is_empty)]
pub trait Packet: Sized {
    fn len(&self) -> usize;
    /// The first segment.
    fn head(&self) -> &[u8];
    fn head_mut(&mut self) -> &mut [u8];
    fn segments(&self) -> impl Iterator<Item = &[u8]>;
    /// The bytes just before the packet.
    fn headroom<const N: usize>(&mut self) -> Option<&mut [u8; N]>;
    /// False if the headroom is too short.
    fn grow_front(&mut self, bytes: usize) -> bool;
    /// At most the first segment.
    fn strip_front(&mut self, bytes: usize);
    fn truncate(&mut self, len: usize);
}

pub trait Io {
    type Packet: Packet;

    /// An empty packet.
    fn allocate(&mut self) -> Option<Self::Packet>;
    /// False if there are no more buffers.
    fn append(&mut self, packet: &mut Self::Packet, bytes: &[u8]) -> bool;
    /// Counts the packet, as sent or as dropped.
    fn transmit(&mut self, port: PortId, packet: Self::Packet);
    /// False if the queue is full.
    fn hand_over(&mut self, worker: WorkerId, resume: Resume, packet: Self::Packet) -> bool;
    /// False if the queue is full.
    fn punt(&mut self, punt: Punt, packet: Self::Packet) -> bool;
}

/// Makes room for a header, and returns it.
#[inline]
pub(crate) fn prepend(packet: &mut impl Packet, len: usize) -> Result<&mut [u8], DropReason> {
    if !packet.grow_front(len) {
        return Err(DropReason::NoBuffer);
    }
    packet.head_mut().get_mut(..len).ok_or(DropReason::NoBuffer)
}

#[inline]
pub(crate) fn strip(packet: &mut impl Packet, len: usize) -> Outcome {
    if len > packet.head().len() {
        return Err(DropReason::Truncated);
    }
    packet.strip_front(len);
    Ok(())
}

/// The pieces of `range`, segment by segment.
#[inline]
fn slices(packet: &impl Packet, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    packet.segments().filter_map(move |segment| {
        let within = |at: usize| at.saturating_sub(start).min(segment.len());
        let piece = segment.get(within(range.start)..within(range.end));
        start += segment.len();
        piece.filter(|piece| !piece.is_empty())
    })
}

/// Adds everything from `start` on.
pub(crate) fn sum_from(packet: &impl Packet, start: usize, sum: Sum) -> Sum {
    slices(packet, start..packet.len()).fold(sum, Sum::bytes)
}

#[inline]
pub(crate) fn append_range<I: Io>(
    io: &mut I,
    to: &mut I::Packet,
    from: &I::Packet,
    range: Range<usize>,
) -> Outcome {
    let copied = match from.head().get(range.clone()) {
        Some(bytes) => io.append(to, bytes),
        None => slices(from, range).all(|piece| io.append(to, piece)),
    };
    copied.then_some(()).ok_or(DropReason::NoBuffer)
}
