//! The short way, for the packets that make up nearly all of the traffic.
//!
//! It rewrites a burst in place, in loops that call nothing. It changes a packet only once it has recognised it,
//! and drops none: what it does not recognise takes the general way, which must give the same result for all
//! that it does.

mod ahead;
mod circuit;
mod routed;

use tables::{Ingress, Path, PortId, PortView, View};
use wire::Packet;
use wire::ethernet::TAG;
use wire::rewrite::{Shim, WINDOW};

use crate::IdSource;

/// The most frames of a burst that take the short way.
pub(crate) const BURST: usize = 64;
/// In place of a port: the frame is untouched.
pub(crate) const GENERAL: PortId = PortId::MAX;

pub(crate) struct Express<'a> {
    pub tables: View<'a>,
    pub ids: IdSource,
}

impl<'a> Express<'a> {
    /// Gives each finished frame's port. Each kind of port has its own loop, and pays only for what it uses.
    #[inline(always)]
    pub fn rewrite<P: Packet>(&mut self, port: &PortView<'a>, frames: &mut [P], exits: &mut [PortId; BURST]) {
        macro_rules! each {
            ($frame:ident => $exit:expr) => {
                for ($frame, exit) in frames.iter_mut().zip(exits) {
                    *exit = $exit.unwrap_or(GENERAL);
                }
            };
        }
        if self.tables.are_large() {
            ahead::prefetch_entries(self.tables, port, frames);
        }
        match port.whole.filter(|_| !port.has_vlans) {
            Some(Ingress::Pseudowire(encap)) => {
                if let Some((entry, path)) = self.entry(encap) {
                    each!(frame => self.encapsulate(frame, &entry, path, 0));
                }
            }
            Some(&Ingress::Routed(interface)) => each!(frame => self.receive_routed(frame, interface, 0)),
            _ => each!(frame => self.receive_tagged(frame, port)),
        }
    }

    #[inline(always)]
    fn receive_tagged(&mut self, frame: &mut impl Packet, port: &PortView<'a>) -> Option<PortId> {
        match self.tables.classify(port, frame.head())? {
            (Ingress::Pseudowire(encap), _) => {
                let (entry, path) = self.entry(encap)?;
                self.encapsulate(frame, &entry, path, encap.strip_tags)
            }
            (&Ingress::Routed(interface), tags) => {
                self.receive_routed(frame, interface, TAG * usize::from(tags))
            }
            (Ingress::Down, _) => None,
        }
    }

    /// Puts the path's header and `shim` in place of the frame's first `strip` bytes. `len` bytes follow them, and
    /// with the shim they must fit `path.stamp_room`.
    #[inline(always)]
    fn stamp(
        &mut self,
        frame: &mut impl Packet,
        strip: usize,
        len: usize,
        path: &Path,
        shim: &Shim,
    ) -> Option<PortId> {
        let window = frame.replace_front::<WINDOW>(strip, path.rewrite.byte_len() + shim.byte_len())?;
        path.rewrite.stamp(window, shim, len + shim.byte_len(), self.ids.next() as u16);
        Some(path.port)
    }
}
