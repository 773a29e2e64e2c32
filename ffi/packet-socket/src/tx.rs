//! Sending, with one system call for a batch of frames.
//!
//! A plain packet socket lets a frame exceed the MTU by one 0x8100 tag only. A ring with `virtio_net_hdr` skips that check.

use std::io;

use crate::offload::{self, HEADER_LEN};
use crate::ring::{Ring, slot_for};
use crate::socket::Socket;

const SLOTS: usize = 512;
const ETHERNET_HEADER_LEN: usize = 14;

pub struct TxRing {
    ring: Ring,
    /// The slot that the kernel looks at next. It moves only during our own system calls.
    kernel_next: usize,
    queued: usize,
}

/// What became of the queued frames.
#[derive(Debug, Default)]
pub struct Flushed {
    /// This many, from the first on, are gone. The others were taken back out of the ring.
    pub taken: usize,
    /// Those of `taken` that the kernel dropped.
    pub refused: usize,
}

impl TxRing {
    pub(crate) fn open(index: i32, longest: usize) -> io::Result<TxRing> {
        let (socket, slot_len) = (Socket::new()?, slot_for(HEADER_LEN + longest));
        socket.size_buffer(libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, (SLOTS * slot_len) as u32)?;
        // The kernel then steps over an empty slot, rather than stopping at it for good.
        socket.set(libc::SOL_PACKET, libc::PACKET_LOSS, 1)?;
        let ring = Ring::map(socket, libc::PACKET_TX_RING, slot_len, SLOTS)?;
        ring.socket.bind(index, 0)?;
        Ok(TxRing { ring, kernel_next: 0, queued: 0 })
    }

    /// Queues the frame that `pieces` make up. False if the ring is full.
    #[inline]
    pub fn push<'a>(&mut self, pieces: impl Iterator<Item = &'a [u8]>) -> bool {
        let position = self.kernel_next.wrapping_add(self.queued);
        if self.ring.status(position) & (libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_SENDING) != 0 {
            return false;
        }
        // SAFETY: the status says that the slot is free.
        let (header, body) = unsafe { self.ring.open(position) };
        header.tp_len = write_frame(body, pieces).unwrap_or(0);
        self.ring.set_status(position, libc::TP_STATUS_SEND_REQUEST);
        self.queued += 1;
        true
    }

    /// Sends what is queued, without waiting. Only a refused frame costs another system call.
    pub fn flush(&mut self) -> Flushed {
        let mut flushed = Flushed::default();
        while self.queued > 0 {
            let outcome = self.ring.socket.kick();
            self.collect(&mut flushed);
            let dropped = outcome.is_err_and(|error| error.raw_os_error() == Some(libc::ENOBUFS));
            if self.queued == 0 || !dropped {
                break;
            }
            // The kernel would try the dropped frame again and again, ahead of all others.
            // SAFETY: the kernel has put the slot back, and looks at it only during `kick`.
            if std::mem::take(&mut unsafe { self.ring.open(self.kernel_next) }.0.tp_len) == 0 {
                break;
            }
        }
        // Left in the ring, these would wait for the next batch, however long that takes.
        for offset in 0..std::mem::take(&mut self.queued) {
            self.ring.set_status(self.kernel_next.wrapping_add(offset), libc::TP_STATUS_AVAILABLE);
        }
        flushed
    }

    /// Steps over the slots that the kernel has taken.
    fn collect(&mut self, flushed: &mut Flushed) {
        while self.queued > 0 && self.ring.status(self.kernel_next) & libc::TP_STATUS_SEND_REQUEST == 0 {
            flushed.taken += 1;
            flushed.refused += usize::from(self.ring.frame_len(self.kernel_next) == 0);
            self.kernel_next = self.kernel_next.wrapping_add(1);
            self.queued -= 1;
        }
    }
}

/// Returns the bytes used, unless the frame is too short or too long to send.
fn write_frame<'a>(body: &mut [u8], pieces: impl Iterator<Item = &'a [u8]>) -> Option<u32> {
    let (header, room) = body.split_first_chunk_mut()?;
    let mut len = 0;
    for piece in pieces {
        room.get_mut(len..len + piece.len())?.copy_from_slice(piece);
        len += piece.len();
    }
    *header = offload::finished(len.try_into().ok()?);
    (len >= ETHERNET_HEADER_LEN).then_some((HEADER_LEN + len) as u32)
}
