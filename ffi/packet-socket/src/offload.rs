//! The `virtio_net_hdr` before each frame, which lists the work that the sender left to the hardware.

pub(crate) const HEADER_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;
const GSO_UDP: u8 = 5;
const GSO_ECN: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default)]
pub struct Offload {
    pub checksum: Option<PartialChecksum>,
    pub segmentation: Option<Segmentation>,
}

/// A checksum over the bytes from `start` on. Its field, `offset` further, holds only the pseudo-header's sum.
#[derive(Clone, Copy, Debug)]
pub struct PartialChecksum {
    pub start: usize,
    pub offset: usize,
}

/// The frame stands for several, each with up to `size` bytes of its payload.
#[derive(Clone, Copy, Debug)]
pub struct Segmentation {
    pub transport: Transport,
    pub size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Offload {
    /// The kernel drops, and counts, frames with any other kind of segmentation.
    #[inline]
    pub(crate) fn read(header: &[u8; HEADER_LEN]) -> Offload {
        let field = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
        let transport = match header[1] & !GSO_ECN {
            GSO_TCP_V4 | GSO_TCP_V6 => Some(Transport::Tcp),
            GSO_UDP => Some(Transport::Udp),
            _ => None,
        };
        Offload {
            checksum: (header[0] & NEEDS_CHECKSUM != 0)
                .then(|| PartialChecksum { start: field(6), offset: field(8) }),
            segmentation: transport.map(|transport| Segmentation { transport, size: field(4) }),
        }
    }
}

/// The header of a finished frame. Calling all of it "headers" has the kernel copy it out of the ring in one piece.
pub(crate) fn finished(len: u16) -> [u8; HEADER_LEN] {
    let [low, high] = len.to_le_bytes();
    [0, 0, low, high, 0, 0, 0, 0, 0, 0]
}
