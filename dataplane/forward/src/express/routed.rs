//! The short way through a routed interface: plain tunnel packets, a label to swap or pop, and IPv4 to route.

use std::net::Ipv4Addr;

use tables::{Counters, Decap, Interface, Label, Outer, Path, PortId, Route, TunnelProtocol, label_counter};
use wire::bytes::{array, be16, be32};
use wire::checksum::Sum;
use wire::ethernet::{self, HEADER};
use wire::ip::{self, V4_HEADER, V6_HEADER};
use wire::mpls::{ENTRY, Entry};
use wire::rewrite::{L2TP_UDP_DATA, LINK_WINDOW, Shim};
use wire::{Packet, gre};

use super::Express;
use crate::routing::is_forwardable;

/// Enough for UDP, L2TP's two words, a cookie and a sublayer. Only a frame under 28 bytes gives a shorter packet.
const CARRIED: usize = 28;

/// What to do with the bytes from an offset on.
enum Shortcut<'a> {
    Deliver(&'a Decap),
    /// The label there becomes `entry`.
    Swap {
        path: &'a Path,
        entry: Entry,
        counters: Counters,
    },
    /// An IPv4 packet, which came with this TTL and, unless `None`, under a label with these counters.
    Route {
        ttl: u8,
        popped: Option<Counters>,
    },
}

type Found<'a> = Option<(Shortcut<'a>, usize)>;

/// No options, padding or fragment; the low ECN bit clear, so no congestion mark; and the right checksum.
#[inline(always)]
fn is_plain_v4(header: &[u8; V4_HEADER], len: usize) -> bool {
    let [version, class, high, low, _, _, flags, offset, ..] = *header;
    u16::from_ne_bytes([version, class]) & u16::from_ne_bytes([0xff, 1]) == u16::from_ne_bytes([0x45, 0])
        && usize::from(u16::from_be_bytes([high, low])) == len
        && u16::from_be_bytes([flags, offset]) & (ip::MORE_FRAGMENTS | ip::OFFSET) == 0
        && Sum::of(header).is_valid()
}

impl<'a> Express<'a> {
    /// The interface's own tag takes `tag_len` bytes.
    #[inline(always)]
    pub(super) fn receive_routed(
        &mut self,
        frame: &mut impl Packet,
        interface: Interface,
        tag_len: usize,
    ) -> Option<PortId> {
        let (head, whole_len) = (frame.head(), frame.len());
        let (link, packet) = head.get(tag_len..)?.split_first_chunk::<HEADER>()?;
        if head[..6] != interface.mac.0 {
            return None;
        }
        let at = tag_len + HEADER;
        let (shortcut, within) =
            self.recognise(be16(link, HEADER - 2)?, packet, whole_len - at, interface.mpls)?;
        let (at, len) = (at + within, whole_len - at - within);
        match shortcut {
            Shortcut::Deliver(decap) => self.deliver(frame, decap, at, len),
            Shortcut::Swap { path, entry, counters } => {
                let port = self.stamp(frame, at + ENTRY, len - ENTRY, path, &Shim::label(entry))?;
                self.tables.count_packet(counters, label_counter::PACKETS, len);
                Some(port)
            }
            Shortcut::Route { ttl, popped } => {
                let port = self.route(frame, at, len, ttl)?;
                popped.inspect(|counters| {
                    self.tables.count_packet(*counters, label_counter::PACKETS, len + ENTRY)
                });
                Some(port)
            }
        }
    }

