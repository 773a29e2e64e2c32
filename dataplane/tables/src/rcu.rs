//! Pointers that one thread replaces while others read them, and the reclaiming of what was replaced.
//!
//! Each reader publishes the epoch that it last saw while it held no entry. Whatever was unlinked before an
//! epoch that every reader has reached is out of their sight.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
#[cfg(not(feature = "loom"))]
use std::sync::atomic::{AtomicPtr, AtomicU64, fence};

use crossbeam::utils::CachePadded;
#[cfg(feature = "loom")]
use loom::sync::atomic::{AtomicPtr, AtomicU64, fence};

/// The epoch of a reader that holds nothing and so delays nothing.
const RESTING: u64 = u64::MAX;

/// An entry, nothing, or a tombstone. A slot is written through one [`Reclaimer`] all its life, and read
/// under the [`Pin`]s of that reclaimer's readers.
pub(crate) struct Slot<T> {
    pointer: AtomicPtr<T>,
    owns: PhantomData<Arc<T>>,
}

pub(crate) enum Content<'a, T> {
    Entry(&'a T),
    Tombstone,
    Empty,
}

const TOMBSTONE: usize = 1;

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Slot { pointer: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }
}

impl<T> Slot<T> {
    #[inline(always)]
    pub fn content<'a>(&'a self, _: Pin<'a>) -> Content<'a, T> {
        let pointer = self.pointer.load(Acquire);
        if pointer.addr() > TOMBSTONE {
            // SAFETY: the pointer came from `Arc::into_raw`, and its reference is dropped only after the
            // pin's reader has announced a later epoch, which it cannot do while the pin lives.
            Content::Entry(unsafe { &*pointer })
        } else if pointer.is_null() {
            Content::Empty
        } else {
            Content::Tombstone
        }
    }

    #[inline(always)]
    pub fn get<'a>(&'a self, pin: Pin<'a>) -> Option<&'a T> {
        match self.content(pin) {
            Content::Entry(entry) => Some(entry),
            _ => None,
        }
    }

    /// Only for whatever owns the slot, as it is dropped: no reader is left to see the entry.
    pub fn release(&mut self) {
        self.swap(ptr::null_mut());
    }

    fn swap(&self, new: *mut T) -> Option<Arc<T>> {
        // A load and a store will do for a single writer.
        let old = self.pointer.load(Relaxed);
        self.pointer.store(new, Release);
        // SAFETY: the slot held this reference, from `Arc::into_raw`, and no longer does.
        (old.addr() > TOMBSTONE).then(|| unsafe { Arc::from_raw(old) })
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Proof that nothing loaded during `'a` is freed during `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Pin<'a>(PhantomData<&'a ()>);

struct Epochs {
    current: CachePadded<AtomicU64>,
    readers: Box<[CachePadded<AtomicU64>]>,
}

pub(crate) struct Participant {
    epochs: Arc<Epochs>,
    index: usize,
    resting: bool,
}

impl Participant {
    /// Lets go of everything read before. While the reader stays awake this costs a load and a store.
    #[inline]
    pub fn pin(&mut self) -> Pin<'_> {
        self.epochs.readers[self.index].store(self.epochs.current.load(Acquire), Release);
        if self.resting {
            // Pairs with the fence in `reclaim`: either the writer sees us awake, or we see its unlinking.
            fence(SeqCst);
            self.resting = false;
        }
        Pin(PhantomData)
    }

    pub fn rest(&mut self) {
        self.epochs.readers[self.index].store(RESTING, Release);
        self.resting = true;
    }
}

impl Drop for Participant {
    fn drop(&mut self) {
        self.rest();
    }
}

/// The writer's side.
pub(crate) struct Reclaimer {
    epochs: Arc<Epochs>,
    /// Each with the epoch that readers must reach first, in order.
    retired: VecDeque<(u64, Arc<dyn Send + Sync>)>,
}

impl Reclaimer {
    pub fn new(readers: usize) -> (Reclaimer, Vec<Participant>) {
        let epochs = Arc::new(Epochs {
            current: AtomicU64::new(0).into(),
            readers: (0..readers).map(|_| AtomicU64::new(RESTING).into()).collect(),
        });
        let participant = |index| Participant { epochs: epochs.clone(), index, resting: true };
        let participants = (0..readers).map(participant).collect();
        (Reclaimer { epochs, retired: VecDeque::new() }, participants)
    }

    /// The writer reads freely: nothing is freed while it is borrowed.
    pub fn pin(&self) -> Pin<'_> {
        Pin(PhantomData)
    }

    pub fn set<T: Send + Sync + 'static>(&mut self, slot: &Slot<T>, entry: Option<Arc<T>>) {
        self.replace(slot, entry.map_or(ptr::null_mut(), |entry| Arc::into_raw(entry).cast_mut()));
    }

    pub fn set_tombstone<T: Send + Sync + 'static>(&mut self, slot: &Slot<T>) {
        self.replace(slot, ptr::without_provenance_mut(TOMBSTONE));
    }

    fn replace<T: Send + Sync + 'static>(&mut self, slot: &Slot<T>, pointer: *mut T) {
        if let Some(old) = slot.swap(pointer) {
            self.retired.push_back((self.next_epoch(), old));
        }
    }

    /// Once [`Reclaimer::reclaim`] returns this or more, no reader sees what is unlinked by now.
    pub fn next_epoch(&self) -> u64 {
        self.epochs.current.load(Relaxed) + 1
    }

    /// Frees what no reader can see, and returns the epoch that all of them have reached.
    pub fn reclaim(&mut self) -> u64 {
        let current = self.next_epoch();
        self.epochs.current.store(current, Release);
        fence(SeqCst);
        let reached = self.epochs.readers.iter().map(|seen| seen.load(Acquire)).fold(current, u64::min);
        while self.retired.front().is_some_and(|(epoch, _)| *epoch <= reached) {
            self.retired.pop_front();
        }
        reached
    }

    pub fn is_idle(&self) -> bool {
        self.retired.is_empty()
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        self.reclaim();
        // A reader that outlives the writer may still be looking at the rest.
        std::mem::forget(std::mem::take(&mut self.retired).into_iter().collect::<Vec<_>>());
    }
}
