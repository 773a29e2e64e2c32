//! The model of VPNs and cross-connects, and the pseudowires that a VPN's members stand for (RFC 4667 section 5.3).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use wire::ethernet::{CUSTOMER_TAG, SERVICE_TAG};

use crate::model::{Circuit, Config, Pseudowire, Tags};

/// One forwarder of this node: a LAN's switch, or a pool whose colour is its AGI.
#[derive(Clone, Debug, PartialEq)]
pub struct Vpn {
    pub kind: VpnKind,
    pub agi: ForwarderName,
    pub aii: ForwarderName,
    pub circuits: Vec<Circuit>,
    /// The other forwarders: those that the file lists, then this node's other pools of the colour.
    pub members: Vec<Member>,
    pub mtu: u16,
    pub tags: Tags,
    /// Absent: as suits each circuit.
    pub outer_tpid: Option<u16>,
    /// These three are a LAN's.
    pub mac_limit: u32,
    pub ageing: Duration,
    /// Frames a second.
    pub flood_rate: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VpnKind {
    Lan,
    Pools,
}

/// An AGI or AII.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ForwarderName(pub Vec<u8>);

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub aii: ForwarderName,
    pub place: Place,
    /// The circuit of a pool that leads to this member. Absent in a LAN, and when the pool is exhausted.
    pub bound: Option<(Circuit, BoundBy)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// Behind this pseudowire, which has no circuit yet.
    Remote(Box<Pseudowire>),
    /// The pool of this node that has this name.
    Local(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BoundBy {
    Pin,
    /// The number that ends the member's AII.
    Number,
    /// Its place in the list.
    Order,
    /// The running node had it so, and a restart would not.
    Habit,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CrossConnect {
    /// Each with the type of the outer tag, where this node has to add it.
    pub ends: [(Circuit, u16); 2],
    pub tags: Tags,
    /// It joins two pools, and has no section of its own.
    pub is_implied: bool,
}

impl Circuit {
    /// By default a pair of tags is IEEE 802.1ad's, and a single one 802.1Q's.
    pub fn outer_tpid(&self, given: Option<u16>) -> u16 {
        given.unwrap_or(if self.vlans.len() == 2 { SERVICE_TAG } else { CUSTOMER_TAG })
    }
}

impl std::fmt::Display for ForwarderName {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&crate::json::text_or_hex(&self.0))
    }
}

impl ForwarderName {
    fn number(&self) -> Option<usize> {
        let digits = self.0.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        str::from_utf8(&self.0[self.0.len() - digits..]).ok()?.parse().ok()
    }
}

impl Member {
    /// The name of the pseudowire or cross-connect that leads to it from `vpn`.
    pub fn link_name(&self, vpn: &str) -> String {
        match &self.place {
            Place::Remote(_) => format!("{vpn}/{}", self.aii),
            Place::Local(other) => format!("{}+{}", vpn.min(other), vpn.max(other)),
        }
    }

    pub fn pseudowire(&self) -> Option<&Pseudowire> {
        match &self.place {
            Place::Remote(pseudowire) => Some(pseudowire),
            Place::Local(_) => None,
        }
    }

    pub fn circuit(&self) -> Option<&Circuit> {
        self.bound.as_ref().map(|(circuit, _)| circuit)
    }
}

impl Vpn {
    /// The circuit that a member's number names, whoever else is a member. The pool's own number takes none.
    fn numbered_circuit(&self, member: &Member) -> Option<&Circuit> {
        let number = member.aii.number()?;
        let is_past_own = self.aii.number().is_some_and(|own| (1..number).contains(&own));
        self.circuits.get(number.checked_sub(1 + usize::from(is_past_own))?)
    }

    /// Each member's circuit. Pins come first, then what `running` has, then numbers, then the lists' order.
    fn bindings(&self, running: Option<&Vpn>) -> Vec<Option<(Circuit, BoundBy)>> {
        let pin = |member: &Member| member.bound.clone().filter(|(_, by)| *by == BoundBy::Pin);
        let mut bindings: Vec<_> = self.members.iter().map(pin).collect();
        let pinned = bindings.iter().flatten().map(|(circuit, _)| circuit).collect::<BTreeSet<_>>();
        let mut free: BTreeSet<&Circuit> = self.circuits.iter().filter(|it| !pinned.contains(it)).collect();
        let running = running.iter().flat_map(|vpn| &vpn.members);
        let habits: BTreeMap<_, _> = running.filter_map(|it| Some((&it.aii, it.circuit()?))).collect();
        let mut in_order = self.circuits.iter();
        for by in [BoundBy::Habit, BoundBy::Number, BoundBy::Order] {
            for (member, bound) in self.members.iter().zip(&mut bindings).filter(|(_, it)| it.is_none()) {
                let wish = match by {
                    BoundBy::Habit => habits.get(&member.aii).copied(),
                    BoundBy::Number => self.numbered_circuit(member),
                    BoundBy::Order | BoundBy::Pin => in_order.find(|circuit| free.contains(circuit)),
                };
                *bound = wish.filter(|circuit| free.remove(circuit)).map(|circuit| (circuit.clone(), by));
            }
        }
        bindings
    }

