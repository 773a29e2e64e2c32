//! Pools of packet buffers.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dpdk_sys as sys;

use crate::{Eal, Error, Mbuf, log};

/// The bytes that one buffer holds, after its headroom.
pub const DATA_ROOM: usize = 2048;
const ANY_NODE: i32 = -1;

/// A handle to a pool, which lasts as long as the process. Any thread may use it.
#[derive(Clone)]
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    total: u32,
}

// SAFETY: the pool's ring is multi-producer and multi-consumer, and each cache belongs to one registered thread.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// The memory that one buffer takes, with DPDK's headers and padding.
    pub const BYTES_PER_BUFFER: u64 = 2560;

    /// Makes `total` buffers, on `numa_node` if it has room. Each registered thread keeps up to 1.5 × `cache` of them.
    pub fn new(eal: &Eal, total: u32, cache: u32, numa_node: u32) -> Result<Pool, Error> {
        Pool::with_room(eal, total, cache, DATA_ROOM as u16, Some(numa_node))
    }

    pub(crate) fn with_room(
        _: &Eal,
        total: u32,
        cache: u32,
        room: u16,
        numa_node: Option<u32>,
    ) -> Result<Pool, Error> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("pool{}\0", MADE.fetch_add(1, Relaxed));
        let size = room.saturating_add(sys::RTE_PKTMBUF_HEADROOM as u16);
        let create = |node| {
            log::take();
            // SAFETY: DPDK has started; the name is terminated and DPDK copies it.
            NonNull::new(unsafe { sys::shim_pool_create(name.as_ptr().cast(), total, cache, size, node) })
        };
        let raw = numa_node.and_then(|node| create(node as i32)).or_else(|| create(ANY_NODE));
        Ok(Pool { raw: raw.ok_or_else(|| Error::last("make the buffer pool"))?, total })
    }

    /// An empty buffer, unless the pool is dry.
    #[inline]
    pub fn alloc(&self) -> Option<Mbuf> {
        // SAFETY: the pool is never freed, and a buffer that it returns is ours alone.
        unsafe { NonNull::new(sys::shim_alloc(self.raw.as_ptr())).map(|raw| Mbuf::from_raw(raw)) }
    }

    pub fn total(&self) -> u32 {
        self.total
    }

    /// Buffers neither in the pool nor in a thread's cache. Approximate while traffic flows.
    pub fn in_use(&self) -> u32 {
        // SAFETY: the pool is never freed.
        unsafe { sys::rte_mempool_in_use_count(self.raw.as_ptr()) }
    }

    pub(crate) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }
}
