//! The short way for the commonest fragments: a frame a little too long, as two IPv4 packets in a row.

use tables::{Encap, Ingress, Outer, PortId, PortView, pseudowire_counter, tunnel_counter};
use wire::Packet;
use wire::bytes::{array, be32, put32};
use wire::checksum::{Sum, is_valid_v4_header};
use wire::ethernet::{self, ADDRESSES, HEADER, TAG};
use wire::ip::{self, V4_HEADER};
use wire::rewrite::FRAGMENT_WINDOW;

use super::{Express, GENERAL, MERGED};
use crate::{Io, Pass};

/// The five words of a fragment's header, if the frame is for `mac` and holds just that packet.
#[inline(always)]
fn header_of(frame: &impl Packet, mac: [u8; 6], at: usize) -> Option<[u32; 5]> {
    let head = frame.head();
    let header: [u8; V4_HEADER] = array(head, at)?;
    let words =
        [be32(&header, 0)?, be32(&header, 4)?, be32(&header, 8)?, be32(&header, 12)?, be32(&header, 16)?];
    let is_sound = array(head, 0)? == mac
        && array(head, at - 2)? == ethernet::IPV4.to_be_bytes()
        && words[0] >> 24 == 0x45
        && (words[0] & 0xffff) as usize + at == head.len()
        && head.len() == frame.len()
        && is_valid_v4_header(&header);
    is_sound.then_some(words)
}

impl<'a, I: Io> Pass<'a, I> {
    /// Sends a frame in two outer fragments, or gives it back untouched.
    #[inline(always)]
    pub(crate) fn send_in_two(&mut self, mut frame: I::Packet, encap: &'a Encap) -> Result<(), I::Packet> {
        let Some((port, second)) = self.cut_in_two(&mut frame, encap) else { return Err(frame) };
        self.stats.created.add(1);
        self.io.transmit(port, frame);
        self.io.transmit(port, second);
        Ok(())
    }

    #[inline(always)]
    fn cut_in_two(&mut self, frame: &mut I::Packet, encap: &'a Encap) -> Option<(PortId, I::Packet)> {
        let path = self.tables.path(&encap.way)?;
        let (rewrite, head, len) = (&path.rewrite, path.tunnel.as_ref()?, frame.len());
        let is_plain = head.fragments_outer && encap.extras.is_none() && encap.strip_tags == 0;
        if !is_plain || path.stamp_room == 0 || len > usize::from(encap.max_outer_frame) {
            return None;
        }
        let (link_len, shim_len) = (rewrite.fragment_link_len()?, encap.shim.byte_len());
        // All that the IP header carries before the frame.
        let before = rewrite.envelope_len() - V4_HEADER + shim_len;
        let fit = crate::encap::fit(path, shim_len, encap.max_frame);
        let step = (before + fit) & !7;
        let kept = step.checked_sub(before)?;
        let rest = frame.head().get(kept..len)?;
        if len <= fit || rest.len() > step || be32(frame.head(), ADDRESSES)? == ethernet::PAUSE {
            return None;
        }
        let (mut second, rest_len) = (self.io.allocate()?, rest.len());
        self.io.append(&mut second, rest).then_some(())?;
        let window = second.replace_front::<FRAGMENT_WINDOW>(0, link_len + V4_HEADER)?;

        let mut express = Express { tables: self.tables, ids: self.state.ids };
        express.stamp(frame, 0, len, rewrite, &encap.shim)?;
        self.state.ids = express.ids;
        let id = express.ids.last as u16;
        frame.truncate(link_len + V4_HEADER + step);
        rewrite.stamp_later_fragment(window, rest_len, id, (step / 8) as u16);
        if let Some(header) = frame.head_mut().get_mut(link_len..).and_then(<[u8]>::first_chunk_mut) {
            rewrite.mark_fragment(header, step, id, ip::MORE_FRAGMENTS);
        }
        self.tables.count_packet(encap.counters, pseudowire_counter::ENCAP_PACKETS, len);
        self.tables.count(head.state.counters, tunnel_counter::FRAGMENTED, 1);
        Some((path.port, second))
    }

    /// Joins the pairs among the unfinished frames, up to the first that is none: it may be a fragment that overlaps
    /// a later pair. Returns whether there were any.
    #[inline(never)]
    pub(crate) fn join_pairs(
        &mut self,
        port: &PortView<'a>,
        frames: &mut [I::Packet],
        exits: &mut [PortId],
    ) -> bool {
        let (mut index, mut joined) = (0, 0);
        while let (Some([first, second, ..]), Some([exit, next_exit, ..])) =
            (frames.get_mut(index..), exits.get_mut(index..))
        {
            if *exit != GENERAL {
                index += 1;
            } else if *next_exit == GENERAL && self.join(first, second, port).is_some() {
                (*next_exit, index, joined) = (MERGED, index + 2, joined + 1);
            } else {
                break;
            }
        }
        self.stats.merged.add(joined);
        joined > 0
    }

    /// If the two are the whole of a tunnel's packet, makes `first` that packet.
    #[inline(always)]
    fn join(&mut self, first: &mut I::Packet, second: &I::Packet, port: &PortView<'a>) -> Option<()> {
        let (&Ingress::Routed(interface), tags) = self.tables.classify(port, first.head())? else {
            return None;
        };
        let at = HEADER + TAG * usize::from(tags);
        if be32(first.head(), at + 4)? as u16 != ip::MORE_FRAGMENTS {
            return None;
        }
        let (one, two) = (header_of(first, interface.mac.0, at)?, header_of(second, interface.mac.0, at)?);
        let (first_len, rest) =
            ((one[0] & 0xffff).checked_sub(V4_HEADER as u32)?, second.head().get(at + V4_HEADER..)?);
        // The same class, ID, TTL, protocol, addresses and tag; and the second starts where the first ends.
        let is_pair = (one[0] ^ two[0] | one[2] ^ two[2]) >> 16 == 0
            && two[1] == one[1] & 0xffff_0000 | (first_len / 8)
            && (one[3], one[4]) == (two[3], two[4])
            && (tags == 0 || be32(first.head(), ADDRESSES) == be32(second.head(), ADDRESSES))
            && first_len % 8 == 0
            && first_len != 0
            && !rest.is_empty();
        let ends = Outer::v4(array(first.head(), at + 12)?);
        // Anything held may overlap them, and then they must be dropped with it.
        if !is_pair
            || !self.tables.is_peer(&ends)
            || !self.may_skip_reassembly(ends)
            || !self.io.append(first, rest)
        {
            return None;
        }
        let words = [one[0] + rest.len() as u32, one[1] & 0xffff_0000, one[2] & 0xffff_0000];
        let checksum = Sum::of_words([words[0], words[1], words[2], one[3], one[4]]).finish();
        let header = first.head_mut().get_mut(at..)?;
        put32(header, 0, words[0]);
        put32(header, 4, words[1]);
        put32(header, 8, words[2] | u32::from(checksum));
        Some(())
    }
}
