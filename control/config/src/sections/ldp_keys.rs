//! `[ldp]`, and the keys of `[link.NAME]` and `[pseudowire.NAME]` that govern LDP.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use ldp::{LinkConfig, Password, Settings, Target};

use super::control::secret_bytes;
use super::port::Ports;
use crate::distribution::{ADVERTISEMENT, CONTROL, Ldp, LdpNeighbor, LdpWire, NULL_LABEL};
use crate::error::{Problem, Result, Span};
use crate::field::Field;
use crate::section::{Schema, Section};
use crate::unique::Unique;

const LDP: Schema = Schema {
    title: "[ldp]",
    keys: &[
        "transport",
        "advertisement",
        "control",
        "null-label",
        "loop-detection",
        "accept-targeted",
        "require-password",
        "gtsm",
        "link-hold",
        "targeted-hold",
        "keepalive",
        "autonomous-system",
        "allow-modify",
        "release-delay",
        "neighbor",
    ],
};
const NEIGHBOR: Schema = Schema {
    title: "[[ldp.neighbor]]",
    keys: &["address", "password", "password-file", "targeted", "local"],
};
pub const LINK_KEYS: [&str; 2] = ["ldp-transport", "neighbor-as"];
/// The longest key that other TCP stacks take (RFC 2385 section 4.5).
const PASSWORD_BYTES: usize = 80;

pub fn read(file: Section, ports: &Ports, router_id: Option<Ipv4Addr>, folder: &Path) -> Result<Ldp> {
    let section = file.child("ldp", &LDP)?;
    let plain = Settings::new(router_id.unwrap_or(Ipv4Addr::UNSPECIFIED));
    let transport = section.read("transport", |field| own_address(field, ports))?;
    let settings = Settings {
        transport: transport.unwrap_or(plain.transport),
        on_demand: choice(section, "advertisement", ADVERTISEMENT)?,
        ordered: !choice(section, "control", CONTROL)?,
        explicit_null: choice(section, "null-label", NULL_LABEL)?,
        loop_detection: section.read("loop-detection", loop_limit)?.flatten(),
        accept_targeted: section.flag("accept-targeted")?,
        require_password: section.flag("require-password")?,
        gtsm: section.flag("gtsm")?,
        link_hold_time: section.read("link-hold", seconds)?.unwrap_or(plain.link_hold_time),
        targeted_hold_time: section.read("targeted-hold", seconds)?.unwrap_or(plain.targeted_hold_time),
        keepalive_time: section.read("keepalive", seconds)?.unwrap_or(plain.keepalive_time),
        autonomous_system: section.read("autonomous-system", autonomous_system)?,
        allow_modify: section.read("allow-modify", Field::boolean)?.unwrap_or(plain.allow_modify),
        release_delay: section.read("release-delay", Field::duration)?.unwrap_or(plain.release_delay),
        ..plain
    };
    let (mut neighbors, mut addresses) = (BTreeMap::new(), Unique::default());
    for entry in section.repeated("neighbor", &NEIGHBOR, ldp::limits::TARGETS)? {
        let field = entry.require("address", "\"192.0.2.2\"")?;
        let address = ports.foreign_address(field)?;
        addresses.claim(
            address,
            field.span,
            format_args!("LDP neighbour {address}"),
            "keep one entry for it",
        )?;
        neighbors.insert(address, neighbor(entry, address, &settings, ports, folder)?);
    }
    if settings.accept_targeted || neighbors.values().any(|neighbor| neighbor.target.is_some()) {
        require_router_id(router_id, section.span)?;
    }
    Ok(Ldp { settings, has_transport: transport.is_some(), neighbors })
}

pub fn require_router_id(router_id: Option<Ipv4Addr>, place: Span) -> Result<()> {
    router_id
        .map(drop)
        .ok_or_else(|| Problem::new(place, "LDP needs a router ID", "add `router-id` to [node]"))
}

