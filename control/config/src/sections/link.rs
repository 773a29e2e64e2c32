//! `[link.NAME]`

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use rsvp::Uni;
use te::{Space, WEAKEST_PRIORITY};

use super::port::Ports;
use super::tunnel::Tunnels;
use super::{ldp_keys, next_hop, rsvp_keys};
use crate::engineering::{Link, Medium};
use crate::error::{Problem, Result, Span};
use crate::field::Field;
use crate::limits;
use crate::section::{Schema, Section, joined};
use crate::unique::Unique;

const KEYS: [&str; 13] = [
    "port",
    "tunnel",
    "bundle",
    "local",
    "neighbor",
    "neighbor-id",
    "unnumbered",
    "bandwidth",
    "colors",
    "metric",
    "threshold-priority",
    "vpn",
    "protocols",
];
const LINK: Schema =
    Schema { title: "[link.NAME]", keys: &joined!(KEYS, rsvp_keys::LINK_KEYS, ldp_keys::LINK_KEYS) };
const UNNUMBERED: Schema = Schema { title: "unnumbered = { ... }", keys: &["local-id", "remote-id"] };
const DEFAULT_BANDWIDTH: u64 = 10_000_000_000;

/// The sections, and the bundle that each of a bundle's links is in.
pub struct Sections<'a> {
    by_name: BTreeMap<String, Section<'a>>,
    bundles: BTreeMap<&'a str, (&'a str, Span)>,
}

impl<'a> Sections<'a> {
    pub fn find(file: Section<'a>) -> Result<Sections<'a>> {
        let named = file.named("link", &LINK, limits::LINKS)?;
        let by_name: BTreeMap<_, _> =
            named.iter().map(|(name, section)| (name.to_string(), *section)).collect();
        let mut bundles = BTreeMap::new();
        for (bundle, section) in named {
            for field in section.list("bundle", limits::BUNDLE)? {
                let (name, part) = field.reference("link", &by_name)?;
                part.forbid(
                    &["bundle", "vpn"],
                    "a link of a bundle",
                    field.span,
                    "remove it, or set it on the bundle",
                )?;
                if let Some((_, first)) = bundles.insert(name, (bundle, field.span)) {
                    return Err(field
                        .problem(format!("link {name} is bundled twice"), "remove one")
                        .against(first));
                }
            }
        }
        Ok(Sections { by_name, bundles })
    }

    /// The section that says how a link is signalled: its bundle's, or its own.
    fn governing(&self, name: &str) -> Section<'a> {
        self.by_name[self.bundles.get(name).map_or(name, |(bundle, _)| bundle)]
    }

