//! A LAN's switch, and the circuits and pseudowires that have seats in it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use config::{Circuit, Vpn, VpnKind};
use rand::Rng;
use tables::{Full, Ingress, LanWriter, MAX_MEMBERS, Member, MemberId, Meter, Seat, lan_counter};

use super::LanId;
use super::flaps::Flaps;
use crate::Node;
use crate::tunnels::{Tunnel, TunnelId};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Circuit(Circuit),
    Pseudowire(String),
}

impl fmt::Display for Holder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Holder::Circuit(circuit) => circuit.fmt(out),
            Holder::Pseudowire(name) => name.fmt(out),
        }
    }
}

pub(crate) struct Lan {
    pub name: String,
    pub tables: LanWriter,
    pub meter: Meter<{ lan_counter::COUNT }>,
    pub seats: BTreeMap<Holder, MemberId>,
    /// The seats that the present reload has emptied.
    vacated: BTreeSet<MemberId>,
    pub flaps: Flaps,
    pub(super) ageing: Duration,
    pub(super) mac_limit: u32,
    outer_tpid: Option<u16>,
    /// Absent while there is nothing to age.
    pub(super) sweep_at: Option<Duration>,
    /// The members whose addresses are yet to be forgotten.
    pub(super) fallen: BTreeSet<MemberId>,
    /// The circuits among them.
    pub(super) fallen_circuits: BTreeSet<MemberId>,
    pub(super) full_warned_at: Option<Duration>,
}

fn holders<'a>(name: &'a str, vpn: &'a Vpn) -> impl Iterator<Item = Holder> + 'a {
    let pseudowires = vpn.members.iter().map(move |member| Holder::Pseudowire(member.link_name(name)));
    vpn.circuits.iter().cloned().map(Holder::Circuit).chain(pseudowires)
}

impl Lan {
    /// Those that have a seat keep it, and with it their addresses.
    fn seat_all(&mut self, vpn: &Vpn) {
        let taken: BTreeSet<MemberId> = self.seats.values().copied().collect();
        // Sightings and frames that name a vacated seat may still be queued, so those are given out last.
        let vacated = std::mem::take(&mut self.vacated);
        let free = (1..=MAX_MEMBERS as MemberId).filter(|id| !vacated.contains(id));
        let free = free.chain(vacated.iter().copied()).filter(|id| !taken.contains(id));
        let standing: Vec<Holder> =
            holders(&self.name, vpn).filter(|it| !self.seats.contains_key(it)).collect();
        self.seats.extend(standing.into_iter().zip(free));
    }

    fn circuits(&self) -> Vec<(Circuit, Seat)> {
        let circuit = |(holder, id): (&Holder, &MemberId)| match holder {
            Holder::Circuit(circuit) => Some((circuit.clone(), self.tables.seat(*id))),
            Holder::Pseudowire(_) => None,
        };
        self.seats.iter().map_while(circuit).collect()
    }
}

impl Node {
    /// The members' pseudowires have been withdrawn already.
    pub(super) fn withdraw_lans(
        &mut self,
        unsettled: &[String],
        wanted: &BTreeMap<String, Vpn>,
    ) -> Result<(), Full> {
        for name in unsettled {
            let Some(&id) = self.vpns.ids.get(name) else { continue };
            let vpn = wanted.get(name).filter(|vpn| vpn.kind == VpnKind::Lan);
            let staying: BTreeSet<Holder> = vpn.iter().flat_map(|vpn| holders(name, vpn)).collect();
            let Some(lan) = self.vpns.lans.get_mut(&id) else { continue };
            let gone = lan.seats.extract_if(.., |holder, _| !staying.contains(holder));
            let gone: Vec<_> = gone.map(|(holder, id)| (holder, lan.tables.seat(id))).collect();
            lan.vacated = gone.iter().map(|(_, seat)| seat.member).collect();
            for (holder, seat) in gone {
                if let Holder::Circuit(circuit) = holder {
                    self.drop_circuit(&seat);
                    self.set_circuit(&circuit, Ingress::Down)?;
                } else {
                    self.set_member(&seat, None);
                }
            }
            if vpn.is_none()
                && let Some(lan) = self.vpns.lans.remove(&id)
            {
                self.vpns.ids.remove(name);
                self.writer.remove_lan(lan.tables);
                self.writer.free_meter(lan.meter);
            }
        }
        // Before their seats are taken.
        self.flush_fallen();
        Ok(())
    }

