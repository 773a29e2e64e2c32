//! VPNs and cross-connects. The configuration has already turned each member into a pseudowire or a cross-connect,
//! so what is left here is the LANs' switches, and the entries that join two circuits.

mod cross_connects;
mod flaps;
mod lans;
mod learning;
mod withdrawal;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use config::{BoundBy, Vpn};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tables::{Full, Ingress};

pub(crate) use self::cross_connects::CrossConnect;
pub(crate) use self::lans::{Holder, Lan};
use crate::engineering::LspId;
use crate::{Error, Node, Topic};

type LanId = u32;

pub(crate) struct Vpns {
    pub configs: BTreeMap<String, Vpn>,
    pub cross_connects: BTreeMap<String, CrossConnect>,
    lans: BTreeMap<LanId, Lan>,
    ids: BTreeMap<String, LanId>,
    /// The LANs whose sightings are next read at a set time, in its order.
    watched: VecDeque<(Duration, LanId)>,
    sweeps: BTreeSet<(Duration, LanId)>,
    /// The LANs that have members whose addresses are yet to be forgotten.
    to_flush: BTreeSet<LanId>,
    /// Those that have gone down since their riders' addresses were last forgotten.
    pub fallen_lsps: BTreeSet<LspId>,
    /// What each LAN has forgotten with a circuit, of which its LDP peers have yet to hear.
    lost_macs: Vec<(LanId, Vec<[u8; 6]>)>,
    random: StdRng,
}

impl Vpns {
    pub fn new(seed: [u8; 32]) -> Vpns {
        Vpns {
            configs: BTreeMap::new(),
            cross_connects: BTreeMap::new(),
            lans: BTreeMap::new(),
            ids: BTreeMap::new(),
            watched: VecDeque::new(),
            sweeps: BTreeSet::new(),
            to_flush: BTreeSet::new(),
            fallen_lsps: BTreeSet::new(),
            lost_macs: Vec::new(),
            random: StdRng::from_seed(seed),
        }
    }

    pub fn lan_by_id(&self, id: LanId) -> Option<&Lan> {
        self.lans.get(&id)
    }

    pub fn lan(&self, name: &str) -> Option<&Lan> {
        self.lans.get(self.ids.get(name)?)
    }
}

fn warn_of_habits(name: &str, vpn: &Vpn) {
    for member in &vpn.members {
        if let Some((circuit, BoundBy::Habit)) = &member.bound {
            let aii = &member.aii;
            tracing::warn!(
                "vpn {name}: member {aii} has circuit {circuit} only until a restart; pin it to keep it"
            );
        }
    }
}

impl Node {
    /// Frees the circuits that change hands, before any is given out again. Of the node's VPNs, only the
    /// `unsettled` are concerned.
    pub(crate) fn withdraw_vpns(
        &mut self,
        unsettled: &[String],
        vpns: &BTreeMap<String, Vpn>,
        cross_connects: &BTreeMap<String, config::CrossConnect>,
    ) -> Result<(), Full> {
        self.withdraw_cross_connects(cross_connects)?;
        // A pool's spare circuit may have been a routed VLAN, whose entry nothing else would replace.
        let joined: BTreeSet<_> =
            cross_connects.values().flat_map(|link| &link.ends).map(|(it, _)| it).collect();
        let spare =
            vpns.values().flat_map(Vpn::circuits_without_pseudowire).filter(|it| !joined.contains(it));
        for circuit in spare {
            self.set_circuit(circuit, Ingress::Down)?;
        }
        self.withdraw_lans(unsettled, vpns)
    }

    /// Comes before the pseudowires, which need their seats.
    pub(crate) fn apply_vpns(
        &mut self,
        unsettled: &[String],
        vpns: BTreeMap<String, Vpn>,
        cross_connects: BTreeMap<String, config::CrossConnect>,
        now: Duration,
    ) -> Result<(), Full> {
        vpns.iter().for_each(|(name, vpn)| warn_of_habits(name, vpn));
        for old in unsettled.iter().filter_map(|name| self.vpns.configs.remove(name)) {
            self.signalling.set_forwarder(&old, false);
        }
        vpns.values().for_each(|vpn| self.signalling.set_forwarder(vpn, true));
        let outcome = self.apply_lans(&vpns, now);
        self.vpns.configs.extend(vpns);
        outcome.and(self.apply_cross_connects(cross_connects))
    }

    /// `clear macs`, `clear vpns` and `clear cross-connects`.
    pub(crate) fn clear_vpns(&mut self, topic: Topic, name: Option<&str>) -> Result<(), Error> {
        let Vpns { configs, cross_connects, lans, .. } = &mut self.vpns;
        let is_named = |key: &str| name.is_none_or(|name| name == key);
        let exists = |name| match topic {
            Topic::CrossConnects => cross_connects.contains_key(name),
            _ => configs.contains_key(name),
        };
        if let Some(name) = name.filter(|name| !exists(*name)) {
            return Err(topic.missing(name));
        }
        if topic == Topic::CrossConnects {
            let links = cross_connects.iter_mut().filter(|(key, _)| is_named(key));
            links.flat_map(|(_, link)| &mut link.meters).for_each(|meter| self.writer.clear(meter));
            return Ok(());
        }
        for lan in lans.values_mut().filter(|lan| is_named(&lan.name)) {
            if topic == Topic::Macs {
                self.writer.flush(&mut lan.tables, |_| true);
            } else {
                self.writer.clear(&mut lan.meter);
                lan.flaps = Default::default();
            }
        }
        Ok(())
    }
}
