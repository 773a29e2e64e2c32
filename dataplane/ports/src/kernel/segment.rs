//! Cuts a TCP or UDP super-frame into the frames that a NIC would have sent.

use packet_socket::{PartialChecksum, Segmentation, Transport};
use wire::checksum::Sum;

use super::checksum::{self, TCP_CHECKSUM, UDP_CHECKSUM};

/// The longest run of headers that is repeated on each segment.
pub(super) const HEADERS_ROOM: usize = 512;

const TCP: u8 = 6;
const UDP: u8 = 17;
const GRE: u8 = 47;
const GRE_HAS_CHECKSUM: u8 = 0x80;
const UDP_HEADER_LEN: usize = 8;
const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// An IP header with its options or extension headers, all within the frame.
#[derive(Clone, Copy)]
struct Ip {
    v6: bool,
    start: usize,
    end: usize,
    protocol: u8,
}

impl Ip {
    fn after_ethernet(frame: &[u8]) -> Option<Ip> {
        let mut at = 12;
        while matches!(word(frame, at)?, 0x8100 | 0x88a8) {
            at += 4;
        }
        matches!(word(frame, at)?, 0x0800 | 0x86dd).then(|| Ip::at(frame, at + 2))?
    }

    fn at(frame: &[u8], start: usize) -> Option<Ip> {
        let header: &[u8; 20] = frame.get(start..)?.first_chunk()?;
        let mut ip = match header[0] {
            0x45..=0x4f => {
                Ip { v6: false, start, end: start + usize::from(header[0] & 0xf) * 4, protocol: header[9] }
            }
            0x60..=0x6f => Ip { v6: true, start, end: start + 40, protocol: header[6] },
            _ => return None,
        };
        // Hop-by-hop options, routing, and destination options (RFC 8200 section 4).
        while ip.v6 && matches!(ip.protocol, 0 | 43 | 60) {
            let [next, len] = word(frame, ip.end)?.to_be_bytes();
            (ip.protocol, ip.end) = (next, ip.end + (usize::from(len) + 1) * 8);
        }
        (ip.end <= frame.len()).then_some(ip)
    }

    /// The inner header of a tunnel, which Linux does not point out: it ends at `end` and spans the rest of the frame.
    fn ending_at(frame: &[u8], earliest: usize, end: usize) -> Option<Ip> {
        (earliest..end.min(HEADERS_ROOM)).rev().filter_map(|start| Ip::at(frame, start)).find(|ip| {
            let (at, len) = ip.length_field(frame.len());
            ip.end == end && word(frame, at) == Some(len)
        })
    }

    /// Where the length is kept, and its value in a frame of `frame_len` bytes.
    fn length_field(self, frame_len: usize) -> (usize, u16) {
        let (at, uncounted) = if self.v6 { (4, 40) } else { (2, 0) };
        (self.start + at, (frame_len - self.start - uncounted) as u16)
    }

    /// The pseudo-header's sum, but for its length.
    fn pseudo_header(self, frame: &[u8]) -> Sum {
        let addresses = if self.v6 { 8..40 } else { 12..20 };
        Sum::of(&frame[self.start..][addresses]).word(self.protocol.into())
    }

    fn patch(self, headers: &mut [u8], frame_len: usize, index: usize) {
        let (at, len) = self.length_field(frame_len);
        set_word(headers, at, len);
        if !self.v6 {
            let header = &mut headers[self.start..self.end];
            set_word(header, 4, u16::from_be_bytes([header[4], header[5]]).wrapping_add(index as u16));
            set_word(header, 10, 0);
            set_word(header, 10, Sum::of(header).finish());
        }
    }
}

pub(super) struct SuperFrame<'a> {
    headers: &'a [u8],
    payload: &'a [u8],
    size: usize,
    /// The outer header, if the sender runs a tunnel of its own, such as VXLAN.
    tunnel: Option<Ip>,
    ip: Ip,
    pseudo_header: Sum,
}

