//! A file on its way into the node.
//!
//! Most of a large file is pseudowires, and few of them change. Whatever needs all of them is worked out on
//! the caller's thread. The control thread then sets the unchanged ones aside, a slice at a time, and applies the rest.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::iter::Peekable;
use std::ops::Bound;

use config::{Binding, Config, Vpn, VpnKind};

use crate::circuits::{Part, parts_by_port};
use crate::distribution::runs_ldp;
use crate::pseudowires::{Pseudowire, PseudowireId};
use crate::reload::with_own_macs;
use crate::walk::Walk;
use crate::{Changes, Node};

const SLICE: usize = 1024;

pub struct Reload {
    /// Its pseudowires are only those that need applying. What depends on all of them belongs in [`Claims`].
    /// Its lists are sorted.
    pub(crate) config: Config,
    pub(crate) claims: Claims,
    /// The node's pseudowires that are not set aside.
    pub(crate) unsettled: Vec<PseudowireId>,
    unread: Peekable<btree_map::IntoIter<String, config::Pseudowire>>,
    /// The last of the node's pseudowires that has been compared.
    compared: Bound<String>,
    /// Whether the ports and tunnels that entries are built from stay as they are.
    is_ground_kept: Option<bool>,
}

/// What the whole file asks for.
pub(crate) struct Claims {
    pub circuits: BTreeMap<String, Vec<Part>>,
    pub promiscuous: BTreeSet<String>,
    /// The static ones that arrive here.
    pub sessions: BTreeSet<u32>,
    pub labels: BTreeSet<u32>,
    /// The tunnels that carry pseudowires, none of them signalled.
    pub static_tunnels: BTreeSet<String>,
    /// One pseudowire of each pair of a tunnel and its backup.
    pub pairs: Vec<config::Pseudowire>,
    pub uses_ldp: bool,
}

impl Claims {
    fn of(config: &Config) -> Claims {
        let (mut sessions, mut labels) =
            (Vec::new(), Vec::from_iter(config.labels.iter().map(|it| it.incoming)));
        let (mut carrying, mut signalling) = (BTreeSet::new(), BTreeSet::new());
        let (mut pairs, mut uses_ldp) = (BTreeMap::new(), runs_ldp(config));
        for pseudowire in config.pseudowires.values() {
            carrying.extend(pseudowire.tunnels());
            if let Some(backup) = &pseudowire.backup {
                pairs.insert((pseudowire.transport.tunnel(), &backup.tunnel, backup.revert), pseudowire);
            }
            match pseudowire.binding {
                Binding::Sessions { local, .. } => sessions.push(local),
                Binding::Labels { local, .. } => labels.push(local),
                Binding::Signalled(_) => signalling.extend(pseudowire.tunnels()),
                Binding::Ldp(_) => uses_ldp = true,
            }
        }
        let circuits = parts_by_port(config);
        Claims {
            promiscuous: circuits.keys().chain(with_own_macs(config)).cloned().collect(),
            circuits,
            sessions: sessions.into_iter().collect(),
            labels: labels.into_iter().collect(),
            static_tunnels: carrying.difference(&signalling).map(|name| name.to_string()).collect(),
            pairs: pairs.into_values().cloned().collect(),
            uses_ldp,
        }
    }
}

impl Reload {
    /// Takes a configuration that [`Node::admit`] has passed. Slow, and needs no node.
    pub fn new(mut config: Config) -> Reload {
        config.labels.sort_by_key(|label| label.incoming);
        config.routes.sort_by_key(|route| (route.prefix, route.distance));
        config.neighbors.sort_by(|one, other| (&one.port, one.address).cmp(&(&other.port, other.address)));
        let claims = Claims::of(&config);
        let unread = std::mem::take(&mut config.pseudowires).into_iter().peekable();
        Reload {
            config,
            claims,
            unsettled: Vec::new(),
            unread,
            compared: Bound::Unbounded,
            is_ground_kept: None,
        }
    }
}

/// Whether its entries follow from its own section, the ground and its peer alone.
fn is_self_contained(pseudowire: &Pseudowire) -> bool {
    let config = &pseudowire.config;
    config.circuit.iter().all(is_plain)
        && config.transport.tunnel().is_some()
        && !pseudowire.propagates_link()
}

