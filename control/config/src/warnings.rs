//! What is valid, but will not carry traffic as the operator expects.

use std::collections::{BTreeMap, BTreeSet};

use ldp::AbstractNode;

use crate::distribution::CrLsp;
use crate::engineering::{Engineering, Lsp, Medium};
use crate::esp::Esp;
use crate::model::{Config, Fragment, NextHop, Pseudowire, Tags, Tunnel};
use crate::overhead::WORD;
use crate::topology::{Egress, Topology, Unreachable};
use crate::vpn::{Vpn, VpnKind};

const ETHERNET_HEADER: u16 = 14;

pub fn find(config: &Config, topology: &Topology) -> Vec<String> {
    let mut warnings = Vec::new();
    if config.ports.is_empty() {
        warnings.push("there is no [port.NAME] section, so the node carries nothing".to_owned());
    }
    warnings.extend(stranded_next_hops(config));
    warnings.extend(config.vpns.iter().filter_map(exhausted_pool));
    warnings.extend(surplus_sessions(config));
    let Engineering { links, lsps, .. } = &config.engineering;
    let needed = lsps.values().map(|lsp| if matches!(lsp, Lsp::CrLdp(_)) { "ldp" } else { "rsvp" });
    for protocol in needed.collect::<BTreeSet<_>>() {
        if links.values().all(|link| !link.protocols().contains(&protocol)) {
            warnings.push(format!("no [link.NAME] has protocols = [\"{protocol}\"], so the LSPs will wait"));
        }
    }
    let mut riders: BTreeMap<&str, Vec<(&str, &Pseudowire)>> = BTreeMap::new();
    for (name, pseudowire) in &config.pseudowires {
        warnings.extend(spliced(config, name, pseudowire));
        for tunnel in pseudowire.tunnels() {
            riders.entry(tunnel).or_default().push((name, pseudowire));
        }
    }
    let learns_routes = config.ports.values().any(|port| port.host.is_some());
    for (name, tunnel) in &config.tunnels {
        let riders = riders.remove(name.as_str()).unwrap_or_default();
        let found = match tunnel.remote.address().map(|remote| topology.egress(remote)) {
            Some(Err(Unreachable::NoRoute)) if learns_routes => [None, oversized(tunnel, None, &riders)],
            Some(egress) => [unreachable(tunnel, &egress), oversized(tunnel, egress.as_ref().ok(), &riders)],
            None => [None, oversized(tunnel, None, &riders)],
        };
        let found = found.into_iter().chain([reflectable(tunnel), unsigned_ldp(config, tunnel, &riders)]);
        warnings.extend(found.flatten().map(|warning| format!("tunnel {name}: {warning}")));
    }
    warnings
}

fn exhausted_pool((name, vpn): (&String, &Vpn)) -> Option<String> {
    let mut unbound =
        vpn.members.iter().filter(|member| vpn.kind == VpnKind::Pools && member.bound.is_none());
    let (first, count) = (&unbound.next()?.aii, unbound.count());
    let others = if count == 0 { String::new() } else { format!(" and {count} more") };
    Some(format!("vpn {name}: the pool is exhausted, and has no circuit for member {first}{others}"))
}

fn surplus_sessions(config: &Config) -> Option<String> {
    let signalled = config.pseudowires.values().filter(|pseudowire| pseudowire.signalled().is_some());
    let (wanted, limit) = (signalled.flat_map(Pseudowire::tunnels).count(), l2tp::MAX_SESSIONS);
    (wanted > limit).then(|| {
        format!(
            "with their backups, the pseudowires need {wanted} signalled L2TP sessions, where the limit is \
             {limit}: some will stay down"
        )
    })
}

/// The far end takes a pseudowire's label only out of an LSP that its peer starts.
fn spliced(config: &Config, name: &str, pseudowire: &Pseudowire) -> Option<String> {
    let lsp = pseudowire.transport.lsp()?;
    let Lsp::CrLdp(CrLsp { config: spliced, .. }) = config.engineering.lsps.get(lsp)? else { return None };
    let AbstractNode::Lsp(carrier) = spliced.path.last().filter(|_| spliced.splice)?.node else {
        return None;
    };
    (config.node.router_id != Some(carrier.ingress)).then(|| {
        format!(
            "pseudowire {name}: LSP {lsp} is spliced to one that starts at {}, so a pwedge at its far end drops the \
             frames as wrong_tunnel: tunnel through that LSP instead",
            carrier.ingress
        )
    })
}

fn stranded_next_hops(config: &Config) -> impl Iterator<Item = String> {
    let hops = config
        .routes
        .iter()
        .map(|route| &route.next)
        .chain(config.labels.iter().flat_map(|label| &label.next));
    let stranded = hops.filter_map(|hop| match hop {
        NextHop::Via { address, port: None } => Some(*address),
        _ => None,
    });
    stranded.collect::<BTreeSet<_>>().into_iter().map(|address| {
        format!("next hop {address} is on no port's subnet, so the routes and labels that use it will wait")
    })
}

fn unreachable(tunnel: &Tunnel, egress: &Result<Egress, Unreachable>) -> Option<String> {
    let remote = tunnel.remote;
    let cause = match egress {
        Ok(egress) if egress.source.or(tunnel.local).is_some() => return None,
        Ok(egress) => format!("port {} has no address to send to {remote} from", egress.port),
        Err(Unreachable::NoRoute) => format!("there is no route to {remote}"),
        Err(Unreachable::NextHopOnNoSubnet(hop)) => {
            format!("there is no route to {remote} but via {hop}, which is on no subnet")
        }
    };
    Some(format!("{cause}, so the tunnel will wait"))
}

