//! A ring of slots shared with the kernel. The status word that starts each slot says whose it is.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr, slice};

use crate::socket::Socket;

const PAGE: usize = 4096;
/// Where a slot's contents start, after its `tpacket2_hdr`.
pub(crate) const BODY: usize = size_of::<libc::tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);

pub(crate) struct Ring {
    pub socket: Socket,
    base: *mut u8,
    slot_len: usize,
    slots: usize,
}

// SAFETY: the mapping belongs to this value, and not to a thread.
unsafe impl Send for Ring {}

impl Ring {
    /// Maps the socket's only ring. `slots` is a power of two, and `slot_len` divides a page or is a multiple of one.
    pub fn map(socket: Socket, direction: c_int, slot_len: usize, slots: usize) -> io::Result<Ring> {
        let block_len = slot_len.max(PAGE);
        assert!(slots.is_power_of_two() && block_len.is_multiple_of(slot_len) && slot_len > BODY);
        let request = libc::tpacket_req {
            tp_block_size: block_len as u32,
            tp_block_nr: (slot_len * slots / block_len) as u32,
            tp_frame_size: slot_len as u32,
            tp_frame_nr: slots as u32,
        };
        // Version 3 holds frames back until a block fills or a timer runs out.
        socket.set(libc::SOL_PACKET, libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as c_int)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        socket.set(libc::SOL_PACKET, direction, request)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        match unsafe {
            libc::mmap(ptr::null_mut(), slot_len * slots, access, libc::MAP_SHARED, socket.fd(), 0)
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            base => Ok(Ring { socket, base: base.cast(), slot_len, slots }),
        }
    }

    /// Positions count up for ever, and wrap around the ring.
    #[inline]
    fn slot(&self, position: usize) -> *mut u8 {
        self.base.wrapping_add((position & (self.slots - 1)) * self.slot_len)
    }

    #[inline]
    fn status_word(&self, position: usize) -> &AtomicU32 {
        // SAFETY: the word is mapped and aligned, and both sides read and write it whole.
        unsafe { AtomicU32::from_ptr(self.slot(position).cast()) }
    }

    #[inline]
    pub fn status(&self, position: usize) -> u32 {
        self.status_word(position).load(Ordering::Acquire)
    }

    #[inline]
    pub fn set_status(&mut self, position: usize, status: u32) {
        self.status_word(position).store(status, Ordering::Release);
    }

    /// The `tp_len` of a slot in a transmit ring, which only we write.
    #[inline]
    pub fn frame_len(&self, position: usize) -> u32 {
        // SAFETY: the header is mapped and aligned, and no reference to it is made.
        unsafe { (*self.slot(position).cast::<libc::tpacket2_hdr>()).tp_len }
    }

    /// A slot's header and body.
    ///
    /// # Safety
    /// The kernel must not be using the slot.
    #[inline]
    pub unsafe fn open(&mut self, position: usize) -> (&mut libc::tpacket2_hdr, &mut [u8]) {
        let slot = self.slot(position);
        // SAFETY: the slot is mapped and aligned, and cannot be handed over while the ring is borrowed.
        unsafe { (&mut *slot.cast(), slice::from_raw_parts_mut(slot.add(BODY), self.slot_len - BODY)) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it any more.
        unsafe { libc::munmap(self.base.cast(), self.slot_len * self.slots) };
    }
}

/// The shortest slot that [`Ring::map`] takes with `len` bytes of body.
pub(crate) fn slot_for(len: usize) -> usize {
    if BODY + len <= PAGE / 2 { PAGE / 2 } else { (BODY + len).next_multiple_of(PAGE) }
}
