//! How a file differs from what the node runs.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use config::Route;
use serde::Serialize;
use wire::Mac;

use crate::{Node, Reload};

/// Of each kind.
const NAMES: usize = 1000;

/// How many things of each kind a reload added, changed and removed. Kinds that it left alone are absent.
pub type Changes = BTreeMap<&'static str, Difference>;

pub type Names = BTreeMap<String, &'static str>;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Difference {
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    /// The first of them, each with what becomes of it.
    #[serde(skip)]
    pub names: Names,
}

impl Difference {
    fn of_one(has_changed: bool) -> Difference {
        Difference { changed: has_changed.into(), ..Difference::default() }
    }

    fn name(&mut self, key: impl Display, fate: &'static str) {
        if self.names.len() < NAMES {
            self.names.insert(key.to_string(), fate);
        }
    }
}

/// Quickest if both come in the order of their keys.
fn difference<K: Ord + Display, V: PartialEq>(
    present: impl IntoIterator<Item = (K, V)>,
    wanted: impl IntoIterator<Item = (K, V)>,
) -> Difference {
    let (mut wanted, mut added) = (sorted(wanted).peekable(), Vec::new());
    let mut difference = Difference::default();
    for (key, old) in sorted(present) {
        added.extend(std::iter::from_fn(|| wanted.next_if(|(next, _)| *next < key)));
        match wanted.next_if(|(next, _)| *next == key) {
            Some((_, new)) if new == old => {}
            Some(_) => {
                difference.changed += 1;
                difference.name(key, "changed");
            }
            None => {
                difference.removed += 1;
                difference.name(key, "removed");
            }
        }
    }
    added.extend(wanted);
    difference.added = added.len();
    added.into_iter().take(NAMES).for_each(|(key, _)| difference.name(key, "added"));
    difference
}

fn sorted<K: Ord, V>(entries: impl IntoIterator<Item = (K, V)>) -> impl Iterator<Item = (K, V)> {
    let mut entries = Vec::from_iter(entries);
    entries.sort_by(|(one, _), (other, _)| one.cmp(other));
    entries.into_iter()
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NeighborKey<'a> {
    port: &'a str,
    address: IpAddr,
}

impl Display for NeighborKey<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} on {}", self.address, self.port)
    }
}

fn neighbor(neighbor: &config::Neighbor) -> (NeighborKey<'_>, Mac) {
    (NeighborKey { port: &neighbor.port, address: neighbor.address }, neighbor.mac)
}

/// The best route to each prefix, and the others. They come sorted.
fn ranked(routes: &[Route]) -> [Vec<&Route>; 2] {
    let mut last = None;
    let (best, others) = routes.iter().partition(|route| last.replace(route.prefix) != Some(route.prefix));
    [best, others]
}

fn by_prefix(route: &Route) -> (ipnet::IpNet, &Route) {
    (route.prefix, route)
}

fn by_rank(route: &Route) -> (String, &Route) {
    (format!("{} at distance {}", route.prefix, route.distance), route)
}

impl Node {
    pub(crate) fn changes(&self, reload: &Reload) -> Changes {
        let (config, engineering) = (&reload.config, &reload.config.engineering);
        let ([old_routes, old_standbys], [routes, standbys]) = (ranked(&self.routes), ranked(&config.routes));
        let labels = config.labels.iter().map(|it| (&it.incoming, it));
        let pseudowires = reload.unsettled.iter().filter_map(|id| self.pseudowires.by_id.get(id));
        let cross_connects = self.vpns.cross_connects.iter().map(|(name, it)| (name, &it.config));
        let (links, lsps, ldp) = (&self.engineering.links, &self.engineering.lsps, &self.ldp.config);
        let has_ldp_changed = config.ldp.neighbors != ldp.neighbors
            || config.ldp.settings != ldp.settings && reload.claims.uses_ldp;
        let mut changes = Changes::from([
            ("node", Difference::of_one(config.node != self.identity)),
            ("ports", difference(self.ports.by_id.values().map(|it| (&it.name, &it.config)), &config.ports)),
            (
                "neighbors",
                difference(self.neighbors.iter().map(neighbor), config.neighbors.iter().map(neighbor)),
            ),
            ("routes", difference(old_routes.into_iter().map(by_prefix), routes.into_iter().map(by_prefix))),
            (
                "standby routes",
                difference(old_standbys.into_iter().map(by_rank), standbys.into_iter().map(by_rank)),
            ),
            ("bfd", difference(self.bfd.sessions.values().map(|it| (&it.name, &it.config)), &config.bfd)),
            ("labels", difference(self.labels.iter().map(|(key, it)| (key, &it.config)), labels)),
            (
                "tunnels",
                difference(self.tunnels.in_order().map(|it| (&it.name, &it.config)), &config.tunnels),
            ),
            ("pseudowires", difference(pseudowires.map(|it| (&it.name, &it.config)), &config.pseudowires)),
            ("vpns", difference(&self.vpns.configs, &config.vpns)),
            ("cross-connects", difference(cross_connects, &config.cross_connects)),
            ("links", difference(links.in_order().map(|it| (&it.name, &it.config)), &engineering.links)),
            ("lsps", difference(lsps.in_order().map(|it| (&it.name, &it.config)), &engineering.lsps)),
            ("topology", Difference::of_one(engineering.topology != self.engineering.te.topology())),
            ("rsvp", Difference::of_one(engineering.routed_key != self.rsvp.routed_key)),
            ("ldp", Difference::of_one(has_ldp_changed)),
            ("auto-bandwidth", difference(lsps.resizers(), &engineering.auto_bandwidth)),
        ]);
        changes.retain(|_, difference| *difference != Difference::default());
        changes
    }
}