/// The VLANs of a range are those that no other circuit takes.
fn is_plain(circuit: &config::Circuit) -> bool {
    circuit.range.is_none()
}

impl Node {
    /// Compares the next slice of pseudowires, and returns whether that was the last. No other reload may be
    /// committed between the first call and this one's commit.
    pub fn compare(&self, reload: &mut Reload) -> bool {
        let Reload { config, unsettled, unread, compared, is_ground_kept, .. } = reload;
        let is_ground_kept = *is_ground_kept.get_or_insert_with(|| self.keeps_ground(config));
        let slice: Vec<&Pseudowire> = self.pseudowires.after(compared.as_ref()).take(SLICE).collect();
        for old in &slice {
            while let Some((name, new)) = unread.next_if(|(name, _)| *name < old.name) {
                config.pseudowires.insert(name, new);
            }
            let is_same =
                |(name, new): &(String, config::Pseudowire)| *name == old.name && *new == old.config;
            if !(is_ground_kept && is_self_contained(old) && unread.next_if(is_same).is_some()) {
                unsettled.push(old.id);
            }
        }
        match slice.last() {
            Some(last) => *compared = Bound::Excluded(last.name.clone()),
            None => config.pseudowires.append(&mut unread.collect()),
        }
        slice.is_empty()
    }

    /// Whether only pseudowires change, and each stays on its circuit.
    pub(crate) fn keeps_circuits(&self, reload: &Reload, changes: &Changes) -> bool {
        let stays = |(name, new): (&String, &config::Pseudowire)| {
            self.pseudowires.named(name).is_some_and(|old| old.config.circuit == new.circuit)
        };
        !self.has_leftovers
            && changes.iter().all(|(kind, difference)| *kind == "pseudowires" && difference.removed == 0)
            && reload.config.pseudowires.iter().all(stays)
    }

    /// Takes back the pseudowires that were set aside, but whose session ID a static one now takes. A session may
    /// come up between two slices, so this is left to the commit.
    pub(crate) fn recall_displaced(&self, reload: &mut Reload) {
        let taken = self.signalling.not_yet_reserved(&reload.claims.sessions);
        let all = self.pseudowires.by_id.values().take_while(|_| !taken.is_empty());
        let unsettled: BTreeSet<PseudowireId> = reload.unsettled.iter().copied().collect();
        for displaced in all.filter(|it| it.holds_any(&taken) && !unsettled.contains(&it.id)) {
            reload.unsettled.push(displaced.id);
            reload.config.pseudowires.insert(displaced.name.clone(), displaced.config.clone());
        }
    }

    /// Leaves in the file only the VPNs that need applying, and returns the node's that are not set aside.
    pub(crate) fn set_lans_aside(&self, reload: &mut Reload) -> Vec<String> {
        let (mut unread, mut unsettled) =
            (std::mem::take(&mut reload.config.vpns).into_iter().peekable(), Vec::new());
        for (name, old) in &self.vpns.configs {
            reload.config.vpns.extend(std::iter::from_fn(|| unread.next_if(|(next, _)| next < name)));
            let is_self_contained = old.kind == VpnKind::Lan && old.circuits.iter().all(is_plain);
            let is_same = |(next, new): &(String, Vpn)| next == name && new == old;
            if !(reload.is_ground_kept == Some(true)
                && is_self_contained
                && unread.next_if(is_same).is_some())
            {
                unsettled.push(name.clone());
            }
        }
        reload.config.vpns.extend(unread);
        unsettled
    }

    /// One that is removed is nothing that an unchanged pseudowire or LAN names.
    fn keeps_ground(&self, config: &Config) -> bool {
        let mut tunnels = Walk::new(&config.tunnels);
        !self.has_leftovers
            && self
                .ports
                .by_id
                .values()
                .all(|old| config.ports.get(&old.name).is_none_or(|new| *new == old.config))
            && self.tunnels.in_order().all(|old| tunnels.seek(&old.name).is_none_or(|new| *new == old.config))
    }
}
