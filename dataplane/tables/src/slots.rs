//! Large arrays of slots, which cost time and memory only where they are written.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::MmapMut;

use crate::rcu::Slot;

/// The slots in a page.
const CHUNK: usize = 512;

pub(crate) struct Slots<T, const N: usize> {
    array: NonNull<[Slot<T>; N]>,
    /// The chunks that dropping must look at.
    written: Box<[AtomicBool]>,
    /// The allocator would clear recycled memory page by page; a mapping comes empty.
    _pages: MmapMut,
}

// SAFETY: this owns its slots as a box would, and a slot owns an `Arc<T>`.
unsafe impl<T: Send + Sync, const N: usize> Send for Slots<T, N> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync, const N: usize> Sync for Slots<T, N> {}

impl<T, const N: usize> Slots<T, N> {
    pub fn new() -> Self {
        let layout = Layout::new::<[Slot<T>; N]>();
        let mut pages = MmapMut::map_anon(layout.size()).unwrap_or_else(|_| handle_alloc_error(layout));
        let array = NonNull::from(&mut pages[..]).cast();
        if cfg!(feature = "loom") {
            // SAFETY: the mapping has the array's size, and is aligned to a page.
            unsafe { array.write(std::array::from_fn(|_| Slot::default())) };
        }
        Slots {
            array,
            written: (0..N.div_ceil(CHUNK)).map(|_| AtomicBool::new(false)).collect(),
            _pages: pages,
        }
    }

    /// An entry put in a slot that did not come from here would never be freed.
    pub fn to_write(&self, index: usize) -> &Slot<T> {
        self.written[index / CHUNK].store(true, Relaxed);
        &self[index]
    }
}

impl<T, const N: usize> Deref for Slots<T, N> {
    type Target = [Slot<T>; N];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the mapping lives as long as `self`. Outside loom a slot is one `AtomicPtr`, for which zero
        // is the null pointer; under loom `new` wrote each one.
        unsafe { self.array.as_ref() }
    }
}

impl<T, const N: usize> Drop for Slots<T, N> {
    fn drop(&mut self) {
        // SAFETY: as in `deref`, and nothing else borrows the array now.
        let chunks = unsafe { self.array.as_mut() }.chunks_mut(CHUNK);
        let written = chunks.zip(&self.written).filter(|(_, written)| written.load(Relaxed));
        written.flat_map(|(chunk, _)| chunk).for_each(Slot::release);
    }
}
