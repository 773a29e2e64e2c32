//! `[tunnel.NAME]`

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;

use hashbrown::HashMap;

use super::port::Ports;
use super::{control, esp};
use crate::address::is_link_local;
use crate::error::{Problem, Result, Span};
use crate::field::Field;
use crate::limits;
use crate::model::{Dscp, Encap, Fragment, Gre, Pseudowire, Ttl, Tunnel};
use crate::section::{Schema, Section};
use crate::signalling::Remote;
use crate::topology::Topology;
use crate::unique::Unique;

const TUNNEL: Schema = Schema {
    title: "[tunnel.NAME]",
    keys: &[
        "encap",
        "remote",
        "local",
        "local-port",
        "remote-port",
        "entropy",
        "mtu",
        "fragment",
        "path-mtu-discovery",
        "ttl",
        "dscp",
        "dscp-map",
        "dscp-to-class",
        "gre",
        "esp",
        "sequence-reset",
        "secret",
        "secret-file",
        "second-secret",
        "second-secret-file",
        "digest",
        "always-digest",
        "hide-avps",
        "challenge",
        "hello",
        "retransmit",
        "retries",
        "window",
        "dialect",
        "passive",
        "peer-name",
        "peer-router-id",
        "ldp-peer",
    ],
};
const GRE: Schema = Schema { title: "gre = { ... }", keys: &["key", "checksum", "sequence"] };

const L2TP_PORT: u16 = 1701;
const MPLS_PORT: u16 = 6635;
const DEFAULT_TTL: u8 = 64;
pub const SEQUENCE_RESET: u16 = 8;
const DSCP: RangeInclusive<u8> = 0..=63;
const CLASS_SELECTORS: [u8; 8] = [0, 8, 16, 24, 32, 40, 48, 56];

pub struct Tunnels<'a> {
    pub by_name: BTreeMap<String, Tunnel>,
    sections: HashMap<&'a str, Section<'a>>,
}

pub fn read<'a>(file: Section<'a>, ports: &Ports, folder: &Path) -> Result<Tunnels<'a>> {
    let (mut spis, mut sections) = (Unique::default(), HashMap::new());
    let by_name = file.read_named("tunnel", &TUNNEL, limits::TUNNELS, |name, section| {
        sections.insert(name, section);
        tunnel(section, ports, &mut spis, folder)
    })?;
    Ok(Tunnels { by_name, sections })
}

fn tunnel(section: Section, ports: &Ports, spis: &mut Unique<u32>, folder: &Path) -> Result<Tunnel> {
    let encap: Encap = section.require("encap", "\"l2tp-ip\"")?.keyword()?;
    let (remote, local) = ends(section, encap, ports)?;
    let (local_port, remote_port) = udp_ports(section, encap)?;
    if encap.is_l2tp() {
        section.forbid(&["ldp-peer"], "an L2TP tunnel", section.place("encap"), "remove it")?;
    }
    let fragment = if encap.is_l2tp() { Fragment::Ip } else { Fragment::Off };
    Ok(Tunnel {
        encap,
        remote,
        local,
        local_port,
        remote_port,
        mtu: section.read("mtu", |field| field.number(limits::TUNNEL_MTU))?,
        fragment: section.read("fragment", Field::keyword)?.unwrap_or(fragment),
        path_mtu_discovery: section.read("path-mtu-discovery", Field::boolean)?.unwrap_or(true),
        ttl: ttl(section, encap)?,
        dscp: section
            .read("dscp", |field| fixed_or_copy(field, DSCP))?
            .map_or(Dscp::Fixed(0), |dscp| dscp.map_or(Dscp::Copy, Dscp::Fixed)),
        dscp_map: section.read("dscp-map", dscp_map)?.unwrap_or(CLASS_SELECTORS),
        dscp_to_class: section.flag("dscp-to-class")?,
        gre: gre(section, encap)?,
        esp: esp::read(section, remote, spis, folder)?,
        entropy: entropy(section, encap, remote)?,
        ldp_peer: section.read("ldp-peer", |field| ports.foreign_address(field))?,
        sequence_reset: section
            .read("sequence-reset", |field| field.number(2..=u16::MAX))?
            .unwrap_or(SEQUENCE_RESET),
        control: match encap.is_l2tp() {
            true => Some(Box::new(control::read(section, remote, folder)?)),
            false => control::forbid(section).map(|()| None)?,
        },
    })
}

