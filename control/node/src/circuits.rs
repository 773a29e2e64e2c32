//! Which port, VLAN or pair of VLANs belongs to what.

use std::collections::{BTreeMap, BTreeSet};

use tables::{CircuitKey, Door, Egress, Full, Ingress, Interface, MAX_QINQ_CIRCUITS, PortId, RangeId};
use wire::ethernet::{CUSTOMER_TAG, Tag};

use crate::ranges::{Bounds, Ranges};
use crate::walk::Walk;
use crate::{Error, Node};

#[derive(Default)]
pub(crate) struct Circuits {
    /// Every circuit and routed interface.
    claimed: BTreeSet<CircuitKey>,
    /// The keys that something more specific lies inside.
    pub enclosing: BTreeSet<CircuitKey>,
    ranges: BTreeMap<PortId, Ranges>,
}

/// How much of its port a circuit takes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Part {
    Whole,
    Vlan(u16),
    QinQ(u16, u16),
    Range(Bounds),
}

impl Part {
    fn of(circuit: &config::Circuit) -> Part {
        let tagged = match circuit.vlans[..] {
            [] => Part::Whole,
            [vlan] => Part::Vlan(vlan),
            [outer, inner, ..] => Part::QinQ(outer, inner),
        };
        circuit.range.map_or(tagged, Part::Range)
    }

    fn on(self, port: PortId) -> Place {
        match self {
            Part::Whole => Place::Key(CircuitKey::Port(port)),
            Part::Vlan(vlan) => Place::Key(CircuitKey::Vlan(port, vlan)),
            Part::QinQ(outer, inner) => Place::Key(CircuitKey::QinQ(port, outer, inner)),
            Part::Range(bounds) => Place::Range(port, bounds),
        }
    }
}

/// The file's circuits, in order.
pub(crate) fn parts_by_port(config: &config::Config) -> BTreeMap<String, Vec<Part>> {
    let mut parts = BTreeMap::<&str, Vec<Part>>::new();
    config.circuits().for_each(|circuit| parts.entry(&circuit.port).or_default().push(Part::of(circuit)));
    parts.values_mut().for_each(|parts| parts.sort());
    parts.into_iter().map(|(port, parts)| (port.into(), parts)).collect()
}

/// Where a circuit has its entry.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Key(CircuitKey),
    Range(PortId, Bounds),
}

impl Place {
    pub fn port(self) -> PortId {
        let (Place::Key(CircuitKey::Port(port) | CircuitKey::Vlan(port, _) | CircuitKey::QinQ(port, ..))
        | Place::Range(port, _)) = self;
        port
    }
}

impl Circuits {
    fn keys(&self, place: Place) -> impl Iterator<Item = CircuitKey> {
        let (key, range) = match place {
            Place::Key(key) => (Some(key), None),
            Place::Range(port, bounds) => (None, self.ranges.get(&port).map(|it| it.keys(port, bounds))),
        };
        key.into_iter().chain(range.into_iter().flatten())
    }

    /// The range whose circuit a VLAN is part of.
    pub fn range_around(&self, port: PortId, vlan: u16) -> Option<Bounds> {
        self.ranges.get(&port)?.around(vlan)
    }
}

fn range_at(ranges: &BTreeMap<PortId, Ranges>, key: CircuitKey) -> Option<RangeId> {
    let CircuitKey::Vlan(port, vlan) = key else { return None };
    ranges.get(&port)?.holder(vlan)
}

impl Node {
    pub(crate) fn place_of(&self, circuit: &config::Circuit) -> Option<Place> {
        Some(Part::of(circuit).on(self.ports.named(&circuit.port)?.device))
    }

    pub(crate) fn set_circuit(&mut self, circuit: &config::Circuit, ingress: Ingress) -> Result<(), Full> {
        self.place_of(circuit).map_or(Ok(()), |place| self.set_place(place, ingress))
    }

    pub(crate) fn set_place(&mut self, place: Place, ingress: Ingress) -> Result<(), Full> {
        self.circuits.keys(place).try_for_each(|key| self.writer.set_ingress(key, Some(ingress.clone())))
    }

    /// In order. Only a range has more than one.
    pub(crate) fn keys_of(&self, circuit: &config::Circuit) -> impl Iterator<Item = CircuitKey> {
        self.place_of(circuit).into_iter().flat_map(|place| self.circuits.keys(place))
    }

    pub(crate) fn circuit_fault(&self, circuit: &config::Circuit) -> Option<String> {
        self.ports.fault(self.ports.named(&circuit.port)?)
    }

    /// A reload holds the old circuits until the new ones are in, so there must be room for both.
    pub(crate) fn check_room(&self, parts: &BTreeMap<String, Vec<Part>>) -> Result<(), Error> {
        if self.circuits.claimed.len() + config::limits::QINQ_CIRCUITS <= MAX_QINQ_CIRCUITS {
            return Ok(());
        }
        let new = self.places_of(parts).filter_map(|place| match place {
            Place::Key(key) => Some(key),
            Place::Range(..) => None,
        });
        let both = self.circuits.claimed.iter().copied().chain(new);
        match BTreeSet::from_iter(both.filter(|key| matches!(key, CircuitKey::QinQ(..)))).len() {
            ..=MAX_QINQ_CIRCUITS => Ok(()),
            count => Err(Error::TooManyMoves(count)),
        }
    }