    /// Returns whether that changed any binding.
    fn bind(&mut self, running: Option<&Vpn>) -> bool {
        let bindings = self.bindings(running).into_iter().zip(self.bindings(None));
        let mut has_changed = false;
        for (member, (now, afresh)) in self.members.iter_mut().zip(bindings) {
            let bound = now.map(|(circuit, _)| {
                afresh
                    .filter(|(after_restart, _)| *after_restart == circuit)
                    .unwrap_or((circuit, BoundBy::Habit))
            });
            has_changed |= member.bound != bound;
            member.bound = bound;
        }
        has_changed
    }

    /// A pool's circuits that no pseudowire takes.
    pub fn circuits_without_pseudowire(&self) -> impl Iterator<Item = &Circuit> {
        let remote = self.members.iter().filter(|member| member.pseudowire().is_some());
        let taken: BTreeSet<&Circuit> = remote.filter_map(Member::circuit).collect();
        self.circuits.iter().filter(move |it| self.kind == VpnKind::Pools && !taken.contains(it))
    }

    fn pseudowire_to(&self, member: &Member) -> Option<Pseudowire> {
        let mut pseudowire = member.pseudowire()?.clone();
        if self.kind == VpnKind::Pools {
            pseudowire.outer_tpid = member.circuit()?.outer_tpid(self.outer_tpid);
            pseudowire.circuit = member.circuit().cloned();
        }
        Some(pseudowire)
    }

    fn end_towards(&self, aii: &ForwarderName) -> Option<(Circuit, u16)> {
        let circuit = self.members.iter().find(|member| member.aii == *aii)?.circuit()?;
        Some((circuit.clone(), circuit.outer_tpid(self.outer_tpid)))
    }

    fn cross_connect_to(&self, other: &Vpn) -> Option<CrossConnect> {
        Some(CrossConnect {
            ends: [self.end_towards(&other.aii)?, other.end_towards(&self.aii)?],
            tags: if self.tags == other.tags { self.tags } else { Tags::Strip },
            is_implied: true,
        })
    }
}

impl Config {
    /// Binds the pools, and gives each member its pseudowire or cross-connect.
    pub(crate) fn make_meshes(&mut self) {
        self.bind_pools(&BTreeMap::new());
        self.add_meshes();
    }

    /// Lets each member of a pool keep the circuit that it has in `running`, unless the file pins either elsewhere.
    pub fn keep_bindings(&mut self, running: &BTreeMap<String, Vpn>) {
        if self.bind_pools(running) {
            self.pseudowires.retain(|_, pseudowire| pseudowire.vpn.is_none());
            self.cross_connects.retain(|_, link| !link.is_implied);
            self.add_meshes();
        }
    }

    /// Returns whether that changed any binding.
    fn bind_pools(&mut self, running: &BTreeMap<String, Vpn>) -> bool {
        let pools = self.vpns.iter_mut().filter(|(_, vpn)| vpn.kind == VpnKind::Pools);
        pools.fold(false, |has_changed, (name, pool)| has_changed | pool.bind(running.get(name)))
    }

    fn add_meshes(&mut self) {
        let mut pseudowires = Vec::new();
        for (name, vpn) in &self.vpns {
            for member in &vpn.members {
                pseudowires.extend(vpn.pseudowire_to(member).map(|it| (member.link_name(name), it)));
                if let Place::Local(other) = &member.place
                    && name < other
                    && let Some(link) = vpn.cross_connect_to(&self.vpns[other])
                {
                    self.cross_connects.insert(member.link_name(name), link);
                }
            }
        }
        self.pseudowires.append(&mut pseudowires.into_iter().collect());
    }

    /// Every circuit that the file claims. Some come twice.
    pub fn circuits(&self) -> impl Iterator<Item = &Circuit> {
        let joined = self.cross_connects.values().flat_map(|link| &link.ends).map(|(circuit, _)| circuit);
        let carried = self.pseudowires.values().flat_map(|pseudowire| &pseudowire.circuit);
        carried.chain(joined).chain(self.vpns.values().flat_map(|vpn| &vpn.circuits))
    }
}