/// `remote` and `local`.
fn ends(section: Section, encap: Encap, ports: &Ports) -> Result<(Remote, Option<IpAddr>)> {
    let routable =
        |field: Field| match field.address()? {
            address if is_link_local(address) => Err(field
                .problem(format!("{address} is link-local"), "the ends of a tunnel need routable addresses")),
            address => Ok(address),
        };
    let far = section.require("remote", "\"198.51.100.2\"")?;
    let remote = if encap.is_l2tp() && far.is("any") {
        Remote::Any
    } else if encap.is_l2tp() && far.text()?.contains('/') {
        Remote::Prefix(
            far.prefix()
                .map_err(|problem| far.address().err().filter(|_| !is_passive(section)).unwrap_or(problem))?,
        )
    } else {
        routable(far)?;
        Remote::Address(ports.foreign_address(far)?)
    };
    let Some(near) = section.get("local") else { return Ok((remote, None)) };
    let local = routable(near)?;
    if remote.is_ipv4().is_some_and(|is_ipv4| is_ipv4 != local.is_ipv4()) {
        let cause = format!("{local} and {remote} are of different address families");
        return Err(near.problem(cause, "make both ends IPv4, or both IPv6").against(far.span));
    }
    if !ports.own.contains_key(&local) {
        let help = "use an address of a port or the router ID, or remove `local`";
        return Err(near.problem(format!("{local} is not one of this node's addresses"), help));
    }
    Ok((remote, Some(local)))
}

/// A prefix length on any other tunnel's `remote` is likelier a slip than a range of callers.
fn is_passive(section: Section) -> bool {
    section.get("passive").is_some_and(|field| field.is("true"))
}

fn local_address(tunnel: &Tunnel, topology: &Topology) -> Option<IpAddr> {
    tunnel.local.or_else(|| topology.egress(tunnel.remote.address()?).ok()?.source)
}

fn udp_ports(section: Section, encap: Encap) -> Result<(u16, u16)> {
    if !encap.is_udp() {
        let help = "remove it, or use l2tp-udp or mpls-udp";
        section.forbid(&["local-port", "remote-port"], &encap.to_string(), section.place("encap"), help)?;
        return Ok((0, 0));
    }
    let default = if encap.is_l2tp() { L2TP_PORT } else { MPLS_PORT };
    let port = |key| Ok(section.read(key, |field| field.number(1..=u16::MAX))?.unwrap_or(default));
    Ok((port("local-port")?, port("remote-port")?))
}

fn entropy(section: Section, encap: Encap, remote: Remote) -> Result<bool> {
    match section.get("entropy") {
        Some(field) if field.boolean()? && encap != Encap::MplsUdp && remote.is_ipv4() == Some(true) => {
            let cause = format!("{encap} over IPv4 has no field for entropy");
            Err(field.problem(cause, "remove it, or use mpls-udp or IPv6").against(section.place("encap")))
        }
        _ => section.flag("entropy"),
    }
}

/// Nothing for "copy".
fn fixed_or_copy(field: Field, range: RangeInclusive<u8>) -> Result<Option<u8>> {
    if field.is("copy") {
        return Ok(None);
    }
    field.number(range.clone()).map(Some).map_err(|_| {
        let help = format!("write a number from {} to {}, or \"copy\"", range.start(), range.end());
        field.problem(format!("`{}` cannot have this value", field.key), help)
    })
}

fn ttl(section: Section, encap: Encap) -> Result<Ttl> {
    let Some(field) = section.get("ttl") else { return Ok(Ttl::Fixed(DEFAULT_TTL)) };
    match fixed_or_copy(field, 1..=u8::MAX)? {
        Some(ttl) => Ok(Ttl::Fixed(ttl)),
        None if encap.is_l2tp() => {
            let cause = format!("ttl = \"copy\" does not apply to {encap}, which has no label to copy from");
            Err(field.problem(cause, "write a number from 1 to 255").against(section.place("encap")))
        }
        None => Ok(Ttl::Copy),
    }
}

