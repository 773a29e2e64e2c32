//! The readers' side of the tables.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use crossbeam::queue::ArrayQueue;
use wire::ethernet::Tag;
use wire::mpls::LABELS;

use crate::counters::{Bank, Planes};
use crate::ipsec::EspTables;
use crate::lines::Line;
use crate::map::{Keyed, Map};
use crate::rcu::{Participant, Pin, Slot};
use crate::slots::Slots;
use crate::trie::Node;
use crate::*;

pub const VLANS: usize = 4096;

/// By VLAN ID: the range that holds it, unless a more specific circuit does.
pub type RangeTable = [Option<RangeId>; VLANS];

/// More entries than this do not stay in the cache beside the packets.
const FEW: u32 = 256;

pub(crate) struct Tables {
    /// How many labels, pseudowires and tunnels there are.
    pub entries: AtomicU32,
    /// How many LANs have enough addresses to be worth prefetching.
    pub large_lans: AtomicU32,
    pub ports: [PortTable; MAX_PORTS],
    /// By port, then by VLAN ID.
    pub vlans: Slots<Ingress, { MAX_PORTS * VLANS }, Line<Ingress>>,
    pub qinq: Map<QinQ, QINQ_SLOTS, Line<QinQ>>,
    pub sessions: Map<Decap, SESSION_SLOTS, Line<Decap>>,
    pub labels: Slots<Label, LABELS, Line<Label>>,
    /// MPLS tunnels; L2TP packets are found by their session.
    pub tails: Map<Tail, { 2 * MAX_TUNNELS }>,
    /// Each tunnel's addresses, alone and with its protocol.
    pub peers: Map<Outer, { 4 * MAX_TUNNELS }>,
    /// The tunnels, links and LSPs that have a path, for packets that change threads on their way in.
    pub heads: Map<Way, { 8 * MAX_TUNNELS }>,
    pub esp: EspTables,
    /// For frames that change workers on their way out of one.
    pub lans: Map<Lan, { 2 * MAX_LANS }>,
    /// The LANs that have new addresses for the control thread. Each is here once at most.
    pub calling_lans: ArrayQueue<u32>,
    pub callers: Slot<crate::callers::Callers>,
    /// A [`TunnelProtocol`] or 0, by port.
    pub udp_ports: Box<[AtomicU8; 1 << 16]>,
    /// One more than the worker that puts a peer's fragments together, or 0. Peers may share a place.
    pub reassemblers: [AtomicU8; 1 << 12],
    pub route_nodes: AtomicU32,
    pub routes_v4: Arc<Node<Route>>,
    pub routes_v6: Arc<Node<Route>>,
}

pub(crate) struct PortTable {
    pub whole: Slot<Ingress>,
    pub ranges: Slot<RangeTable>,
    /// While these are 0, frames need not be searched for tags.
    pub vlan_count: AtomicU32,
    pub qinq_count: AtomicU32,
}

pub(crate) struct QinQ {
    pub key: u32,
    pub ingress: Ingress,
}

impl QinQ {
    #[inline(always)]
    pub fn key_of(port: PortId, outer: u16, inner: u16) -> u32 {
        u32::from(port) << 24 | u32::from(outer) << 12 | u32::from(inner)
    }
}

macro_rules! keyed_by_number {
    ($($entry:ty => $field:ident),*) => {$(
        impl Keyed for $entry {
            type Key = u32;

            fn key(&self) -> u32 {
                self.$field
            }
            #[inline(always)]
            fn has_key(&self, key: &u32) -> bool {
                self.$field == *key
            }
            #[inline(always)]
            fn digest(key: &u32) -> u64 {
                (*key).into()
            }
        }
    )*};
}
pub(crate) use keyed_by_number;
keyed_by_number!(QinQ => key, Decap => id, Way => id, Lan => id);

impl AsRef<Outer> for Outer {
    fn as_ref(&self) -> &Outer {
        self
    }
}

impl AsRef<Outer> for Tail {
    fn as_ref(&self) -> &Outer {
        &self.outer
    }
}

impl<T: AsRef<Outer> + Send + Sync + 'static> Keyed for T {
    type Key = Outer;

    fn key(&self) -> Outer {
        *self.as_ref()
    }
    #[inline(always)]
    fn has_key(&self, key: &Outer) -> bool {
        self.as_ref().matches(key)
    }
    #[inline(always)]
    fn digest(key: &Outer) -> u64 {
        key.digest()
    }
}

/// One worker's access to the tables.
pub struct Reader {
    pub(crate) tables: Arc<Tables>,
    pub(crate) participant: Participant,
    pub(crate) bank: Arc<Bank>,
}

impl Reader {
    /// Call it often: replaced entries are kept until every reader has done so, or rests.
    #[inline]
    pub fn view(&mut self) -> View<'_> {
        View { tables: &self.tables, bank: self.bank.planes(), pin: self.participant.pin() }
    }

    /// Says that no view is held until the next is asked for, so that sleeping delays nothing.
    pub fn rest(&mut self) {
        self.participant.rest();
    }
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) bank: &'a Planes,
    pub(crate) pin: Pin<'a>,
}

/// What is the same for a whole burst from one port.
#[derive(Clone, Copy)]
pub struct PortView<'a> {
    /// The port's own entry, which takes the frames that no VLAN claims.
    pub whole: Option<&'a Ingress>,
    pub has_vlans: bool,
    pub has_qinq: bool,
    /// It has too many circuits for them to stay in the cache.
    pub is_crowded: bool,
    pub(crate) id: PortId,
    pub(crate) vlans: &'a [Slot<Ingress, Line<Ingress>>; VLANS],
}

