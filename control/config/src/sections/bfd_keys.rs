//! `[bfd.NAME]`

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use bfd::{Authentication, Key, MULTIHOP_PORT, Method, SINGLE_HOP_PORT};

use super::control::secret_bytes;
use super::ldp_keys::own_address;
use super::next_hop;
use super::port::Ports;
use super::tunnel::Tunnels;
use crate::detection::Bfd;
use crate::error::{Problem, Result};
use crate::field::Field;
use crate::section::{Schema, Section};
use crate::unique::Unique;

const BFD: Schema = Schema {
    title: "[bfd.NAME]",
    keys: &[
        "address",
        "tunnel",
        "port",
        "local",
        "multihop",
        "min-ttl",
        "interval",
        "receive-interval",
        "multiplier",
        "shutdown",
        "authentication",
        "secret",
        "secret-file",
        "secret-hex",
        "key-id",
        "second-secret",
        "second-secret-file",
        "second-secret-hex",
        "second-key-id",
    ],
};
/// The ways to give each secret, and then its ID.
const KEYS: [[&str; 4]; 2] = [
    ["secret", "secret-file", "secret-hex", "key-id"],
    ["second-secret", "second-secret-file", "second-secret-hex", "second-key-id"],
];
const INTERVAL: Duration = Duration::from_millis(300);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
const MULTIPLIER: u8 = 3;

/// The peer's address, its port unless it is many hops away, and the local address.
type Ends = (IpAddr, Option<String>, Option<IpAddr>);

pub fn read(file: Section, ports: &Ports, tunnels: &Tunnels, folder: &Path) -> Result<BTreeMap<String, Bfd>> {
    let (mut sessions, mut paths) = (BTreeMap::new(), Unique::default());
    for (name, section) in file.named("bfd", &BFD, bfd::MAX_SESSIONS)? {
        let session = session(section, ends(section, ports, tunnels)?, folder)?;
        let path = (session.address, session.port.clone(), session.local.filter(|_| session.port.is_none()));
        let help = "keep one: it watches every route and tunnel that goes there";
        paths.claim(path, section.span, format_args!("the BFD session to {}", session.address), help)?;
        sessions.insert(name.to_owned(), session);
    }
    let clash =
        tunnels.by_name.iter().find(|(_, it)| [SINGLE_HOP_PORT, MULTIHOP_PORT].contains(&it.local_port));
    match clash.filter(|_| !sessions.is_empty()) {
        Some((name, tunnel)) => {
            let cause = format!("UDP port {} is BFD's", tunnel.local_port);
            let problem = Problem::new(tunnels.place(name, "local-port"), cause, "change `local-port`");
            Err(problem.against(file.place("bfd")))
        }
        None => Ok(sessions),
    }
}

fn ends(section: Section, ports: &Ports, tunnels: &Tunnels) -> Result<Ends> {
    let field = section.one_of(&["address", "tunnel"])?.ok_or_else(|| {
        let help = "add one, for example: address = \"198.51.100.254\"";
        Problem::new(section.span, "a BFD session needs `address` or `tunnel`", help)
    })?;
    let (address, port, local) = if field.key == "tunnel" {
        tunnel_ends(section, field, ports, tunnels)?
    } else {
        own_ends(section, field, ports)?
    };
    let is_on_port = |local| ports.subnets.port_of(local) == port.as_deref();
    let is_neighbor = port.is_some() && (section.has("port") || local.is_none_or(is_on_port));
    if section.read("multihop", Field::boolean)?.unwrap_or(!is_neighbor) {
        section.forbid(&["port"], "a multihop session", section.place("multihop"), "remove it")?;
        return Ok((address, None, local));
    }
    section.forbid(&["min-ttl"], "a single-hop session", field.span, "remove it, or add multihop = true")?;
    match port {
        Some(name) if ports.by_name[&name].is_vpn => {
            Err(field
                .problem(format!("port {name} is a VPN's link, which takes no BFD"), "remove the session"))
        }
        Some(_) => Ok((address, port, local)),
        None => Err(field
            .problem(format!("{address} is on no port's subnet"), "remove `multihop = false`, or add `port`")
            .against(section.place("multihop"))),
    }
}

