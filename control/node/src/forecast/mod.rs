//! `reload --dry-run`: what a reload would change, and what is up now that it would interrupt.
//!
//! The far end is taken to stay as it is, so whatever has to match there counts as an interruption.

mod bearers;

use std::collections::{BTreeMap, BTreeSet};

use config::{Binding, Fragment, Transport, VpnKind};
use serde::Serialize;

use self::bearers::Bearers;
use crate::changes::Names;
use crate::pseudowires::Pseudowire;
use crate::{Changes, Error, Node, Reload};

const REMOVED: &str = "it is removed";

#[derive(Debug, Serialize)]
pub struct Forecast {
    pub changes: Changes,
    /// By kind.
    pub names: BTreeMap<&'static str, Names>,
    pub interrupted: Vec<Interruption>,
}

/// The field names are the JSON's, and so never change.
#[derive(Debug, Serialize)]
pub struct Interruption {
    /// Absent for an LSP, and for the pseudowire to a LAN's member.
    pub circuit: Option<String>,
    pub kind: &'static str,
    pub name: String,
    pub reason: String,
}

impl Interruption {
    fn new(
        circuit: Option<&config::Circuit>,
        kind: &'static str,
        name: &str,
        reason: impl Into<String>,
    ) -> Self {
        Interruption {
            circuit: circuit.map(ToString::to_string),
            kind,
            name: name.into(),
            reason: reason.into(),
        }
    }
}

/// The first of the causes that holds.
fn first<const N: usize>(causes: [(bool, &str); N]) -> Option<String> {
    causes.into_iter().find(|(holds, _)| *holds).map(|(_, cause)| cause.into())
}

impl Node {
    /// Needs [`Node::compare`] to have finished.
    pub fn forecast(&self, reload: &Reload) -> Result<Forecast, Error> {
        self.check_room(&reload.claims.circuits)?;
        let bearers = Bearers::new(self, &reload.config);
        let unsettled: BTreeSet<_> = reload.unsettled.iter().collect();
        let pseudowire = |old: &Pseudowire| {
            // One that is set aside can still lose its session or label.
            let new = match unsettled.contains(&old.id) {
                true => reload.config.pseudowires.get(&old.name),
                false => Some(&old.config),
            };
            let reason = self.own_cause(old, new, reload, &bearers).or_else(|| bearers.cause_beneath(old))?;
            let interruption =
                Interruption::new(old.config.circuit.as_ref(), "pseudowire", &old.name, reason);
            self.pseudowire_state(old).is_none().then_some(interruption)
        };
        let is_safe = |old: &Pseudowire| {
            let is_static = matches!(old.config.binding, Binding::Sessions { .. } | Binding::Labels { .. });
            is_static && bearers.are_spared() && !unsettled.contains(&old.id)
        };
        let concerned = self.pseudowires.in_order().filter(|old| !is_safe(old));
        let mut interrupted: Vec<Interruption> = concerned.filter_map(pseudowire).collect();
        interrupted.extend(self.local_interruptions(&reload.config));
        interrupted.extend(bearers.interrupted_lsps());
        let changes = self.changes(reload);
        let names = changes.iter().map(|(kind, difference)| (*kind, difference.names.clone())).collect();
        Ok(Forecast { changes, names, interrupted })
    }

