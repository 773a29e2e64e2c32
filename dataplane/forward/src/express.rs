//! The short way through a routed interface, for the packets that make up nearly all of the traffic: a plain
//! tunnel packet for a pseudowire, and a label to swap.
//!
//! It changes nothing until it has recognised a packet, and drops nothing while it looks: whatever it does not
//! recognise takes the general way, which must give the same result for everything that it does.

use tables::{Counters, Decap, Interface, Label, Outer, Path, TunnelProtocol, label_counter};
use wire::bytes::{array, be16, be32, put32};
use wire::checksum::Sum;
use wire::mpls::{self, Entry};
use wire::rewrite::{L2TP_UDP_DATA, Shim, WINDOW};
use wire::{ethernet, gre, ip};

use crate::{Io, Outcome, Packet, Pass};

/// Enough for UDP, L2TP's two words, a cookie and a sublayer. Only a frame under 28 bytes gives a shorter packet.
const CARRIED: usize = 28;

enum Shortcut<'a> {
    /// The frame starts at `at`.
    Pseudowire { decap: &'a Decap, at: usize },
    /// The label at `at` becomes `entry`.
    Swap { path: &'a Path, entry: Entry, counters: Counters, at: usize },
}

impl<'a, I: Io> Pass<'a, I> {
    /// The frame's payload starts at `at`.
    #[inline(always)]
    pub(crate) fn receive_routed(
        &mut self,
        mut frame: I::Packet,
        interface: &Interface,
        at: usize,
    ) -> Outcome {
        match self.recognise(&frame, interface, at) {
            Some(Shortcut::Pseudowire { decap, at }) => {
                frame.strip_front(at);
                self.deliver(frame, decap)
            }
            Some(Shortcut::Swap { path, entry, counters, at }) if frame.headroom::<WINDOW>().is_some() => {
                frame.strip_front(at);
                put32(frame.head_mut(), 0, entry.0);
                self.tables.count_packet(counters, label_counter::PACKETS, frame.len());
                self.stamp(frame, path, &Shim::EMPTY)
            }
            _ => self.receive_any_frame(frame, interface, at),
        }
    }

    #[inline(always)]
    fn recognise(&self, frame: &I::Packet, interface: &Interface, at: usize) -> Option<Shortcut<'a>> {
        let head = frame.head();
        let (link, packet) = head.split_at_checked(at)?;
        if array(link, 0)? != interface.mac.0 {
            return None;
        }
        let len = frame.len() - at;
        match be16(link, at - 2)? {
            ethernet::IPV4 => {
                let (header, carried) = packet.split_first_chunk::<{ ip::V4_HEADER }>()?;
                let carried = carried.first_chunk()?;
                // No options, no padding, no fragment, and the low ECN bit clear, so no congestion mark.
                let is_plain = be32(header, 0)? & 0xff01_ffff == 0x4500_0000 | len as u32
                    && be16(header, ip::V4_FLAGS_AT)? & (ip::MORE_FRAGMENTS | ip::OFFSET) == 0
                    && len <= usize::from(u16::MAX)
                    && Sum::of(header).is_valid();
                let outer = is_plain.then_some(Outer::v4(array(header, 12)?))?;
                match header[9] {
                    ip::UDP => self.recognise_udp(outer, carried, at + ip::V4_HEADER, len - ip::V4_HEADER),
                    protocol => {
                        self.recognise_raw(outer, protocol, carried, at + ip::V4_HEADER, len - ip::V4_HEADER)
                    }
                }
            }
            ethernet::IPV6 => {
                let (header, carried) = packet.split_first_chunk::<{ ip::V6_HEADER }>()?;
                let (carried, len) = (carried.first_chunk()?, len - ip::V6_HEADER);
                let is_plain = be16(header, 0)? & 0xf010 == 0x6000 && usize::from(be16(header, 4)?) == len;
                let outer = is_plain.then_some(Outer::v6(header.last_chunk()?))?;
                self.recognise_raw(outer, header[6], carried, at + ip::V6_HEADER, len)
            }
            ethernet::MPLS if interface.mpls => {
                let entry = Entry::read(packet, 0)?;
                self.recognise_swap(self.tables.label(entry.label())?, entry, at, len)
            }
            _ => None,
        }
    }

    /// In each of these, `bytes` starts at `at` in the frame, which has `len` bytes from there on.
    #[inline(always)]
    fn recognise_raw(
        &self,
        ends: Outer,
        protocol: u8,
        bytes: &[u8; CARRIED],
        at: usize,
        len: usize,
    ) -> Option<Shortcut<'a>> {
        const PLAIN: u32 = ethernet::MPLS as u32;
        const KEYED: u32 = (gre::KEY_PRESENT as u32) << 16 | PLAIN;
        match (protocol, be32(bytes, 0)?) {
            (ip::L2TP, _) => self.recognise_session(ends.carrying(ip::L2TP, None), bytes, at),
            (ip::MPLS, _) => self.recognise_label(ends.carrying(ip::MPLS, None), bytes, at, len),
            (ip::GRE, PLAIN) => {
                self.recognise_label(ends.carrying(ip::GRE, None), &bytes[4..], at + 4, len - 4)
            }
            (ip::GRE, KEYED) => {
                self.recognise_label(ends.carrying(ip::GRE, be32(bytes, 4)), &bytes[8..], at + 8, len - 8)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn recognise_udp(
        &self,
        ends: Outer,
        bytes: &[u8; CARRIED],
        at: usize,
        len: usize,
    ) -> Option<Shortcut<'a>> {
        // The right length, and no checksum to verify.
        if be32(bytes, 4)? != (len as u32) << 16 {
            return None;
        }
        let port = be16(bytes, 2)?;
        let outer = ends.carrying(ip::UDP, Some(port.into()));
        match self.tables.udp_port(port)? {
            TunnelProtocol::L2tp if be32(bytes, 8)? == L2TP_UDP_DATA => {
                self.recognise_session(outer, &bytes[12..], at + 12)
            }
            TunnelProtocol::L2tp => None,
            TunnelProtocol::Mpls => self.recognise_label(outer, &bytes[8..], at + 8, len - 8),
        }
    }

    #[inline(always)]
    fn recognise_session(&self, outer: Outer, bytes: &[u8], at: usize) -> Option<Shortcut<'a>> {
        let decap = self.tables.session(be32(bytes, 0)?)?;
        let prefix = &decap.prefix;
        let is_plain =
            prefix.has_cookie(array(bytes, 4)?) && !prefix.is_notable(array(bytes, 4 + prefix.cookie_len())?);
        self.recognise_pseudowire(outer, is_plain.then_some(decap)?, at + 4)
    }

    #[inline(always)]
    fn recognise_label(&self, outer: Outer, bytes: &[u8], at: usize, len: usize) -> Option<Shortcut<'a>> {
        let entry = Entry::read(bytes, 0)?;
        match self.tables.label(entry.label())? {
            Label::Pseudowire(decap) => {
                let is_plain =
                    entry.is_bottom() && entry.ttl() > 1 && !decap.prefix.is_notable(array(bytes, 4)?);
                self.recognise_pseudowire(outer, is_plain.then_some(decap)?, at + mpls::ENTRY)
            }
            label if self.tables.mpls_tunnel(&outer)?.is_plain() => {
                self.recognise_swap(label, entry, at, len)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn recognise_pseudowire(&self, outer: Outer, decap: &'a Decap, at: usize) -> Option<Shortcut<'a>> {
        let tail = self.tables.tail(&decap.way)?;
        (tail.outer.matches(&outer) && tail.is_plain() && decap.extras.is_none())
            .then(|| Shortcut::Pseudowire { decap, at: at + decap.prefix.byte_len() })
    }

    #[inline(always)]
    fn recognise_swap(&self, label: &'a Label, entry: Entry, at: usize, len: usize) -> Option<Shortcut<'a>> {
        let Label::Switch { way, out, counters } = label else { return None };
        let (&[out], path) = (out.labels(), self.tables.path(way)?) else { return None };
        (entry.ttl() > 1 && len <= usize::from(path.stamp_room)).then(|| Shortcut::Swap {
            path,
            entry: Entry(out << 12 | ((entry.0 & 0xfff) - 1)),
            counters: *counters,
            at,
        })
    }
}
