//! A packet that is sent several times.

use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::{Mbuf, Pool};

/// What a copy that shares has to itself: enough for every header that forwarding reads or changes.
const PRIVATE_BYTES: usize = 192;
/// Up to this length, copying is cheaper than a second buffer and an atomic count.
const ALWAYS_COPIED: usize = 512;

/// A packet that can no longer be written, and so may lend its bytes to copies.
pub struct Original {
    packet: Mbuf,
    is_shared: bool,
}

impl From<Mbuf> for Original {
    #[inline]
    fn from(packet: Mbuf) -> Original {
        Original { packet, is_shared: false }
    }
}

impl Original {
    /// With `may_chain`, a long packet's copy shares all but its first bytes. None if the pool is dry.
    #[inline]
    pub fn copy(&mut self, pool: &Pool, may_chain: bool) -> Option<Mbuf> {
        let (mut copy, head) = (pool.alloc()?, self.packet.head());
        if !may_chain || head.len() <= ALWAYS_COPIED {
            return self.packet.segments().all(|segment| copy.append(segment, pool)).then_some(copy);
        }
        copy.append(&head[..PRIVATE_BYTES], pool).then_some(())?;
        // SAFETY: the packet is well formed, and no longer written now that it is marked. The clone holds its own
        // references to the buffers, and is only ever the rest of a chain, which `Mbuf` does not write.
        let mut rest =
            unsafe { Mbuf::from_raw(NonNull::new(sys::shim_clone(self.packet.as_ptr(), pool.as_ptr()))?) };
        self.is_shared = true;
        rest.strip_front(PRIVATE_BYTES);
        copy.chain(rest).then_some(copy)
    }

    /// The packet itself, unless a copy shares its bytes.
    #[inline]
    pub fn into_last_copy(mut self, pool: &Pool, may_chain: bool) -> Option<Mbuf> {
        if self.is_shared { self.copy(pool, may_chain) } else { Some(self.packet) }
    }
}
