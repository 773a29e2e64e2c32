//! What becomes of a customer's frame that does not fit its pseudowire.

use tables::pseudowire_counter;
use wire::sublayer::{Format, Part};
use wire::{Mac, ethernet, ip};

use crate::circuit::remove_tags;
use crate::encap::{Origin, Outbound};
use crate::fragment::Pieces;
use crate::{DropReason, Io, Outcome, Packet, Pass, Punt};

/// The IP packet in a frame, and where it starts.
fn ip_in(frame: &impl Packet) -> Option<(ip::Header, usize)> {
    let (ethertype, at) = ethernet::payload(frame.head())?;
    let header = ip::Header::parse(frame.head().get(at..)?, frame.len() - at).ok()?;
    (header.ethertype() == ethertype).then_some((header, at))
}

impl<I: Io> Pass<'_, I> {
    pub(crate) fn send_oversized(
        &mut self,
        frame: I::Packet,
        outbound: &Outbound,
        origin: Origin,
    ) -> Outcome {
        let outcome = self.fit_or_refuse(frame, outbound, origin);
        if outcome == Err(DropReason::TooBig) {
            self.tables.count(outbound.encap.counters, pseudowire_counter::TOO_BIG, 1);
            self.count_too_big(outbound.path);
        }
        outcome
    }

    fn fit_or_refuse(&mut self, mut frame: I::Packet, outbound: &Outbound, origin: Origin) -> Outcome {
        let Outbound { encap, path, fit, .. } = *outbound;
        let len = frame.len() - origin.stripped_len();
        if len <= encap.extras.as_ref().map_or(0, |extras| extras.max_split_frame.into()) {
            remove_tags(&mut frame, origin.strip_tags);
            return self.send_in_parts(frame, outbound);
        }
        if path.fragments_outer() && len <= usize::from(encap.max_outer_frame) {
            remove_tags(&mut frame, origin.strip_tags);
            return self.send_frame(frame, outbound, Part::Whole);
        }

        let (header, arrived_at) = ip_in(&frame).ok_or(DropReason::TooBig)?;
        let ip_at = arrived_at - origin.stripped_len();
        let mtu = fit.saturating_sub(ip_at);
        let is_l2tp = encap.format == Format::L2tp;
        // No IPv6 host can be asked for less than 1280 (RFC 2473 section 7.1).
        let is_irreducible = header.is_v6() && header.len <= ip::V6_MIN_MTU;
        if is_irreducible && is_l2tp && len <= usize::from(encap.max_outer_frame) {
            remove_tags(&mut frame, origin.strip_tags);
            self.send_frame(frame, outbound, Part::Whole)
        } else if header.len <= mtu || is_irreducible {
            // A smaller packet would not help: it is a trailer that does not fit.
            Err(DropReason::TooBig)
        } else if header.may_fragment && is_l2tp {
            // RFC 3931 section 4.1.4. RFC 4023 section 5.1 forbids it for MPLS.
            remove_tags(&mut frame, origin.strip_tags);
            frame.truncate(ip_at + header.len);
            let mut pieces = Pieces::new();
            self.split_ip(frame, ip_at, mtu, &mut pieces)?;
            self.send_pieces(&mut pieces, path, |pass, piece| pass.send_frame(piece, outbound, Part::Whole))
        } else if header.may_fragment || encap.silent || has_group_address(frame.head()) {
            Err(DropReason::TooBig)
        } else {
            let punt =
                Punt::TooBigForCircuit { port: origin.port, ip_at: arrived_at as u16, mtu: mtu as u16 };
            self.complain(frame, punt, DropReason::TooBig)
        }
    }

    /// RFC 4623.
    fn send_in_parts(&mut self, frame: I::Packet, outbound: &Outbound) -> Outcome {
        let mut pieces = Pieces::new();
        self.split(frame, 0, outbound.fit, &mut pieces)?;
        let (count, mut sent) = (pieces.len(), 0);
        self.send_pieces(&mut pieces, outbound.path, |pass, piece| {
            sent += 1;
            let part = match sent {
                1 => Part::First,
                _ if sent == count => Part::Last,
                _ => Part::Middle,
            };
            pass.send_frame(piece, outbound, part)
        })
    }
}

/// An answer swaps the two addresses, and neither may then be a group's.
fn has_group_address(frame: &[u8]) -> bool {
    [0, 6].into_iter().any(|at| wire::bytes::array(frame, at).is_some_and(|mac| Mac(mac).is_multicast()))
}
