//! Routes that give way: to another for the same prefix, or, once BFD has found them dead, to a wider one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use config::{NextHop, Route};
use ipnet::IpNet;
use tables::Full;

use crate::Node;
use crate::routing::{Exit, Hop, Target, stack};

/// Best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Sound,
    /// It cannot send just now, but is kept if there is nothing better.
    Faulty,
    /// By BFD's word.
    Dead,
}

struct Watched {
    exit: Exit,
    standing: Standing,
    prefixes: Vec<IpNet>,
}

#[derive(Default)]
pub(crate) struct Fallbacks {
    /// The file's routes to each prefix that has several, or whose exit BFD may find dead. By rising distance.
    routes: BTreeMap<IpNet, Vec<Route>>,
    exits: HashMap<NextHop, Watched>,
    /// A next hop, a tunnel or an LSP has changed.
    pub are_stale: bool,
}

impl Fallbacks {
    pub fn is_due(&self) -> bool {
        self.are_stale && !self.exits.is_empty()
    }

    /// Those that stand by are kept resolved too.
    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        self.exits.values().filter_map(|it| if let Exit::Via(hop) = it.exit { Some(hop) } else { None })
    }

    fn best(&self, prefix: &IpNet) -> Option<&Route> {
        let standing = |route: &&Route| self.exits[&route.next].standing;
        self.routes.get(prefix)?.iter().min_by_key(standing).filter(|route| standing(route) != Standing::Dead)
    }

    /// The routes that are not in force.
    pub fn resting(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter().flat_map(|(prefix, routes)| {
            let best = self.best(prefix);
            routes.iter().filter(move |route| Some(*route) != best)
        })
    }
}

impl Node {
    /// Takes the file's routes, sorted, and returns those that are to be in force. Needs BFD's sessions in place.
    pub(crate) fn choose_routes(&mut self, routes: &[Route]) -> Vec<Route> {
        let (mut fallbacks, mut chosen) = (Fallbacks::default(), Vec::new());
        for rivals in routes.chunk_by(|one, other| one.prefix == other.prefix) {
            let first = &rivals[0];
            if rivals.len() == 1 && !self.may_die(&first.next) {
                chosen.push(first.clone());
                continue;
            }
            for route in rivals {
                let watched = fallbacks.exits.entry(route.next.clone()).or_insert_with(|| {
                    let exit = self.exit_of(&route.next);
                    Watched { standing: self.standing_of(&exit), exit, prefixes: Vec::new() }
                });
                watched.prefixes.push(route.prefix);
            }
            fallbacks.routes.insert(first.prefix, rivals.to_vec());
            chosen.extend(fallbacks.best(&first.prefix).cloned());
        }
        self.fallbacks = fallbacks;
        chosen
    }

    fn may_die(&self, next: &NextHop) -> bool {
        !self.bfd.sessions.is_empty()
            && match self.exit_of(next) {
                Exit::Via(hop) => self.bfd.watches(hop),
                Exit::Tunnel(_) => true,
                Exit::Lsp(_) => false,
            }
    }

    /// Why BFD takes an exit for dead, if it does.
    fn death_of(&self, exit: &Exit) -> Option<String> {
        match exit {
            Exit::Via(hop) => self.bfd.hop_fault(*hop),
            Exit::Tunnel(name) => self.bfd.tunnel_fault(self.tunnels.named(name)?),
            Exit::Lsp(_) => None,
        }
    }

    fn standing_of(&self, exit: &Exit) -> Standing {
        match exit {
            _ if self.death_of(exit).is_some() => Standing::Dead,
            Exit::Via(hop) if self.reach(*hop).is_err() => Standing::Faulty,
            Exit::Tunnel(name) if self.tunnels.fault_of(name).is_some() => Standing::Faulty,
            Exit::Lsp(name) if self.lsp_fault(name).is_some() => Standing::Faulty,
            _ => Standing::Sound,
        }
    }

    /// Why there is no route to an address, if that is BFD's doing.
    pub(crate) fn lost_route_to(&self, address: IpAddr) -> Option<String> {
        let prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        let routes = prefixes.filter_map(|prefix| self.fallbacks.routes.get(&prefix)).flatten();
        let mut exits = routes.map(|route| self.exit_of(&route.next)).filter(|it| matches!(it, Exit::Via(_)));
        exits.find_map(|exit| self.death_of(&exit))
    }

    /// Chooses again for the prefixes whose exits have failed or come back.
    pub(crate) fn follow_exits(&mut self, now: Duration) -> Result<(), Full> {
        if !std::mem::take(&mut self.fallbacks.are_stale) {
            return Ok(());
        }
        let (mut exits, mut prefixes) = (std::mem::take(&mut self.fallbacks.exits), BTreeSet::new());
        for watched in exits.values_mut() {
            let standing = self.standing_of(&watched.exit);
            if std::mem::replace(&mut watched.standing, standing) != standing {
                prefixes.extend(watched.prefixes.iter().copied());
            }
        }
        self.fallbacks.exits = exits;
        let mut has_changed = false;
        for prefix in prefixes {
            let forward =
                |it: &Route| Target::Forward { exit: self.exit_of(&it.next), labels: stack(&it.labels) };
            let target = self.fallbacks.best(&prefix).map(forward);
            has_changed |= self.replace_route(prefix, target);
        }
        if has_changed {
            self.refresh_ways(now)?;
            // Pseudowires need not wait for the labels of routes.
            self.follow_pairs(now)?;
            self.apply_prefixes(now);
        }
        Ok(())
    }
}