    /// Their addresses are not the node's, so they must be known before any port is read.
    pub fn vpn_ports(&self) -> Result<BTreeSet<&'a str>> {
        let in_vpn = self.by_name.iter().filter(|(name, _)| self.governing(name).get("vpn").is_some());
        in_vpn.filter_map(|(_, section)| section.get("port")).map(Field::text).collect()
    }

    /// Turns `mpls` on for the ports that signalling runs on, and lends the router ID to those that are unnumbered.
    pub fn read(
        &self,
        ports: &mut Ports,
        tunnels: &Tunnels,
        router_id: Option<Ipv4Addr>,
        folder: &Path,
    ) -> Result<BTreeMap<String, Link>> {
        let (mut links, mut ids) = (BTreeMap::new(), Unique::default());
        let (bundles, plain): (Vec<_>, Vec<_>) =
            self.by_name.iter().partition(|(_, it)| it.get("bundle").is_some());
        for (name, &section) in plain.into_iter().chain(bundles) {
            let router_id = router_id.map(IpAddr::V4).ok_or_else(|| {
                Problem::new(section.span, "a node with links needs a router ID", "add `router-id` to [node]")
            })?;
            let link = self.link(name, ports, tunnels, &links, folder)?;
            if let Some([id, _]) = link.unnumbered {
                ids.claim(
                    id,
                    section.place("unnumbered"),
                    format_args!("interface ID {id}"),
                    "give each link its own",
                )?;
            }
            if let Medium::Port(port) = &link.medium
                && let Some(port) = ports.by_name.get_mut(port)
            {
                port.mpls |= !self.governing(name).list("protocols", 2)?.is_empty();
                if link.unnumbered.is_some() && port.addresses.iter().all(|net| net.addr().is_ipv6()) {
                    port.addresses.push(router_id.into());
                }
            }
            links.insert(name.clone(), link);
        }
        self.check_sharing(&links)?;
        super::esp::check_links(&links, &tunnels.by_name, |name| self.by_name[name].span)?;
        Ok(links)
    }

    fn link(
        &self,
        name: &str,
        ports: &Ports,
        tunnels: &Tunnels,
        read: &BTreeMap<String, Link>,
        folder: &Path,
    ) -> Result<Link> {
        let (section, governing) = (self.by_name[name], self.governing(name));
        let (space, medium) = (space(governing)?, medium(section, ports, tunnels)?);
        let first_part = match &medium {
            Medium::Bundle(parts) => read.get(&parts[0]),
            Medium::Port(_) | Medium::Tunnel(_) => None,
        };
        let foreign = |field: Field| {
            if space == Space::PROVIDER { ports.foreign_address(field) } else { field.address() }
        };
        let neighbor = match (section.get("neighbor"), first_part) {
            (None, Some(part)) => part.neighbor,
            _ => foreign(section.require("neighbor", "\"198.51.100.2\"")?)?,
        };
        let neighbor_id =
            section.get("neighbor-id").or(governing.get("neighbor-id")).map(foreign).transpose()?;
        let unnumbered = unnumbered(section)?;
        let bundle = self.bundles.get(name);
        if let Some((_, place)) =
            bundle.filter(|_| !section.list("protocols", 2).is_ok_and(|all| all.is_empty()))
        {
            section.forbid(&["protocols"], "a link of a bundle", *place, "set it on the bundle")?;
        }
        let local = if unnumbered.is_some() { None } else { local(section, &medium, neighbor, ports)? };
        let link = Link {
            local,
            medium,
            neighbor,
            neighbor_id: neighbor_id.or(first_part.map(|part| part.neighbor_id)).unwrap_or(neighbor),
            unnumbered,
            bandwidth: bandwidth(section)?,
            colors: colors(section, "colors")?,
            metric: metric(section)?,
            threshold_priority: section.read("threshold-priority", priority)?.unwrap_or(WEAKEST_PRIORITY),
            space,
            part_of: bundle.map(|(bundle, _)| bundle.to_string()),
            rsvp: rsvp_keys::options(section, names(section, "rsvp")?, folder)?,
            ldp: ldp_keys::link(section, names(section, "ldp")?, local, ports)?,
        };
        if link.rsvp.as_ref().and_then(|rsvp| rsvp.uni) != Some(Uni::Network) {
            section.forbid(
                &["vpn"],
                "this link",
                section.place("uni"),
                "a VPN's link has uni = \"network\"",
            )?;
        }
        Ok(link)
    }

    /// A worker tells links apart by their port or tunnel alone.
    fn check_sharing(&self, links: &BTreeMap<String, Link>) -> Result<()> {
        let mut seen: BTreeMap<(&str, &str), Vec<(&str, &Link)>> = BTreeMap::new();
        let is_edge = |link: &Link| {
            let governing = link.part_of.as_ref().map_or(link, |bundle| &links[bundle]);
            governing.rsvp.as_ref().is_some_and(|rsvp| rsvp.uni == Some(Uni::Network))
        };
        for (name, link) in links {
            let (key, medium) = match &link.medium {
                Medium::Port(port) => ("port", port),
                Medium::Tunnel(tunnel) => ("tunnel", tunnel),
                Medium::Bundle(_) => continue,
            };
            let others = seen.entry((key, medium)).or_default();
            for (other_name, other) in others.iter() {
                let is_dual_stack = link.neighbor.is_ipv4() != other.neighbor.is_ipv4()
                    && (is_edge(link), link.space) == (is_edge(other), other.space);
                let is_lan =
                    key == "port" && link.neighbor != other.neighbor && !is_edge(link) && !is_edge(other);
                if !is_dual_stack && !is_lan {
                    let cause = format!("links {other_name} and {name} cannot share {key} {medium}");
                    let help = "give each a port, a routed VLAN or a tunnel of its own";
                    let problem = Problem::new(self.by_name[name].place(key), cause, help);
                    return Err(problem.against(self.by_name[*other_name].place(key)));
                }
            }
            others.push((name, link));
        }
        Ok(())
    }
}