    /// What would interrupt a pseudowire even if its tunnel or LSP stayed up.
    fn own_cause(
        &self,
        pseudowire: &Pseudowire,
        new: Option<&config::Pseudowire>,
        reload: &Reload,
        bearers: &Bearers,
    ) -> Option<String> {
        let (old, claims) = (&pseudowire.config, &reload.claims);
        let Some(new) = new else { return Some(REMOVED.into()) };
        if let Some(circuit) = new.circuit.as_ref().filter(|_| new.circuit != old.circuit) {
            return Some(format!("it moves to circuit {circuit}"));
        }
        match &new.transport {
            moved if *moved == old.transport => {}
            Transport::Tunnel(name) => return Some(format!("it moves to tunnel {name}")),
            Transport::Lsp(name) => return Some(format!("it moves to LSP {name}")),
        }
        let carrier = self.carrier_of(pseudowire).map(|tunnel| &*tunnel.name);
        if carrier.is_some_and(|carrier| new.tunnels().all(|name| name != carrier)) {
            return Some("it loses the backup tunnel that it is on".into());
        }
        let arrives_as = pseudowire.terms.as_ref().map_or(0, |terms| terms.receive.id);
        let has_new_word = (old.sublayer, old.control_word) != (new.sublayer, new.control_word);
        let has_new_tags = old.tags != new.tags && old.tag_count() > 0;
        match (&old.binding, &new.binding) {
            (Binding::Sessions { .. }, Binding::Sessions { .. })
            | (Binding::Labels { .. }, Binding::Labels { .. }) => first([
                (old.binding != new.binding, "its static IDs or cookies change"),
                (has_new_word, "its sublayer or control word changes"),
                (has_new_tags, "the tags that it carries change"),
            ]),
            (Binding::Signalled(_), Binding::Signalled(_)) => {
                let requests = self.request(old).zip(self.request(new));
                first([
                    (!requests.is_some_and(|(old, new)| old.signals_like(&new)), "it is signalled again"),
                    (claims.sessions.contains(&arrives_as), "a static pseudowire takes its session ID"),
                ])
                .or_else(|| bearers.cause_in_connection(carrier?))
            }
            (Binding::Ldp(old_wire), Binding::Ldp(new_wire)) => {
                let splits = |tunnel: &config::Tunnel| tunnel.fragment == Fragment::Pseudowire;
                let tunnels = old.transport.tunnel().and_then(|name| {
                    Some((
                        splits(&self.tunnels.named(name)?.config),
                        splits(reload.config.tunnels.get(name)?),
                    ))
                });
                let has_new_terms = (old.mtu, old.sequencing, old_wire.status_tlv)
                    != (new.mtu, new.sequencing, new_wire.status_tlv)
                    || tunnels.is_some_and(|(old, new)| old != new);
                let is_new = !self.is_same_wire(pseudowire.id, new);
                first([
                    (is_new || has_new_word || has_new_tags || has_new_terms, "it is signalled again"),
                    (claims.labels.contains(&arrives_as), "a static entry takes its label"),
                ])
                .or_else(|| bearers.cause_in_session(self.ldp.wires.get(&pseudowire.id)?.config.peer))
            }
            _ => Some("its signalling changes".into()),
        }
    }

    /// The circuits of cross-connects and LANs.
    fn local_interruptions(&self, config: &config::Config) -> Vec<Interruption> {
        let mut found = Vec::new();
        let mut add = |circuit, kind, name: &str, reason: &str| {
            if self.circuit_fault(circuit).is_none() {
                found.push(Interruption::new(Some(circuit), kind, name, reason));
            }
        };
        for (name, old) in &self.vpns.cross_connects {
            let reason = match config.cross_connects.get(name) {
                Some(new) if new.ends == old.config.ends => continue,
                Some(_) => "its ends change",
                None => REMOVED,
            };
            old.config.ends.iter().for_each(|(circuit, _)| add(circuit, "cross-connect", name, reason));
        }
        for (name, old) in self.vpns.configs.iter().filter(|(_, vpn)| vpn.kind == VpnKind::Lan) {
            let new = config.vpns.get(name).filter(|vpn| vpn.kind == VpnKind::Lan);
            let staying: BTreeSet<_> = new.iter().flat_map(|vpn| &vpn.circuits).collect();
            let reason = if new.is_some() { "the circuit leaves it" } else { REMOVED };
            let leaving = old.circuits.iter().filter(|circuit| !staying.contains(circuit));
            leaving.for_each(|circuit| add(circuit, "vpn", name, reason));
        }
        found
    }
}
