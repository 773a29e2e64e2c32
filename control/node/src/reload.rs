//! Start-up and reload, which are one operation: make what is present into what is wanted.

use std::collections::BTreeSet;
use std::time::Duration;

use config::{Attachment, Config};

use crate::ports::is_physical;
use crate::{Changes, Error, Node, Reload};

/// The devices that must take frames for any MAC address.
pub fn holds_circuits(config: &Config) -> BTreeSet<String> {
    let circuits = config.circuits().map(|circuit| &circuit.port);
    let mut names = BTreeSet::new();
    names.extend(circuits.chain(with_own_macs(config)));
    names.into_iter().cloned().collect()
}

/// The devices with a routed VLAN that has its own MAC address.
pub(crate) fn with_own_macs(config: &Config) -> impl Iterator<Item = &String> {
    config.ports.values().filter_map(|port| match &port.attachment {
        Attachment::Vlan { parent, .. } if port.mac.is_some() => Some(parent),
        _ => None,
    })
}

/// Keeps the present copy if it is the same. The file's then goes whole, and leaves no holes in the heap.
pub(crate) fn renew<T: PartialEq>(present: &mut T, wanted: T) {
    if *present != wanted {
        *present = wanted;
    }
}

impl Node {
    /// What is the same stays untouched, and loses no packet. A caller with a thread to spare takes these steps itself.
    pub fn apply(&mut self, mut config: Config, now: Duration) -> Result<Changes, Error> {
        self.admit(&mut config)?;
        let mut reload = Reload::new(config);
        while !self.compare(&mut reload) {}
        self.commit(reload, now)
    }

    /// Refuses what needs a restart, and lets the members of pools keep their circuits.
    pub fn admit(&self, config: &mut Config) -> Result<(), Error> {
        self.refuse_restart(config).map_err(Error::NeedsRestart)?;
        config.keep_bindings(&self.vpns.configs);
        Ok(())
    }

    /// Needs [`Node::compare`] to have finished.
    pub fn commit(&mut self, mut reload: Reload, now: Duration) -> Result<Changes, Error> {
        self.check_room(&reload.claims.circuits)?;
        self.events.now = now;
        let changes = self.changes(&reload);
        self.recall_displaced(&mut reload);
        let outcome = self.carry_out(reload, &changes, now);
        self.has_leftovers |= outcome.is_err();
        outcome.map(|()| changes)
    }