    pub(super) fn apply_lans(&mut self, wanted: &BTreeMap<String, Vpn>, now: Duration) -> Result<(), Full> {
        for (name, vpn) in wanted.iter().filter(|(_, vpn)| vpn.kind == VpnKind::Lan) {
            let id = self.vpns.ids.get(name).copied().map_or_else(|| self.add_lan(name, vpn), Ok)?;
            let Some(lan) = self.vpns.lans.get_mut(&id) else { continue };
            lan.mac_limit = vpn.mac_limit;
            self.writer.set_mac_limit(&mut lan.tables, vpn.mac_limit as usize);
            if std::mem::replace(&mut lan.ageing, vpn.ageing) != vpn.ageing {
                lan.sweep_at.take().inspect(|at| _ = self.vpns.sweeps.remove(&(*at, id)));
                lan.plan_sweep(&mut self.vpns.sweeps, now);
            }
            lan.outer_tpid = vpn.outer_tpid;
            lan.tables.set_flood_rate(vpn.flood_rate);
            lan.seat_all(vpn);
            for (circuit, seat) in lan.circuits() {
                self.follow_circuit(&circuit, &seat, vpn.outer_tpid);
                let ingress =
                    if circuit.range.is_some() { Ingress::LanRange(seat) } else { Ingress::Lan(seat) };
                self.set_circuit(&circuit, ingress)?;
            }
        }
        Ok(())
    }

    fn add_lan(&mut self, name: &str, vpn: &Vpn) -> Result<LanId, Full> {
        let meter = self.writer.new_meter()?;
        let tables =
            self.writer.new_lan(meter.counters(), vpn.mac_limit as usize, self.vpns.random.random())?;
        let id = tables.id();
        let lan = Lan {
            name: name.into(),
            tables,
            meter,
            seats: BTreeMap::new(),
            vacated: BTreeSet::new(),
            flaps: Flaps::default(),
            ageing: vpn.ageing,
            mac_limit: vpn.mac_limit,
            outer_tpid: vpn.outer_tpid,
            sweep_at: None,
            fallen: BTreeSet::new(),
            fallen_circuits: BTreeSet::new(),
            full_warned_at: None,
        };
        self.vpns.lans.insert(id, lan);
        self.vpns.ids.insert(name.into(), id);
        Ok(id)
    }

    pub(crate) fn seat_of_pseudowire(&self, vpn: &str, name: &str) -> Option<Seat> {
        let lan = self.vpns.lan(vpn)?;
        Some(lan.tables.seat(*lan.seats.get(&Holder::Pseudowire(name.into()))?))
    }

    /// A member that is down loses its addresses.
    pub(crate) fn set_member(&mut self, seat: &Seat, member: Option<Member>) {
        let Some(lan) = self.vpns.lans.get_mut(&seat.lan.id) else { return };
        if member.is_none() && lan.tables.macs_behind(seat.member) > 0 {
            lan.fallen.insert(seat.member);
            self.vpns.to_flush.insert(seat.lan.id);
        }
        self.writer.set_member(&mut lan.tables, seat.member, member);
    }

    fn follow_circuit(&mut self, circuit: &Circuit, seat: &Seat, outer_tpid: Option<u16>) {
        let egress = self.egress(circuit, circuit.outer_tpid(outer_tpid), true);
        match egress.filter(|_| self.circuit_fault(circuit).is_none()) {
            Some(egress) => self.set_member(seat, Some(Member::Circuit(egress))),
            None => self.drop_circuit(seat),
        }
    }

    fn drop_circuit(&mut self, seat: &Seat) {
        self.set_member(seat, None);
        if let Some(lan) = self.vpns.lans.get_mut(&seat.lan.id).filter(|it| it.fallen.contains(&seat.member))
        {
            lan.fallen_circuits.insert(seat.member);
        }
    }

    /// For when a port has gained or lost its link, or a circuit has others inside it or no longer does.
    pub(crate) fn follow_lan_circuits(&mut self) {
        let lans: Vec<_> = self.vpns.lans.values().map(|lan| (lan.circuits(), lan.outer_tpid)).collect();
        for (circuits, outer_tpid) in lans {
            circuits.iter().for_each(|(circuit, seat)| self.follow_circuit(circuit, seat, outer_tpid));
        }
    }

    /// A pseudowire whose tunnel or LSP has failed keeps its entries, but must not keep its addresses.
    pub(crate) fn follow_lan_tunnels(&mut self, moved: &BTreeSet<TunnelId>) {
        let has_failed = |id: &TunnelId| {
            self.tunnels.by_id.get(id).and_then(Tunnel::riders_fault).is_some()
                || self.engineering.lsps.by_id.get(id).is_some_and(|lsp| lsp.ingress.is_none())
        };
        if self.vpns.lans.is_empty() || !moved.iter().any(has_failed) {
            return;
        }
        for pseudowire in self.pseudowires.by_id.values() {
            if let Some((seat, terms)) = pseudowire.seat().zip(pseudowire.terms.as_ref())
                && let tunnels = self.pair_key(&pseudowire.config).map_or([terms.tunnel; 2], |it| it.tunnels)
                && tunnels.iter().any(|tunnel| moved.contains(tunnel))
                && tunnels.iter().all(has_failed)
                && let Some(lan) = self.vpns.lans.get_mut(&seat.lan.id)
            {
                lan.fallen.insert(seat.member);
                self.vpns.to_flush.insert(seat.lan.id);
            }
        }
    }
}