fn dscp_map(field: Field) -> Result<[u8; 8]> {
    let values: Vec<u8> =
        field.list(usize::MAX)?.into_iter().map(|item| item.number(DSCP)).collect::<Result<_>>()?;
    values.try_into().map_err(|_| {
        field.problem("`dscp-map` needs exactly 8 values", "give one DSCP for each class, from 0 to 7")
    })
}

fn gre(section: Section, encap: Encap) -> Result<Gre> {
    if encap != Encap::MplsGre {
        section.forbid(&["gre"], &encap.to_string(), section.place("encap"), "remove it, or use mpls-gre")?;
    }
    let gre = section.child("gre", &GRE)?;
    Ok(Gre {
        key: gre.read("key", |field| field.number(0..=u32::MAX))?,
        checksum: gre.flag("checksum")?,
        sequence: gre.flag("sequence")?,
    })
}

impl Tunnels<'_> {
    /// Where a tunnel that exists sets `key`.
    pub fn place(&self, name: &str, key: &'static str) -> Span {
        self.sections[name].place(key)
    }

    /// A peer keeps one control connection from each caller, so two that look alike would keep replacing each other.
    pub fn check_distinct_peers<'p>(
        &self,
        topology: &Topology,
        pseudowires: impl Iterator<Item = &'p Pseudowire>,
    ) -> Result<()> {
        let signalled = pseudowires.filter(|pseudowire| pseudowire.signalled().is_some());
        let (mut callers, mut names) = (HashMap::new(), BTreeSet::new());
        // Collecting would first sort a name for every pseudowire.
        names.extend(signalled.flat_map(Pseudowire::tunnels));
        for name in names {
            let tunnel = &self.by_name[name];
            if tunnel.control.as_ref().is_some_and(|control| control.passive) {
                continue;
            }
            let ends =
                (tunnel.remote, local_address(tunnel, topology), tunnel.local_port, tunnel.remote_port);
            if let Some(first) = callers.insert(ends, name) {
                let cause =
                    format!("tunnels {first} and {name} would both call the same peer in the same way");
                let help = "use one tunnel for both, or give them different addresses or UDP ports";
                return Err(Problem::new(self.place(name, "remote"), cause, help)
                    .against(self.place(first, "remote")));
            }
        }
        Ok(())
    }

    /// An arriving packet must lead to one protocol, and an MPLS packet to one tunnel.
    pub fn check_distinct(&self, topology: &Topology) -> Result<()> {
        esp::check_selectors(
            &self.by_name,
            |it| local_address(it, topology),
            |name| self.place(name, "remote"),
        )?;
        let mut listeners = HashMap::new();
        let mut identities = HashMap::with_capacity(self.by_name.len());
        for (name, tunnel) in &self.by_name {
            let Tunnel { encap, remote, local_port, .. } = *tunnel;
            if encap.is_udp() {
                let (first, protocol) = *listeners.entry(local_port).or_insert((name, encap));
                if protocol != encap {
                    let cause = format!("UDP port {local_port} is used for both L2TP and MPLS");
                    let problem =
                        Problem::new(self.place(name, "local-port"), cause, "change one `local-port`");
                    return Err(problem.against(self.place(first, "local-port")));
                }
            }
            let local = local_address(tunnel, topology);
            if !encap.is_l2tp()
                && let Some(first) =
                    identities.insert((encap, remote, local, tunnel.gre.key, local_port), name)
            {
                let cause = format!("packets of tunnels {first} and {name} cannot be told apart");
                let help =
                    "use one tunnel for both, or give them different addresses, GRE keys or local ports";
                return Err(Problem::new(self.place(name, "remote"), cause, help)
                    .against(self.place(first, "remote")));
            }
        }
        Ok(())
    }
}