/// ESP's integrity check leaves out the addresses.
fn reflectable(tunnel: &Tunnel) -> Option<String> {
    let Esp { inbound, outbound, .. } = &**tunnel.esp.as_ref()?;
    let is_same = inbound.iter().any(|it| (it.spi, &it.auth_key) == (outbound.spi, &outbound.auth_key));
    is_same.then(|| {
        "both directions have one SPI and key, so anyone can send the node's own packets back to it".into()
    })
}

/// A session that no link carries is not under the tunnel's ESP.
fn unsigned_ldp(config: &Config, tunnel: &Tunnel, riders: &[(&str, &Pseudowire)]) -> Option<String> {
    let remote = tunnel.esp.as_ref().and(tunnel.remote.address())?;
    let is_on_link = |peer: &std::net::IpAddr| {
        config.engineering.links.values().any(|link| {
            let is_here =
                matches!(&link.medium, Medium::Tunnel(name) if std::ptr::eq(&config.tunnels[name], tunnel));
            let governing = link.part_of.as_ref().map_or(link, |bundle| &config.engineering.links[bundle]);
            let names = [remote, link.neighbor, link.neighbor_id, governing.neighbor, governing.neighbor_id];
            is_here && governing.ldp.is_some() && names.contains(peer)
        })
    };
    let is_signed = |peer: &_| config.ldp.neighbors.get(peer).is_some_and(|it| it.password.is_some());
    let mut peers = riders.iter().filter_map(|(_, it)| Some(it.ldp()?.peer.unwrap_or(remote)));
    let peer = peers.find(|peer| !is_on_link(peer) && !is_signed(peer))?;
    Some(format!("ESP does not cover the LDP session with {peer}, which has no password"))
}

/// A pseudowire's largest frame, measured against its tunnel.
struct Fit<'a> {
    name: &'a str,
    pseudowire: &'a Pseudowire,
    tags: u16,
    /// What the tunnel's `mtu` caps.
    payload: u16,
    /// What the port's MTU caps.
    packet: u16,
    over_cap: bool,
}

/// One warning for the tunnel, with the sum of its worst case.
fn oversized(tunnel: &Tunnel, egress: Option<&Egress>, riders: &[(&str, &Pseudowire)]) -> Option<String> {
    let beneath = |egress: &Egress| {
        let labels = WORD * egress.labels;
        labels + tunnel.esp_overhead(egress.mtu.saturating_sub(labels))
    };
    let outer = tunnel.overhead() + egress.map_or(0, beneath);
    let fits = riders.iter().map(|&(name, pseudowire)| {
        let tags = if pseudowire.tags == Tags::Keep { WORD * u16::from(pseudowire.tag_count()) } else { 0 };
        let tags = if pseudowire.circuit.as_ref().is_some_and(|it| it.range.is_some()) { WORD } else { tags };
        let frame = pseudowire.mtu + ETHERNET_HEADER + tags;
        let payload = if tunnel.encap.is_l2tp() { frame } else { frame + pseudowire.overhead() };
        let over_cap = tunnel.mtu.is_some_and(|cap| payload > cap);
        Fit { name, pseudowire, tags, payload, packet: frame + pseudowire.overhead() + outer, over_cap }
    });
    let misfits: Vec<Fit> =
        fits.filter(|fit| fit.over_cap || egress.is_some_and(|out| fit.packet > out.mtu)).collect();
    let worst = misfits.iter().rev().max_by_key(|fit| (fit.over_cap, fit.packet))?;

    let mut terms = vec![(worst.pseudowire.mtu, "MTU"), (ETHERNET_HEADER, "Ethernet"), (worst.tags, "tags")];
    if !(worst.over_cap && tunnel.encap.is_l2tp()) {
        terms.push((worst.pseudowire.overhead(), "pseudowire"));
    }
    let (total, limit) = if worst.over_cap {
        (worst.payload, format!("the tunnel's mtu of {}", tunnel.mtu?))
    } else {
        terms.push((outer, "tunnel"));
        (worst.packet, format!("the MTU of {} on port {}", egress?.mtu, egress?.port))
    };
    let terms: Vec<String> =
        terms.iter().filter(|term| term.0 > 0).map(|(bytes, what)| format!("{bytes} {what}")).collect();
    let others = match misfits.len() - 1 {
        0 => String::new(),
        count => format!(" (and {count} more)"),
    };
    Some(format!(
        "full-size frames of pseudowire {}{others} do not fit: {} = {total} bytes, over {limit}; with fragment = \"{}\" {}",
        worst.name,
        terms.join(" + "),
        tunnel.fragment,
        fate(tunnel.fragment, worst.over_cap),
    ))
}

fn fate(fragment: Fragment, over_cap: bool) -> &'static str {
    match (fragment, over_cap) {
        (Fragment::Pseudowire | Fragment::Ip, _) => "they are fragmented, which costs speed",
        (Fragment::Off, true) => "they are refused: raise or remove the tunnel's mtu",
        (Fragment::Off, false) => {
            "they are refused: raise the port's MTU, lower the customer's, or let the tunnel fragment"
        }
    }
}