impl<'a> SuperFrame<'a> {
    pub fn parse(
        frame: &'a [u8],
        cut: Segmentation,
        partial: Option<PartialChecksum>,
    ) -> Option<SuperFrame<'a>> {
        let outer = Ip::after_ethernet(frame)?;
        let (tunnel, ip) = match partial {
            Some(partial) if partial.start != outer.end => {
                (Some(outer), Ip::ending_at(frame, outer.end, partial.start)?)
            }
            _ => (None, outer),
        };
        let (header_len, field) = match (cut.transport, ip.protocol) {
            (Transport::Tcp, TCP) => {
                (usize::from(frame.get(ip.end + 12).filter(|&&byte| byte >= 0x50)? >> 4) * 4, TCP_CHECKSUM)
            }
            (Transport::Udp, UDP) => (UDP_HEADER_LEN, UDP_CHECKSUM),
            _ => return None,
        };
        let (headers, payload) = frame.split_at_checked(ip.end + header_len)?;
        // The sender's own sum, less its length, also knows the final destination behind a routing header.
        let pseudo_header = match (partial, u16::try_from(frame.len() - ip.end)) {
            (Some(_), Ok(len)) => Sum::default().word(word(frame, ip.end + field)?).word(!len),
            _ => ip.pseudo_header(frame),
        };
        let usable = headers.len() <= HEADERS_ROOM && cut.size > 0;
        usable.then_some(SuperFrame { headers, payload, size: cut.size, tunnel, ip, pseudo_header })
    }

    pub fn segment_count(&self) -> usize {
        self.payload.len().div_ceil(self.size).max(1)
    }

    /// One segment's headers, built in `room`, and its payload.
    pub fn segment<'r>(&self, index: usize, room: &'r mut [u8; HEADERS_ROOM]) -> (&'r [u8], &'a [u8]) {
        let payload = self.payload.chunks(self.size).nth(index).unwrap_or_default();
        let headers = &mut room[..self.headers.len()];
        headers.copy_from_slice(self.headers);
        let frame_len = headers.len() + payload.len();
        self.ip.patch(headers, frame_len, index);

        let transport = &mut headers[self.ip.end..];
        let len = (frame_len - self.ip.end) as u16;
        let field = if self.ip.protocol == TCP {
            self.patch_tcp(transport, index);
            TCP_CHECKSUM
        } else {
            set_word(transport, 4, len);
            UDP_CHECKSUM
        };
        set_checksum(transport, field, self.pseudo_header.word(len), payload);
        if let Some(outer) = self.tunnel {
            outer.patch(headers, frame_len, index);
            patch_tunnel(outer, headers, payload);
        }
        (headers, payload)
    }

    fn patch_tcp(&self, header: &mut [u8], index: usize) {
        let first = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
        header[4..8].copy_from_slice(&first.wrapping_add((index * self.size) as u32).to_be_bytes());
        if index > 0 {
            header[13] &= !TCP_CWR;
        }
        if index + 1 < self.segment_count() {
            header[13] &= !TCP_FIN_PSH;
        }
    }
}

fn set_checksum(headers: &mut [u8], field: usize, seed: Sum, payload: &[u8]) {
    set_word(headers, field, 0);
    set_word(headers, field, checksum::for_field(seed.bytes(headers).bytes(payload), field));
}

fn patch_tunnel(outer: Ip, headers: &mut [u8], payload: &[u8]) {
    let pseudo_header = outer.pseudo_header(headers);
    let tunnel = &mut headers[outer.end..];
    let len = (tunnel.len() + payload.len()) as u16;
    if outer.protocol == UDP {
        set_word(tunnel, 4, len);
        if word(tunnel, UDP_CHECKSUM) != Some(0) {
            set_checksum(tunnel, UDP_CHECKSUM, pseudo_header.word(len), payload);
        }
    } else if outer.protocol == GRE && tunnel[0] & GRE_HAS_CHECKSUM != 0 {
        set_checksum(tunnel, 4, Sum::default(), payload);
    }
}

#[cfg(test)]
mod tests;
