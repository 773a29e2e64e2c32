//! Receiving. An ordinary frame costs no system call.

use std::io;

use crate::offload::{HEADER_LEN, Offload};
use crate::ring::{BODY, Ring, slot_for};
use crate::socket::Socket;

/// The longest frame that Linux builds by default, with its tags.
const LONGEST: usize = 65536 + 64;
/// What the kernel puts between a slot's header and its frame, at most.
const PREAMBLE: usize = 64;
const RING_BYTES: usize = 8 << 20;
const FEWEST_SLOTS: usize = 512;
/// For the frames that are too long for a slot: more than a TCP connection has in flight.
const QUEUE_BYTES: u32 = 8 << 20;

pub struct Frame<'a> {
    /// Without `tag`, and the offsets in `offload` count likewise.
    pub bytes: &'a mut [u8],
    /// The outer VLAN tag, which the kernel takes off: its TPID and TCI, as they were on the wire.
    pub tag: Option<[u8; 4]>,
    pub offload: Offload,
}

/// A frame of which the kernel had no room for more than the start.
pub struct Truncated;

pub struct RxRing {
    ring: Ring,
    next: usize,
    /// A frame too long for its slot comes whole through the socket's queue, to here.
    long_frame: Box<[u8]>,
    long_len: Option<usize>,
}

impl RxRing {
    pub(crate) fn open(socket: Socket, index: i32, usual_len: usize) -> io::Result<RxRing> {
        let queue = socket.size_buffer(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, QUEUE_BYTES)?;
        // Where the queue may not be long enough, spend memory on slots that hold anything.
        let slot_len = slot_for(PREAMBLE + if queue < QUEUE_BYTES { LONGEST } else { usual_len });
        let slots = (RING_BYTES / slot_len).next_power_of_two().max(FEWEST_SLOTS);
        socket.set(libc::SOL_PACKET, libc::PACKET_COPY_THRESH, 1)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        let ring = Ring::map(socket, libc::PACKET_RX_RING, slot_len, slots)?;
        ring.socket.bind(index, libc::ETH_P_ALL as u16)?;
        Ok(RxRing { ring, next: 0, long_frame: vec![0; HEADER_LEN + LONGEST].into(), long_len: None })
    }

    /// The oldest frame, which stays the same until [`RxRing::advance`].
    #[inline]
    pub fn peek(&mut self) -> Option<Result<Frame<'_>, Truncated>> {
        let status = self.ring.status(self.next);
        (status & libc::TP_STATUS_USER != 0).then(|| self.frame(status).ok_or(Truncated))
    }

    fn frame(&mut self, status: u32) -> Option<Frame<'_>> {
        if status & libc::TP_STATUS_COPY != 0 && self.long_len.is_none() {
            // If the interface went down since the last call, the first try only reports that.
            self.long_len = (0..2).find_map(|_| self.ring.socket.receive(&mut self.long_frame).ok());
        }
        // SAFETY: `status` says that the slot is ours.
        let (header, body) = unsafe { self.ring.open(self.next) };
        let len = HEADER_LEN + header.tp_len as usize;
        let whole = match self.long_len {
            Some(long_len) if long_len == len => self.long_frame.get_mut(..len)?,
            _ if header.tp_snaplen < header.tp_len => return None,
            _ => {
                body.get_mut(usize::from(header.tp_mac).checked_sub(BODY + HEADER_LEN)?..)?.get_mut(..len)?
            }
        };
        let (offload, bytes) = whole.split_first_chunk_mut()?;
        let tag = (u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci)).to_be_bytes();
        let tag = (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag);
        Some(Frame { bytes, tag, offload: Offload::read(offload) })
    }

    /// Gives the slot of the frame just seen back to the kernel.
    #[inline]
    pub fn advance(&mut self) {
        if self.ring.status(self.next) & libc::TP_STATUS_USER != 0 {
            self.ring.set_status(self.next, libc::TP_STATUS_KERNEL);
            self.next = self.next.wrapping_add(1);
            self.long_len = None;
        }
    }
}