fn neighbor(
    entry: Section,
    address: IpAddr,
    settings: &Settings,
    ports: &Ports,
    folder: &Path,
) -> Result<LdpNeighbor> {
    let given = entry.one_of(&["password", "password-file"])?;
    let (password, password_file) = given.map(|field| password(field, folder)).transpose()?.unzip();
    let target = if entry.flag("targeted")? {
        let local = entry.read("local", |field| own_address(field, ports))?;
        if local.unwrap_or(settings.transport).is_ipv4() != address.is_ipv4() {
            let cause = format!("the session with {address} needs a local address of the same family");
            return Err(Problem::new(entry.place("local"), cause, "set `local` to one"));
        }
        Some(Target { local })
    } else {
        entry.forbid(
            &["local"],
            "this neighbour",
            entry.place("targeted"),
            "remove it, or add targeted = true",
        )?;
        None
    };
    Ok(LdpNeighbor { password, password_file: password_file.flatten(), target })
}

fn password(field: Field, folder: &Path) -> Result<(Password, Option<String>)> {
    let (bytes, file) = secret_bytes(field, folder)?;
    if bytes.len() > PASSWORD_BYTES {
        return Err(field.problem("the password is too long", format!("give it 1 to {PASSWORD_BYTES} bytes")));
    }
    Ok((Password::new(bytes), file))
}

pub fn own_address(field: Field, ports: &Ports) -> Result<IpAddr> {
    let address = field.address()?;
    let foreign =
        || field.problem(format!("{address} is not this node's"), "write the router ID, or a port's address");
    ports.own.contains_key(&address).then_some(address).ok_or_else(foreign)
}

/// Whether the key has the second of its two words.
fn choice(section: Section, key: &'static str, [usual, other]: [&str; 2]) -> Result<bool> {
    match section.get(key).filter(|field| !field.is(usual)) {
        Some(field) if !field.is(other) => Err(field
            .problem(format!("`{key}` cannot have this value"), format!("write \"{usual}\" or \"{other}\""))),
        given => Ok(given.is_some()),
    }
}

fn loop_limit(field: Field) -> Result<Option<u8>> {
    match field.boolean() {
        Ok(is_on) => Ok(is_on.then_some(u8::MAX)),
        Err(_) => field.number(1..=u8::MAX).map(Some),
    }
}

/// 65535 means for ever on the wire.
fn seconds(field: Field) -> Result<u16> {
    let time = field.duration()?;
    let whole =
        u16::try_from(time.as_secs()).ok().filter(|count| time.subsec_nanos() == 0 && *count < u16::MAX);
    whole.ok_or_else(|| {
        field.problem(format!("`{}` is out of range", field.key), "write whole seconds, from 1 to 65534")
    })
}

/// CR-LDP has room for two bytes (RFC 3212 section 4.7.3).
fn autonomous_system(field: Field) -> Result<u16> {
    field.number(1..=u16::MAX)
}

/// `local` is the link's own address, if the file gives it one.
pub fn link(
    section: Section,
    is_named: bool,
    local: Option<IpAddr>,
    ports: &Ports,
) -> Result<Option<LinkConfig>> {
    let place = section.place("protocols");
    if !is_named {
        let help = "remove it, or add protocols = [\"ldp\"]";
        return section.forbid(&LINK_KEYS, "a link without LDP", place, help).map(|()| None);
    }
    section.forbid(
        &["uni", "vpn"],
        "a link with LDP",
        place,
        "an edge signals with RSVP alone: remove \"ldp\"",
    )?;
    let transport = |field: Field| match field.address()? {
        address if Some(address) == local => Ok(address),
        _ => own_address(field, ports),
    };
    Ok(Some(LinkConfig {
        transport: section.read("ldp-transport", transport)?,
        neighbor_as: section.read("neighbor-as", autonomous_system)?,
    }))
}

/// `inherited` is the `ldp-peer` of the pseudowire's tunnel.
pub fn wire(section: Section, inherited: Option<IpAddr>, ports: &Ports) -> Result<LdpWire> {
    Ok(LdpWire {
        // RFC 8077 section 6.1.
        id: section.require("id", "42")?.number(1..=u32::MAX)?,
        peer: section.read("ldp-peer", |field| ports.foreign_address(field))?.or(inherited),
        status_tlv: section.read("status-tlv", Field::boolean)?.unwrap_or(true),
        propagate_link: false,
    })
}
