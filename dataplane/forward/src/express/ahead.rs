//! Fetches a burst's entries before they are needed.
//!
//! With many entries each packet misses the cache three times, each miss waiting for the last: slot, entry,
//! counters. Taking the whole burst through one step at a time lets the misses of a step overlap.

use tables::{Ingress, Lookup, PortView, View};
use wire::bytes::{be16, be32};
use wire::mpls::Entry;
use wire::{Packet, ethernet, gre, ip};

use super::BURST;

#[inline(never)]
pub(super) fn prefetch_entries<'a>(tables: View<'a>, port: &PortView<'a>, frames: &[impl Packet]) {
    if !port.has_vlans && !matches!(port.whole, Some(Ingress::Routed(_))) {
        return;
    }
    let mut lookups = [None; BURST];
    for (frame, lookup) in frames.iter().zip(&mut lookups) {
        *lookup = foresee(tables, port, frame.head());
        lookup.inspect(|lookup| tables.prefetch_slot(*lookup));
    }
    let lookups = || lookups.iter().take(frames.len()).flatten();
    lookups().for_each(|lookup| tables.prefetch_entry(*lookup));
    lookups().for_each(|lookup| tables.prefetch_counters(*lookup));
}

/// A guess, which checks nothing: a wrong one costs only time.
#[inline(always)]
fn foresee<'a>(tables: View<'a>, port: &PortView<'a>, frame: &[u8]) -> Option<Lookup> {
    let mut at = ethernet::HEADER;
    if port.has_vlans {
        if let Some(circuit) = port.crowded_lookup(frame) {
            return Some(circuit);
        }
        let (Ingress::Routed(_), tags) = tables.classify(port, frame)? else { return None };
        at += ethernet::TAG * usize::from(tags);
    }
    let label = |at| Some(Lookup::Label(Entry::read(frame, at)?.label()));
    let session = |at| be32(frame, at).map(Lookup::Session);
    let (protocol, at) = match be16(frame, at - 2)? {
        ethernet::IPV4 => (*frame.get(at + 9)?, at + ip::V4_HEADER),
        ethernet::IPV6 => (*frame.get(at + 6)?, at + ip::V6_HEADER),
        ethernet::MPLS => return label(at),
        _ => return None,
    };
    match protocol {
        ip::L2TP => session(at),
        ip::MPLS => label(at),
        ip::GRE => label(at + 4 + 4 * usize::from(be16(frame, at)? & gre::KEY_PRESENT != 0)),
        ip::UDP if tables.udp_port(be16(frame, at + 2)?)? == tables::TunnelProtocol::L2tp => {
            session(at + ip::UDP_HEADER + 4)
        }
        ip::UDP => label(at + ip::UDP_HEADER),
        _ => None,
    }
}
