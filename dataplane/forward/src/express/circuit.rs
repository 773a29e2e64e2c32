//! The short way from a circuit and onto one.

use tables::{Counters, Decap, Encap, Path, PortId, pseudowire_counter};
use wire::Packet;
use wire::bytes::{array, be32, put, put32};
use wire::ethernet::{self, ADDRESSES, HEADER, TAG, Tag};
use wire::rewrite::{Shim, WINDOW};

use super::Express;

/// What a plain pseudowire's frames need. As a copy, no write to a packet can change it, so it stays in registers.
pub(super) struct Entry {
    shim: Shim,
    counters: Counters,
    max_frame: usize,
}

impl<'a> Express<'a> {
    #[inline(always)]
    pub(super) fn entry(&self, encap: &'a Encap) -> Option<(Entry, &'a Path)> {
        let path = self.tables.path(&encap.way).filter(|_| encap.extras.is_none())?;
        let room = usize::from(path.stamp_room).checked_sub(encap.shim.byte_len())?;
        Some((
            Entry { shim: encap.shim, counters: encap.counters, max_frame: room.min(encap.max_frame.into()) },
            path,
        ))
    }

    #[inline(always)]
    pub(super) fn encapsulate(
        &mut self,
        frame: &mut impl Packet,
        entry: &Entry,
        path: &Path,
        strip_tags: u8,
    ) -> Option<PortId> {
        let strip = TAG * usize::from(strip_tags);
        let len = frame.len().wrapping_sub(strip);
        if len > entry.max_frame || be32(frame.head(), strip + ADDRESSES)? == ethernet::PAUSE {
            return None;
        }
        if strip != 0 {
            let addresses: [u8; ADDRESSES] = array(frame.head(), 0)?;
            frame.replace_front::<WINDOW>(0, 0)?;
            put(frame.head_mut(), strip, addresses);
        }
        let port = self.stamp(frame, strip, len, path, &entry.shim)?;
        self.tables.count_packet(entry.counters, pseudowire_counter::ENCAP_PACKETS, len);
        Some(port)
    }

    /// The customer's frame has `len` bytes from `at` on.
    #[inline(always)]
    pub(super) fn deliver(
        &mut self,
        packet: &mut impl Packet,
        decap: &Decap,
        mut at: usize,
        len: usize,
    ) -> Option<PortId> {
        let (egress, counters) = (&decap.egress, decap.counters);
        let (port, most) = (egress.port, usize::from(egress.mtu) + HEADER);
        // With its first two tags, or what is there instead.
        let header: [u8; ADDRESSES + 2 * TAG] = array(packet.head(), at)?;
        if egress.has_inner
            || len > most && (egress.pushes || len > most + TAG * ethernet::count_tags(&header, 2))
        {
            return None;
        }
        if egress.tag_count != 0 {
            let (bytes, count) = (packet.head_mut(), usize::from(egress.tag_count).min(2));
            let mut tags = egress.tags;
            if egress.pushes {
                at = at.checked_sub(TAG * count)?;
                put::<ADDRESSES>(bytes, at, array(&header, 0)?);
            } else {
                tags[0] = Tag::at(&header, 0)?.with_vlan(tags[0].vlan());
                if count == 2 {
                    tags[1] = Tag::at(&header, 1)?.with_vlan(tags[1].vlan());
                }
            }
            put32(bytes, at + ADDRESSES, tags[0].0);
            if count == 2 {
                put32(bytes, at + ADDRESSES + TAG, tags[1].0);
            }
        }
        packet.strip_front(at);
        self.tables.count_packet(counters, pseudowire_counter::DECAP_PACKETS, len);
        Some(port)
    }
}