    fn carry_out(&mut self, mut reload: Reload, changes: &Changes, now: Duration) -> Result<(), Error> {
        let keeps_circuits = self.keeps_circuits(&reload, changes);
        let unsettled_vpns = self.set_lans_aside(&mut reload);
        self.has_leftovers = false;
        let Reload { config, claims, unsettled, .. } = reload;
        self.set_promiscuous(&claims.promiscuous);
        self.ldp.is_in_use = claims.uses_ldp;
        let Config {
            node,
            dataplane: _,
            ports,
            neighbors,
            routes,
            labels,
            tunnels,
            bfd,
            pseudowires,
            cross_connects,
            vpns,
            engineering,
            ldp,
        } = config;
        let config::Engineering { links, lsps, auto_bandwidth, topology, routed_key } = engineering;

        self.host.set_router_id(node.router_id);
        self.identity = node;
        self.apply_ports(ports, now);
        let on_port = |neighbor: &config::Neighbor| {
            Some((self.ports.id(&neighbor.port)?, neighbor.address, neighbor.mac))
        };
        self.host.set_static_neighbors(neighbors.iter().filter_map(on_port).collect());
        renew(&mut self.neighbors, neighbors);

        let unwanted_tunnels = self.apply_tunnels(tunnels)?;
        self.apply_associations(now)?;
        let unwanted_links = self.apply_links(links);
        self.apply_guards();
        self.engineering.te.set_topology(topology);
        let unwanted_lsps = self.apply_lsps(lsps);
        self.apply_resizers(&auto_bandwidth, now)?;
        self.host.set_tunnel_addresses(self.engineering.links.local_addresses().collect());
        self.apply_bfd(bfd, now);
        let chosen = self.choose_routes(&routes);
        renew(&mut self.routes, routes);
        let routes = self.wanted_routes(&chosen);
        let old_hops = std::mem::take(&mut self.routing.configured_hops);
        self.apply_routes(routes);
        // Labels still use their old next hops, and new tunnels need paths before anything moves onto them.
        let route_hops = self.routing.configured_hops.clone();
        self.routing.configured_hops.extend(old_hops);
        self.refresh_ways(now)?;
        self.routing.configured_hops = route_hops;

        let unwanted_pairs = self.apply_pairs(claims.pairs.iter(), now)?;
        self.withdraw_labels(&labels);
        self.apply_peers(&claims.static_tunnels, now);
        self.withdraw_pseudowires(&unsettled, &pseudowires, claims.sessions, now)?;
        self.withdraw_vpns(&unsettled_vpns, &vpns, &cross_connects)?;
        let enclosing = self.circuits.enclosing.clone();
        let released = if keeps_circuits { Vec::new() } else { self.claim_circuits(&claims.circuits)? };
        self.reserve_labels(claims.labels);
        // A pseudowire gives up a label that was taken from it before the new owner installs it.
        self.with_ldp(now, ldp::Ldp::tick);
        self.apply_labels(labels)?;
        self.apply_vpns(&unsettled_vpns, vpns, cross_connects, now)?;
        self.apply_pseudowires(pseudowires, now)?;
        if enclosing != self.circuits.enclosing {
            self.reinstall_on(&(&enclosing ^ &self.circuits.enclosing))?;
            self.follow_lan_circuits();
        }
        let has_changed = |kind| changes.contains_key(kind);
        self.apply_ldp(ldp, ["routes", "links", "topology"].into_iter().any(has_changed), now)?;
        self.apply_rsvp(routed_key, now)?;
        self.refresh_signalled_labels();
        unwanted_lsps.into_iter().try_for_each(|lsp| self.retire_lsp(lsp))?;
        unwanted_links.into_iter().for_each(|link| self.retire_link(link, now));
        released.into_iter().try_for_each(|key| self.writer.set_ingress(key, None))?;
        unwanted_pairs.iter().for_each(|way| self.writer.set_bearers(way, None));
        unwanted_tunnels.into_iter().try_for_each(|tunnel| self.retire_tunnel(tunnel))?;
        self.refresh_ways(now)?;
        self.retire_associations(now)?;
        self.publish_callers(now);
        Ok(())
    }

    fn refuse_restart(&self, config: &Config) -> Result<(), String> {
        let (old, new) = (&self.dataplane, &config.dataplane);
        let keys = [
            ("cores", old.cores != new.cores),
            ("idle", old.idle != new.idle),
            ("spread", old.spread != new.spread),
            ("offload", old.offload != new.offload),
            ("buffers", old.buffers != new.buffers),
            ("eal", old.eal != new.eal),
            ("watchdog", old.watchdog != new.watchdog),
        ];
        if let Some((key, _)) = keys.into_iter().find(|(_, differs)| *differs) {
            return Err(format!("dataplane.{key} has changed"));
        }
        for open in &self.ports.devices {
            let name = &open.name;
            let port = config.ports.get(name).ok_or_else(|| format!("port.{name} has been removed"))?;
            if port.attachment != open.config.attachment {
                return Err(format!("port.{name}.{} has changed", open.config.attachment.key()));
            }
            if port.mac.unwrap_or(open.device.mac) != open.device.mac
                || port.mac.is_none() && open.config.mac.is_some()
            {
                return Err(format!("port.{name}.mac has changed"));
            }
            if port.mtu > open.device.max_mtu {
                return Err(format!(
                    "port.{name}.mtu has risen above the {} that the port was opened for",
                    open.device.max_mtu
                ));
            }
        }
        let is_open = |name: &String| self.ports.devices.iter().any(|open| open.name == *name);
        match config.ports.iter().find(|(name, port)| is_physical(port) && !is_open(name)) {
            Some((name, _)) => Err(format!("port.{name} has been added")),
            None => Ok(()),
        }
    }
}