    /// In each of these, `len` bytes of the frame are left from the start of `packet`.
    #[inline(always)]
    fn recognise(&self, ethertype: u16, packet: &[u8], len: usize, takes_labels: bool) -> Found<'a> {
        if ethertype == ethernet::IPV4 {
            let (header, carried) =
                packet.split_first_chunk().filter(|(header, _)| is_plain_v4(header, len))?;
            let (ends, len) = (Outer::v4(array(header, 12)?), len - V4_HEADER);
            let tunnelled = match header[9] {
                ip::UDP => self.recognise_udp(ends, carried, len),
                protocol => self.recognise_raw(ends, protocol, carried, len),
            };
            after(V4_HEADER, tunnelled).or(Some((Shortcut::Route { ttl: header[8], popped: None }, 0)))
        } else if ethertype == ethernet::IPV6 {
            let (header, carried) = packet.split_first_chunk::<V6_HEADER>()?;
            let len = len - V6_HEADER;
            let is_plain = be16(header, 0)? & 0xf010 == 0x6000 && usize::from(be16(header, 4)?) == len;
            let ends = is_plain.then_some(Outer::v6(header.last_chunk()?))?;
            after(V6_HEADER, self.recognise_raw(ends, header[6], carried, len))
        } else if ethertype == ethernet::MPLS && takes_labels {
            let entry = Entry::read(packet, 0)?;
            self.recognise_switched(self.tables.label(entry.label())?, entry, packet, len)
        } else {
            None
        }
    }

    #[inline(always)]
    fn recognise_raw(&self, ends: Outer, protocol: u8, packet: &[u8], len: usize) -> Found<'a> {
        const PLAIN: u32 = ethernet::MPLS as u32;
        const KEYED: u32 = (gre::KEY_PRESENT as u32) << 16 | PLAIN;
        packet.first_chunk::<CARRIED>()?;
        let labelled = |protocol, key, at: usize| {
            after(at, self.recognise_label(ends.carrying(protocol, key), &packet[at..], len - at))
        };
        match (protocol, be32(packet, 0)?) {
            (ip::L2TP, _) => self.recognise_session(ends.carrying(ip::L2TP, None), packet),
            (ip::MPLS, _) => labelled(ip::MPLS, None, 0),
            (ip::GRE, PLAIN) => labelled(ip::GRE, None, 4),
            (ip::GRE, KEYED) => labelled(ip::GRE, be32(packet, 4), 8),
            _ => None,
        }
    }

    #[inline(always)]
    fn recognise_udp(&self, ends: Outer, packet: &[u8], len: usize) -> Found<'a> {
        // The right length, and no checksum to verify.
        if be32(packet.first_chunk::<CARRIED>()?, 4)? != (len as u32) << 16 {
            return None;
        }
        let port = be16(packet, 2)?;
        let outer = ends.carrying(ip::UDP, Some(port.into()));
        match self.tables.udp_port(port)? {
            TunnelProtocol::L2tp if be32(packet, 8)? == L2TP_UDP_DATA => {
                after(12, self.recognise_session(outer, &packet[12..]))
            }
            TunnelProtocol::L2tp => None,
            TunnelProtocol::Mpls => after(8, self.recognise_label(outer, &packet[8..], len - 8)),
        }
    }

    #[inline(always)]
    fn recognise_session(&self, outer: Outer, packet: &[u8]) -> Found<'a> {
        let decap = self.tables.session(be32(packet, 0)?)?;
        let prefix = &decap.prefix;
        let is_plain = prefix.has_cookie(array(packet, 4)?)
            && !prefix.is_notable(array(packet, 4 + prefix.cookie_len())?);
        after(4, self.recognise_pseudowire(outer, is_plain.then_some(decap)?))
    }

    #[inline(always)]
    fn recognise_label(&self, outer: Outer, packet: &[u8], len: usize) -> Found<'a> {
        let entry = Entry::read(packet, 0)?;
        match self.tables.label(entry.label())? {
            Label::Pseudowire(decap) => {
                let is_plain =
                    entry.is_bottom() && entry.ttl() > 1 && !decap.prefix.is_notable(array(packet, ENTRY)?);
                after(ENTRY, self.recognise_pseudowire(outer, is_plain.then_some(decap)?))
            }
            label if self.tables.mpls_tunnel(&outer)?.is_plain() => {
                self.recognise_switched(label, entry, packet, len)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn recognise_pseudowire(&self, outer: Outer, decap: &'a Decap) -> Found<'a> {
        let tail = self.tables.tail(&decap.way)?;
        let is_plain = tail.outer.matches(&outer) && tail.is_plain() && decap.extras.is_none();
        is_plain.then(|| (Shortcut::Deliver(decap), decap.prefix.byte_len()))
    }

    #[inline(always)]
    fn recognise_switched(&self, label: &'a Label, entry: Entry, packet: &[u8], len: usize) -> Found<'a> {
        match label {
            Label::Switch { way, out, counters } => {
                let (out, path) = (out.only()?, self.tables.path(way)?);
                let swapped = Entry(out << 12 | (entry.0 & 0xfff).wrapping_sub(1));
                (entry.ttl() > 1 && len <= usize::from(path.stamp_room))
                    .then_some((Shortcut::Swap { path, entry: swapped, counters: *counters }, 0))
            }
            Label::Pop { counters } if entry.is_bottom() => {
                let header =
                    packet.get(ENTRY..)?.first_chunk().filter(|header| is_plain_v4(header, len - ENTRY))?;
                Some((Shortcut::Route { ttl: header[8].min(entry.ttl()), popped: Some(*counters) }, ENTRY))
            }
            _ => None,
        }
    }

    /// To a neighbour, or under one label.
    #[inline(always)]
    fn route(&mut self, frame: &mut impl Packet, at: usize, len: usize, ttl: u8) -> Option<PortId> {
        let header: [u8; V4_HEADER] = array(frame.head(), at)?;
        let [source, destination] =
            [array(&header, 12)?, array(&header, 16)?].map(|octets: [u8; 4]| Ipv4Addr::from(octets).into());
        let Route::Forward { way, labels } = self.tables.route(destination)? else { return None };
        let path = self.tables.path(way)?;
        if ttl <= 1
            || len + labels.byte_len() > usize::from(path.stamp_room)
            || !is_forwardable(source)
            || !is_forwardable(destination)
        {
            return None;
        }
        match labels.only() {
            Some(label) => {
                self.stamp(frame, at, len, path, &Shim::label(Entry::new(label, 0, true, ttl - 1)))?
            }
            None if labels.byte_len() == 0 && path.tunnel.is_none() => {
                path.rewrite.stamp_link(
                    frame.replace_front::<LINK_WINDOW>(at, path.rewrite.byte_len())?,
                    ethernet::IPV4,
                );
                path.port
            }
            None => return None,
        };
        let ip_at = frame.len() - len;
        if let Some(header) = frame.head_mut().get_mut(ip_at..).and_then(<[u8]>::first_chunk_mut::<V4_HEADER>)
        {
            ip::set_v4_ttl(header, ttl - 1);
        }
        Some(path.port)
    }
}

/// Moves a finding past a header.
#[inline(always)]
fn after(header_len: usize, found: Found) -> Found {
    found.map(|(shortcut, at)| (shortcut, at + header_len))
}
