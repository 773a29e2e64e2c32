//! Which port, VLAN or pair of VLANs belongs to what.

use std::collections::BTreeSet;

use tables::{CircuitKey, Door, Egress, Full, Ingress, Interface};
use wire::ethernet::{CUSTOMER_TAG, Tag};

use crate::Node;

#[derive(Default)]
pub(crate) struct Circuits {
    /// Every circuit and routed interface.
    claimed: BTreeSet<CircuitKey>,
    /// The keys that something more specific lies inside.
    enclosing: BTreeSet<CircuitKey>,
}

impl Node {
    pub(crate) fn circuit_key(&self, circuit: &config::Circuit) -> Option<CircuitKey> {
        let port = self.ports.named(&circuit.port)?.device;
        Some(match circuit.vlans[..] {
            [] => CircuitKey::Port(port),
            [vlan] => CircuitKey::Vlan(port, vlan),
            [outer, inner, ..] => CircuitKey::QinQ(port, outer, inner),
        })
    }

    pub(crate) fn set_circuit(&mut self, circuit: &config::Circuit, ingress: Ingress) -> Result<(), Full> {
        self.circuit_key(circuit).map_or(Ok(()), |key| self.writer.set_ingress(key, Some(ingress)))
    }

    pub(crate) fn circuit_fault(&self, circuit: &config::Circuit) -> Option<String> {
        self.ports.fault(self.ports.named(&circuit.port)?)
    }

    /// Installs the routed interfaces, and claims the circuits. Returns the keys that are no longer anybody's,
    /// to be cleared last: until then their frames must not fall through to a wider circuit.
    pub(crate) fn claim_circuits<'a>(
        &mut self,
        circuits: impl Iterator<Item = &'a config::Circuit>,
    ) -> Result<Vec<CircuitKey>, Full> {
        let mut claimed: BTreeSet<CircuitKey> =
            circuits.filter_map(|circuit| self.circuit_key(circuit)).collect();
        for key in claimed.difference(&self.circuits.claimed) {
            self.writer.set_ingress(*key, Some(Ingress::Down))?;
        }
        for (id, port) in self.ports.by_id.iter().filter(|(_, port)| port.is_routed()) {
            let link = self.engineering.links.rules(Door::Interface(*id));
            let interface = Interface { id: *id, mac: port.mac, mpls: port.config.mpls, link };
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
        let enclosing = claimed.iter().flat_map(around).flatten().collect();
        let released = self.circuits.claimed.difference(&claimed).copied().collect();
        self.circuits = Circuits { claimed, enclosing };
        Ok(released)
    }

    pub(crate) fn egress(&self, circuit: &config::Circuit, outer_tpid: u16, pushes: bool) -> Option<Egress> {
        let port = self.ports.named(&circuit.port)?;
        let tag = |depth: usize, tpid| Tag::new(tpid, circuit.vlans.get(depth).copied().unwrap_or_default());
        Some(Egress {
            tags: [tag(0, outer_tpid), tag(1, CUSTOMER_TAG)],
            mtu: port.config.mtu,
            port: port.device,
            tag_count: circuit.vlans.len() as u8,
            pushes,
            has_inner: self.circuits.enclosing.contains(&self.circuit_key(circuit)?),
        })
    }
}