    fn places_of(&self, parts: &BTreeMap<String, Vec<Part>>) -> impl Iterator<Item = Place> {
        let ports = parts.iter().filter_map(|(name, parts)| Some((self.ports.named(name)?.device, parts)));
        ports.flat_map(|(port, parts)| parts.iter().map(move |part| part.on(port)))
    }

    /// Installs the routed interfaces, and claims the circuits. Returns the keys that are no longer anybody's,
    /// to be cleared last: until then their frames must not fall through to a wider circuit.
    pub(crate) fn claim_circuits(
        &mut self,
        parts: &BTreeMap<String, Vec<Part>>,
    ) -> Result<Vec<CircuitKey>, Full> {
        let (mut keys, mut wanted) = (Vec::new(), BTreeMap::<PortId, BTreeSet<Bounds>>::new());
        for place in self.places_of(parts) {
            match place {
                Place::Key(key) => keys.push(key),
                Place::Range(port, bounds) => _ = wanted.entry(port).or_default().insert(bounds),
            }
        }
        let mut claimed = BTreeSet::from_iter(keys);
        let ranges = self.divide_vlans(&wanted, &claimed);
        claimed.extend(ranges.iter().flat_map(|(port, ranges)| ranges.all_keys(*port)));
        let mut present = Walk::new(self.circuits.claimed.iter().map(|key| (key, ())));
        for &key in &claimed {
            let changes_hands = range_at(&self.circuits.ranges, key) != range_at(&ranges, key);
            if changes_hands || present.seek(&key).is_none() {
                self.writer.set_ingress(key, Some(Ingress::Down))?;
            }
        }
        for port in self.circuits.ranges.keys().chain(ranges.keys()) {
            self.writer.set_ranges(*port, ranges.get(port).map(|ranges| *ranges.table));
        }
        for (id, port) in self.ports.by_id.iter().filter(|(_, port)| port.is_routed()) {
            let link = self.engineering.links.rules(Door::Interface(*id));
            let has_twin = port.config.host.is_some();
            let interface = Interface { id: *id, mac: port.mac, mpls: port.config.mpls, has_twin, link };
            let ingress = if link.is_edge { Ingress::Edge(interface) } else { Ingress::Routed(interface) };
            self.writer.set_ingress(port.key(), Some(ingress))?;
            claimed.insert(port.key());
        }
        let around = |key: &CircuitKey| match *key {
            CircuitKey::Port(_) => [None, None],
            CircuitKey::Vlan(port, _) => [Some(CircuitKey::Port(port)), None],
            CircuitKey::QinQ(port, outer, _) => {
                [Some(CircuitKey::Port(port)), Some(CircuitKey::Vlan(port, outer))]
            }
        };
        let mut enclosing = BTreeSet::new();
        enclosing.extend(claimed.iter().flat_map(around).flatten());
        let released = self.circuits.claimed.difference(&claimed).copied().collect();
        self.circuits = Circuits { claimed, enclosing, ranges };
        Ok(released)
    }

    /// Gives each VLAN that is neither routed nor among `single` to the narrowest range around it.
    fn divide_vlans(
        &self,
        wanted: &BTreeMap<PortId, BTreeSet<Bounds>>,
        single: &BTreeSet<CircuitKey>,
    ) -> BTreeMap<PortId, Ranges> {
        let routed = self.ports.by_id.values().filter(|port| port.is_routed());
        let routed: BTreeSet<CircuitKey> = routed.map(|port| port.key()).collect();
        let divide = |(&port, wanted)| {
            let is_taken =
                |vlan| [single, &routed].iter().any(|it| it.contains(&CircuitKey::Vlan(port, vlan)));
            (port, Ranges::new(wanted, self.circuits.ranges.get(&port), is_taken))
        };
        wanted.iter().map(divide).collect()
    }

    pub(crate) fn egress(&self, circuit: &config::Circuit, outer_tpid: u16, pushes: bool) -> Option<Egress> {
        let port = self.ports.named(&circuit.port)?;
        let tag = |depth: usize, tpid| Tag::new(tpid, circuit.vlans.get(depth).copied().unwrap_or_default());
        let (has_inner, range) = match self.place_of(circuit)? {
            Place::Key(key) => (self.circuits.enclosing.contains(&key), None),
            Place::Range(port, bounds) => (true, Some(self.circuits.ranges.get(&port)?.id(bounds)?)),
        };
        Some(Egress {
            tags: [tag(0, outer_tpid), tag(1, CUSTOMER_TAG)],
            mtu: port.config.mtu,
            port: port.device,
            tag_count: circuit.vlans.len() as u8,
            pushes,
            has_inner,
            range,
        })
    }
}