fn medium(section: Section, ports: &Ports, tunnels: &Tunnels) -> Result<Medium> {
    let field = section.one_of(&["port", "tunnel", "bundle"])?.ok_or_else(|| {
        Problem::new(
            section.span,
            "a link needs `port`, `tunnel` or `bundle`",
            "add one, for example: port = \"core\"",
        )
    })?;
    match field.key {
        "port" => Ok(Medium::Port(field.reference("port", &ports.by_name)?.0.to_owned())),
        "tunnel" => next_hop::mpls_tunnel(field, tunnels).map(Medium::Tunnel),
        _ => {
            section.forbid(
                &["bandwidth", "unnumbered"],
                "a bundle",
                field.span,
                "set it on each of its links",
            )?;
            let parts = field.list(limits::BUNDLE)?.into_iter().map(|part| part.text().map(String::from));
            let parts: Vec<String> = parts.collect::<Result<_>>()?;
            if parts.is_empty() {
                return Err(field.problem("the bundle is empty", "name one link or more"));
            }
            Ok(Medium::Bundle(parts))
        }
    }
}

fn local(section: Section, medium: &Medium, neighbor: IpAddr, ports: &Ports) -> Result<Option<IpAddr>> {
    let given = section.read("local", Field::address)?;
    if given.is_some_and(|local| local == neighbor || local.is_ipv4() != neighbor.is_ipv4()) {
        let (cause, help) = ("`local` and `neighbor` do not go together", "give two addresses of one family");
        return Err(Problem::new(section.place("local"), cause, help).against(section.place("neighbor")));
    }
    let Medium::Port(name) = medium else { return Ok(given) };
    let mut nets =
        ports.by_name[name].addresses.iter().filter(|net| net.contains(&neighbor) && net.addr() != neighbor);
    match nets.find(|net| given.is_none_or(|local| local == net.addr())) {
        Some(net) => Ok(Some(net.addr())),
        None => {
            let which = given.map_or("no address".into(), |local| format!("no address {local}"));
            let cause = format!("port {name} has {which} on the subnet of {neighbor}");
            let problem = Problem::new(
                section.place("neighbor"),
                cause,
                "give the port one, or make the link `unnumbered`",
            );
            Err(problem.against(ports.sections[name.as_str()].place("addresses")))
        }
    }
}

fn unnumbered(section: Section) -> Result<Option<[u32; 2]>> {
    let Some(field) = section.get("unnumbered") else { return Ok(None) };
    section.forbid(
        &["local", "vpn"],
        "an unnumbered link",
        field.span,
        "remove it: the link goes by the router ID",
    )?;
    let ids = section.child("unnumbered", &UNNUMBERED)?;
    let id = |key| ids.require(key, "1")?.number(limits::INTERFACE_ID);
    Ok(Some([id("local-id")?, id("remote-id")?]))
}

fn names(section: Section, protocol: &str) -> Result<bool> {
    let protocols = section.list("protocols", 2)?;
    match protocols.iter().find(|field| !field.is("rsvp") && !field.is("ldp")) {
        Some(field) => Err(field.problem("there is no such protocol", "name \"rsvp\", \"ldp\" or both")),
        None => Ok(protocols.iter().any(|field| field.is(protocol))),
    }
}

pub fn space(section: Section) -> Result<Space> {
    Ok(section.read("vpn", |field| field.number(1..=u32::MAX))?.map_or(Space::PROVIDER, Space))
}

pub fn bandwidth(section: Section) -> Result<u64> {
    Ok(section.read("bandwidth", Field::bandwidth)?.unwrap_or(DEFAULT_BANDWIDTH))
}

pub fn metric(section: Section) -> Result<u32> {
    Ok(section.read("metric", |field| field.number(limits::METRIC))?.unwrap_or(1))
}

pub fn priority(field: Field) -> Result<u8> {
    field.number(0..=WEAKEST_PRIORITY)
}

/// A list of bit numbers, as a mask.
pub fn colors(section: Section, key: &'static str) -> Result<u32> {
    section.list(key, 32)?.into_iter().try_fold(0, |mask, field| Ok(mask | 1 << field.number(0..=31u32)?))
}
