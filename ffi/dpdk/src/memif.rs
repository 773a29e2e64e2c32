//! Queues of the memif driver, kept clear of three faults that it has in 22.11.
//!
//! - When the peer leaves, DPDK's interrupt thread unmaps the rings under any burst that is in progress.
//! - A ring slot that once continued a frame stays marked so, and later joins two frames into one.
//! - A segment longer than a slot overwrites the next slot.

use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::{BURST, Burst, DATA_ROOM, Eal, Error, Mbuf, Pool, RxQueue, TxQueue};

/// A count that is odd while its queue is in the driver. It has cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
struct Activity(AtomicU32);

static ACTIVITIES: Mutex<Vec<Weak<Activity>>> = Mutex::new(Vec::new());

impl Activity {
    fn new() -> Arc<Activity> {
        let activity = Arc::default();
        ACTIVITIES.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&activity));
        // SAFETY: the hook may run on any thread, at any time.
        unsafe { dpdk_sys::shim_before_unregister(Some(wait_for_bursts)) };
        activity
    }

    #[inline]
    fn during<T>(&self, burst: impl FnOnce() -> T) -> T {
        let before = self.0.fetch_add(1, Ordering::SeqCst);
        let result = burst();
        self.0.store(before.wrapping_add(2), Ordering::Release);
        result
    }
}

/// Runs after the driver marks a port disconnected, which stops new bursts, and before it unmaps the rings.
extern "C" fn wait_for_bursts() {
    fence(Ordering::SeqCst);
    for activity in ACTIVITIES.lock().unwrap_or_else(PoisonError::into_inner).iter().filter_map(Weak::upgrade)
    {
        let seen = activity.0.load(Ordering::Acquire);
        while seen % 2 == 1 && activity.0.load(Ordering::Acquire) == seen {
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}

pub struct MemifRx {
    queue: RxQueue,
    activity: Arc<Activity>,
}

impl MemifRx {
    pub fn new(queue: RxQueue) -> MemifRx {
        MemifRx { queue, activity: Activity::new() }
    }

    #[inline]
    pub fn receive(&mut self, burst: &mut Burst) {
        self.activity.during(|| self.queue.receive(burst));
    }
}

/// Sends each frame in a single slot.
pub struct MemifTx {
    queue: TxQueue,
    activity: Arc<Activity>,
    slot_len: usize,
    /// Its buffers are longer than a slot, which also makes the driver check the room that the peer offers.
    long_buffers: Pool,
}

impl MemifTx {
    /// `slot_len` is the device's `bsize`. Longer frames are not sent.
    pub fn new(eal: &Eal, queue: TxQueue, slot_len: u16) -> Result<MemifTx, Error> {
        let long_buffers = Pool::with_room(eal, BURST as u32, 0, slot_len.saturating_add(1), None)?;
        Ok(MemifTx { queue, activity: Activity::new(), slot_len: slot_len.into(), long_buffers })
    }

    #[inline]
    pub fn send(&mut self, burst: &mut Burst) -> usize {
        let usual_len = self.slot_len.min(DATA_ROOM);
        let ready =
            burst.count_while(|mbuf| mbuf.segment_count() == 1 && mbuf.len() <= usual_len || self.join(mbuf));
        self.activity.during(|| self.queue.send_front(burst, ready))
    }

    /// Replaces a frame with a copy in one buffer.
    #[cold]
    fn join(&self, mbuf: &mut Mbuf) -> bool {
        let Some(mut joined) = self.long_buffers.alloc().filter(|_| mbuf.len() <= self.slot_len) else {
            return false;
        };
        let copied = mbuf.segments().all(|segment| joined.append(segment, &self.long_buffers));
        if copied {
            *mbuf = joined;
        }
        copied
    }
}
