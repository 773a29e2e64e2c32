//! Cutting a packet into pieces. The first piece is the packet's own buffer; only the rest is copied.

use arrayvec::ArrayVec;
use tables::{Path, tunnel_counter};
use wire::bytes::{be16, put, put16};
use wire::ip::{self, V4_HEADER, V6_FRAGMENT_HEADER, V6_HEADER};

use crate::packet::{append_range, prepend};
use crate::{DropReason, Io, Outcome, Packet, Pass};

/// Enough for the longest frame over a path MTU of 256.
const MAX_PIECES: usize = 64;

pub(crate) type Pieces<P> = ArrayVec<P, MAX_PIECES>;

impl<I: Io> Pass<'_, I> {
    /// Each piece has the packet's first `header_len` bytes, then up to `step` bytes of the rest.
    pub(crate) fn split(
        &mut self,
        mut packet: I::Packet,
        header_len: usize,
        step: usize,
        pieces: &mut Pieces<I::Packet>,
    ) -> Outcome {
        let len = packet.len();
        if step == 0 || len.saturating_sub(header_len) > step * MAX_PIECES {
            return Err(DropReason::TooBig);
        }
        let mut start = header_len + step;
        while start < len {
            let mut piece = self.io.allocate().ok_or(DropReason::NoBuffer)?;
            if header_len > 0 {
                append_range(self.io, &mut piece, &packet, 0..header_len)?;
            }
            append_range(self.io, &mut piece, &packet, start..len.min(start + step))?;
            pieces.push(piece);
            start += step;
        }
        packet.truncate(header_len + step);
        pieces.insert(0, packet);
        Ok(())
    }

    /// Fragments the IP packet at `ip_at` to `mtu` bytes, repeating what lies before it. An IPv6 packet must be
    /// the node's own, and so have no extension headers.
    pub(crate) fn split_ip(
        &mut self,
        packet: I::Packet,
        ip_at: usize,
        mtu: usize,
        pieces: &mut Pieces<I::Packet>,
    ) -> Outcome {
        let header = packet.head().get(ip_at..).unwrap_or_default();
        if header.first().is_some_and(|first| first >> 4 == 6) {
            return self.split_v6(packet, ip_at, mtu, pieces);
        }
        let (header_len, flags) =
            (ip::v4_header_len(header), be16(header, ip::V4_FLAGS_AT).unwrap_or_default());
        let step = mtu.saturating_sub(header_len) & !7;
        // The packet may be a fragment already.
        let first_offset = usize::from(flags & ip::OFFSET) * 8;
        if first_offset + packet.len() - ip_at > usize::from(u16::MAX) {
            return Err(DropReason::Malformed);
        }
        self.split(packet, ip_at + header_len, step, pieces)?;
        let last = pieces.len() - 1;
        for (index, piece) in pieces.iter_mut().enumerate() {
            let len = piece.len() - ip_at;
            let header = piece.head_mut().get_mut(ip_at..ip_at + header_len).ok_or(DropReason::Truncated)?;
            let more = if index == last { flags & ip::MORE_FRAGMENTS } else { ip::MORE_FRAGMENTS };
            put16(header, 2, len as u16);
            put16(header, ip::V4_FLAGS_AT, more | ((first_offset + index * step) / 8) as u16);
            if index > 0 && header_len > V4_HEADER {
                ip::keep_copied_options(&mut header[V4_HEADER..]);
            }
            ip::seal_v4(header);
        }
        Ok(())
    }

    fn split_v6(
        &mut self,
        mut packet: I::Packet,
        ip_at: usize,
        mtu: usize,
        pieces: &mut Pieces<I::Packet>,
    ) -> Outcome {
        let fragment_at = ip_at + V6_HEADER;
        prepend(&mut packet, V6_FRAGMENT_HEADER)?;
        let headers =
            packet.head_mut().get_mut(..fragment_at + V6_FRAGMENT_HEADER).ok_or(DropReason::Truncated)?;
        headers.copy_within(V6_FRAGMENT_HEADER.., 0);
        let protocol = std::mem::replace(&mut headers[ip_at + 6], ip::V6_FRAGMENT);
        put(headers, fragment_at, [protocol, 0]);
        put(headers, fragment_at + 4, self.state.ids.next().to_be_bytes());

        let step = mtu.saturating_sub(V6_HEADER + V6_FRAGMENT_HEADER) & !7;
        self.split(packet, fragment_at + V6_FRAGMENT_HEADER, step, pieces)?;
        let last = pieces.len() - 1;
        for (index, piece) in pieces.iter_mut().enumerate() {
            let len = piece.len() - fragment_at;
            put16(piece.head_mut(), ip_at + 4, len as u16);
            put16(piece.head_mut(), fragment_at + 2, (index * step) as u16 | u16::from(index != last));
        }
        Ok(())
    }

    /// Sends the pieces in order. From here on each is a packet, and is counted as one.
    #[inline]
    pub(crate) fn send_pieces(
        &mut self,
        pieces: &mut Pieces<I::Packet>,
        path: &Path,
        mut send: impl FnMut(&mut Self, I::Packet) -> Outcome,
    ) -> Outcome {
        self.stats.created.add(pieces.len() as u64 - 1);
        if let Some(head) = &path.tunnel {
            self.tables.count(head.state.counters, tunnel_counter::FRAGMENTED, 1);
        }
        for piece in pieces.drain(..) {
            let outcome = send(self, piece);
            self.settle(outcome);
        }
        Ok(())
    }
}