fn own_ends(section: Section, field: Field, ports: &Ports) -> Result<Ends> {
    let (address, port) = next_hop::on_link(section, field, ports)?;
    match section.read("local", |field| own_address(field, ports))? {
        Some(local) if local.is_ipv4() != address.is_ipv4() => {
            let cause = format!("{local} and {address} are of different address families");
            Err(Problem::new(section.place("local"), cause, "make both IPv4, or both IPv6")
                .against(field.span))
        }
        local => Ok((address, port, local)),
    }
}

fn tunnel_ends(section: Section, field: Field, ports: &Ports, tunnels: &Tunnels) -> Result<Ends> {
    section.forbid(&["port", "local"], "a session that has its tunnel's ends", field.span, "remove it")?;
    let (name, tunnel) = field.reference("tunnel", &tunnels.by_name)?;
    let address = tunnel.remote.address().ok_or_else(|| {
        let problem =
            field.problem(format!("tunnel {name} has many far ends"), "give each a session, by `address`");
        problem.against(tunnels.place(name, "remote"))
    })?;
    Ok((address, ports.subnets.port_of(address).map(String::from), tunnel.local))
}

fn session(section: Section, (address, port, local): Ends, folder: &Path) -> Result<Bfd> {
    let transmit = section.read("interval", interval)?.unwrap_or(INTERVAL);
    // The usual error repeats the value, which here may be the secret.
    let method = |field: Field| {
        let help = "use \"meticulous-sha1\", \"sha1\", \"meticulous-md5\", \"md5\" or \"password\"";
        field.keyword().map_err(|_| field.problem("`authentication` names no method", help))
    };
    let method = section.read("authentication", method)?.unwrap_or(Method::MeticulousSha1);
    let (first, first_file) = key(section, 0, method, folder)?.unzip();
    let (second, second_file) = key(section, 1, method, folder)?.unzip();
    match (&first, &second) {
        (None, _) => {
            let keys = [&["authentication"][..], &KEYS[1]].concat();
            section.forbid(
                &keys,
                "a session without a secret",
                section.span,
                "add `secret` or `secret-file`",
            )?;
        }
        (Some(first), Some(second)) if first.id == second.id => {
            let problem =
                Problem::new(section.place("second-key-id"), "the two secrets have one ID", "change one");
            return Err(problem.against(section.place("key-id")));
        }
        _ => {}
    }
    let session = bfd::Config {
        transmit,
        receive: section.read("receive-interval", interval)?.unwrap_or(transmit),
        multiplier: section.read("multiplier", |field| field.number(1..=u8::MAX))?.unwrap_or(MULTIPLIER),
        min_ttl: section.read("min-ttl", |field| field.number(1..=u8::MAX))?.unwrap_or(1),
        is_shut_down: section.flag("shutdown")?,
        authentication: first.map(|key| Authentication { method, key, second }),
    };
    Ok(Bfd { address, port, local, session, secret_files: [first_file.flatten(), second_file.flatten()] })
}

fn interval(field: Field) -> Result<Duration> {
    let problem = || field.problem(format!("`{}` is out of range", field.key), "write \"10ms\" to \"60s\"");
    Some(field.duration()?).filter(|interval| *interval <= LONGEST_INTERVAL).ok_or_else(problem)
}

/// The first or the second, with the file that it came from.
fn key(section: Section, index: u8, method: Method, folder: &Path) -> Result<Option<(Key, Option<String>)>> {
    let [sources @ .., id] = KEYS[usize::from(index)];
    let Some(field) = section.one_of(&sources)? else {
        let help = format!("add `{}`, or remove it", sources[0]);
        return section.forbid(&[id], "a session without that secret", section.span, &help).map(|()| None);
    };
    let (secret, file) =
        if field.key == sources[2] { (field.hex()?, None) } else { secret_bytes(field, folder)? };
    let longest = method.longest_secret();
    if !(1..=longest).contains(&secret.len()) {
        return Err(field.problem("the secret is empty or too long", format!("give it 1 to {longest} bytes")));
    }
    let id = section.read(id, |field| field.number(0..=u8::MAX))?.unwrap_or(index + 1);
    Ok(Some((Key { id, secret }, file)))
}