impl<'a> View<'a> {
    #[inline(always)]
    pub fn port(self, id: PortId) -> PortView<'a> {
        let index = usize::from(id) % MAX_PORTS;
        let (table, vlans) = (&self.tables.ports[index], &self.tables.vlans.as_chunks().0[index]);
        let (singles, pairs) = (table.vlan_count.load(Relaxed), table.qinq_count.load(Relaxed));
        let (has_vlans, has_qinq, is_crowded) = (singles + pairs != 0, pairs != 0, singles + pairs > FEW);
        PortView { whole: table.whole.get(self.pin), has_vlans, has_qinq, is_crowded, id, vlans }
    }

    /// Whether prefetching entries is worth its instructions.
    #[inline(always)]
    pub fn are_large(self) -> bool {
        self.tables.entries.load(Relaxed) > FEW
    }

    /// The most specific entry for a frame, and how many of its tags that entry matched.
    #[inline(always)]
    pub fn classify(self, port: &PortView<'a>, frame: &[u8]) -> Option<(&'a Ingress, u8)> {
        if let Some(outer) = Tag::at(frame, 0) {
            if port.has_qinq
                && let Some(inner) = Tag::at(frame, 1)
                && let Some(qinq) =
                    self.tables.qinq.get(&QinQ::key_of(port.id, outer.vlan(), inner.vlan()), self.pin)
            {
                return Some((&qinq.ingress, 2));
            }
            if let Some(ingress) = port.vlans[usize::from(outer.vlan())].get(self.pin) {
                return Some((ingress, 1));
            }
        }
        Some((port.whole?, 0))
    }

    /// The range that holds a frame's outer VLAN.
    pub fn range_of(self, port: PortId, frame: &[u8]) -> Option<RangeId> {
        let ranges = self.tables.ports.get(usize::from(port))?.ranges.get(self.pin)?;
        ranges[usize::from(Tag::at(frame, 0)?.vlan())]
    }

    #[inline(always)]
    pub fn session(self, id: u32) -> Option<&'a Decap> {
        self.tables.sessions.get(&id, self.pin)
    }

    #[inline(always)]
    pub fn label(self, label: u32) -> Option<&'a Label> {
        self.tables.labels.get(label as usize)?.get(self.pin)
    }

    #[inline(always)]
    pub fn mpls_tunnel(self, outer: &Outer) -> Option<&'a Tail> {
        self.tables.tails.get(outer, self.pin)
    }

    /// Whether a tunnel has these [`Outer::ends`], or this [`Outer::without_detail`].
    #[inline(always)]
    pub fn is_peer(self, outer: &Outer) -> bool {
        self.tables.peers.get(outer, self.pin).is_some()
    }

    /// The worker that puts this peer's fragments together: the first to ask. So they stay in order with its whole
    /// packets, which mostly come by the same queue.
    #[inline(always)]
    pub fn reassembler(self, ends: &Outer, asking: WorkerId) -> WorkerId {
        let place = &self.tables.reassemblers[(ends.mixed() >> 52) as usize];
        match place.load(Relaxed) {
            0 => {
                place.compare_exchange(0, asking + 1, Relaxed, Relaxed).map_or_else(|won| won - 1, |_| asking)
            }
            claimed => claimed - 1,
        }
    }

    #[inline(always)]
    pub fn udp_port(self, port: u16) -> Option<TunnelProtocol> {
        match self.tables.udp_ports[usize::from(port)].load(Relaxed) {
            1 => Some(TunnelProtocol::L2tp),
            2 => Some(TunnelProtocol::Mpls),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn route(self, destination: IpAddr) -> Option<&'a Route> {
        match destination {
            IpAddr::V4(address) => self.tables.routes_v4.longest_match(&address.octets(), self.pin),
            IpAddr::V6(address) => self.tables.routes_v6.longest_match(&address.octets(), self.pin),
        }
    }

    /// Whether prefetching routes is worth its instructions.
    #[inline(always)]
    pub fn has_many_routes(self) -> bool {
        self.tables.route_nodes.load(Relaxed) > 4 * FEW
    }

    #[inline(always)]
    pub fn prefetch_route(self, destination: [u8; 4]) {
        self.tables.routes_v4.prefetch(destination, self.pin);
    }

    #[inline(always)]
    pub fn path(self, way: &'a Way) -> Option<&'a Path> {
        way.path.get(self.pin)
    }

    #[inline(always)]
    pub fn tail(self, way: &'a Way) -> Option<&'a Tail> {
        way.tail.get(self.pin)
    }

    #[inline(always)]
    pub fn far_ends(self, way: &'a Way) -> Option<&'a [FarEnd; 2]> {
        way.far_ends.get(self.pin)
    }

    pub fn tunnel_path(self, way: u32) -> Option<&'a Path> {
        self.path(self.tables.heads.get(&way, self.pin)?)
    }

    #[inline(always)]
    pub fn count(self, group: Counters, offset: usize, amount: u64) {
        self.bank.counter(group, offset).add(amount);
    }

    /// Counts a packet at `offset`, and its bytes at the next.
    #[inline(always)]
    pub fn count_packet(self, group: Counters, offset: usize, len: usize) {
        self.count(group, offset, 1);
        self.count(group, offset + 1, len as u64);
    }
}
