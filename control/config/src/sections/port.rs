//! `[port.NAME]`

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::address::is_link_local;
use crate::error::{Problem, Result, Span};
use crate::field::{Field, within_limit};
use crate::limits;
use crate::model::{Attachment, Bond, BondHash, Port};
use crate::section::{Schema, Section};
use crate::topology::Subnets;
use crate::unique::Unique;

const PORT: Schema = Schema {
    title: "[port.NAME]",
    keys: &[
        "device",
        "interface",
        "bond",
        "bond-hash",
        "min-members",
        "parent",
        "vlan",
        "mac",
        "mtu",
        "addresses",
        "mpls",
        "host",
    ],
};
const DEFAULT_MTU: u16 = 1500;

/// The ports, and what later sections are checked against.
pub struct Ports<'a> {
    pub by_name: BTreeMap<String, Port>,
    pub sections: HashMap<&'a str, Section<'a>>,
    pub subnets: Subnets,
    /// The port of each subnet that is not link-local.
    pub connected: HashMap<IpNet, (&'a str, Span)>,
    /// The node's addresses that are not link-local.
    pub own: HashMap<IpAddr, Span>,
    /// By parent and VLAN ID.
    pub routed_vlans: Unique<(&'a str, u16)>,
    /// Ports that are a circuit as a whole.
    pub whole_circuits: HashMap<&'a str, Span>,
}

pub fn read<'a>(file: Section<'a>, in_vpns: &BTreeSet<&str>) -> Result<Ports<'a>> {
    let sections = file.named("port", &PORT, limits::PORTS)?;
    let mut by_name = BTreeMap::new();
    let mut devices = Vec::new();
    let mut opened = Unique::default();
    for &(name, section) in &sections {
        let (field, attachment) = attachment(section)?;
        let (kind, texts) = match &attachment {
            Attachment::Interface(name) => ("interface", std::slice::from_ref(name)),
            other => ("device", other.devices()),
        };
        for device in texts.iter().filter_map(|text| text.split(',').next()) {
            let help = "give each port its own; for a VLAN of a port, use `parent` and `vlan`";
            opened.claim((kind, device.to_owned()), field.span, format_args!("{kind} {device}"), help)?;
            devices.push(field);
        }
        by_name.insert(name.to_owned(), port(section, attachment, in_vpns.contains(name))?);
    }
    within_limit(devices, limits::DEVICES, "ports with a device or an interface")?;
    super::twin::check(&sections, &by_name)?;
    let mut ports = Ports {
        subnets: Subnets::new(&by_name),
        by_name,
        sections: sections.iter().copied().collect(),
        connected: HashMap::new(),
        own: HashMap::new(),
        routed_vlans: Unique::default(),
        whole_circuits: HashMap::new(),
    };
    for (name, section) in sections {
        ports.join_parent(name, section)?;
        ports.claim_addresses(name, section)?;
    }
    Ok(ports)
}

fn port(section: Section, attachment: Attachment, is_vpn: bool) -> Result<Port> {
    let addresses = section.list("addresses", limits::PORT_ADDRESSES)?;
    Ok(Port {
        attachment,
        mac: section.read("mac", Field::mac)?,
        mtu: section.read("mtu", |field| field.number(limits::MTU))?.unwrap_or(DEFAULT_MTU),
        addresses: addresses.into_iter().map(Field::port_address).collect::<Result<_>>()?,
        mpls: section.flag("mpls")?,
        host: section.read("host", super::twin::name)?,
        is_vpn,
    })
}

fn attachment(section: Section<'_>) -> Result<(Field<'_>, Attachment)> {
    let field = section.one_of(&["device", "interface", "bond", "parent"])?.ok_or_else(|| {
        let help = "add one, for example: interface = \"eth1\" or device = \"0000:3b:00.0\"";
        Problem::new(section.span, "a port needs `device`, `interface`, `bond` or `parent`", help)
    })?;
    if field.key != "bond" {
        let help = "remove it, or list the port's devices as `bond`";
        section.forbid(&["bond-hash", "min-members"], "a port without `bond`", field.span, help)?;
    }
    if field.key == "parent" {
        let vlan = section.require("vlan", "100")?.number(limits::VLAN)?;
        return Ok((field, Attachment::Vlan { parent: field.text()?.to_owned(), vlan }));
    }
    let help =
        "a routed VLAN is a port of its own, with `parent` and `vlan`; a circuit is written \"PORT.VLAN\"";
    section.forbid(&["vlan"], "a port without `parent`", field.span, help)?;
    let attachment = match field.key {
        "device" => Attachment::Device(device(field)?),
        "bond" => Attachment::Bond(bond(section, field)?),
        _ => interface(field)?,
    };
    Ok((field, attachment))
}

fn bond(section: Section, field: Field) -> Result<Bond> {
    let members = field.list(limits::BOND_MEMBERS)?.into_iter().map(device).collect::<Result<Vec<_>>>()?;
    if members.is_empty() {
        return Err(
            field.problem("`bond` is empty", "list its devices: [\"0000:3b:00.0\", \"0000:3b:00.1\"]")
        );
    }
    Ok(Bond {
        hash: section.read("bond-hash", Field::keyword)?.unwrap_or(BondHash::L3L4),
        min_members: section.read("min-members", |field| field.number(1..=members.len()))?.unwrap_or(1),
        members,
    })
}

fn device(field: Field) -> Result<String> {
    let text = field.text()?;
    let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
    // The names of every DPDK bus have punctuation in them.
    if name.chars().all(char::is_alphanumeric) || name.contains(char::is_whitespace) {
        let help = "write a PCI address or a virtual device such as \"net_null0\"; for a Linux interface, use `interface`";
        return Err(field.problem(format!("\"{name}\" is not a DPDK device"), help));
    }
    Ok(pci_address(name).map_or_else(|| text.to_owned(), |name| name + arguments))
}

/// In the one spelling that DPDK gives it, whereas `lspci` leaves out the domain.
fn pci_address(name: &str) -> Option<String> {
    let (slot, function) = name.split_once('.')?;
    let numbers = slot.split(':').chain([function]).map(|part| u32::from_str_radix(part, 16).ok());
    let (domain, bus, device, function) = match *numbers.collect::<Option<Vec<_>>>()? {
        [bus, device, function] => (0, bus, device, function),
        [domain, bus, device, function] => (domain, bus, device, function),
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"))
}

fn interface(field: Field) -> Result<Attachment> {
    let name = field.text()?;
    let forbidden = |c: char| c.is_whitespace() || matches!(c, '/' | ':' | ',');
    if !(1..=15).contains(&name.len()) || name.contains(forbidden) || matches!(name, "." | "..") {
        let help = "use the name that `ip link` shows, of up to 15 bytes; for a PCI address, use `device`";
        return Err(field.problem(format!("\"{name}\" is not the name of a Linux interface"), help));
    }
    Ok(Attachment::Interface(name.to_owned()))
}

impl<'a> Ports<'a> {
    /// Checks a routed VLAN against its parent, and gives it the parent's MTU by default.
    fn join_parent(&mut self, name: &str, section: Section<'a>) -> Result<()> {
        let Attachment::Vlan { vlan, .. } = self.by_name[name].attachment else { return Ok(()) };
        let field = section.require("parent", "\"core\"")?;
        let (parent, &Port { ref attachment, mtu, .. }) = field.reference("port", &self.by_name)?;
        if matches!(attachment, Attachment::Vlan { .. }) {
            let problem = field.problem(
                format!("port {parent} is itself a routed VLAN"),
                "name a port that has `device`, `interface` or `bond`",
            );
            return Err(problem.against(self.sections[parent].place("parent")));
        }
        let what = format_args!("VLAN {vlan} of port {parent}");
        self.routed_vlans.claim(
            (parent, vlan),
            section.place("vlan"),
            what,
            "merge the two ports, or change one VLAN",
        )?;
        match (section.get("mtu"), self.by_name.get_mut(name)) {
            (Some(field), Some(port)) if port.mtu > mtu => {
                let cause = format!("an MTU of {} is more than the {mtu} of parent port {parent}", port.mtu);
                return Err(field
                    .problem(cause, "lower it, or raise the parent's")
                    .against(self.sections[parent].place("mtu")));
            }
            (None, Some(port)) => port.mtu = mtu,
            _ => {}
        }
        Ok(())
    }

    fn claim_addresses(&mut self, name: &'a str, section: Section) -> Result<()> {
        let port = &self.by_name[name];
        let mut on_port = Unique::default();
        for (net, field) in port.addresses.iter().zip(section.list("addresses", limits::PORT_ADDRESSES)?) {
            let address = net.addr();
            if address.is_ipv6() && port.mtu < limits::IPV6_MIN_MTU {
                let cause = format!(
                    "IPv6 needs an MTU of at least {}, and port {name} has {}",
                    limits::IPV6_MIN_MTU,
                    port.mtu
                );
                return Err(field
                    .problem(cause, "raise the MTU, or remove the address")
                    .against(section.place("mtu")));
            }
            on_port.claim(address, field.span, format_args!("address {address}"), "remove one")?;
            if is_link_local(address) || port.is_vpn {
                continue;
            }
            if let Some(first) = self.own.insert(address, field.span) {
                let cause = format!("address {address} is on two ports");
                return Err(field.problem(cause, "give each port its own address").against(first));
            }
            let (owner, first) = *self.connected.entry(net.trunc()).or_insert((name, field.span));
            if owner != name {
                let cause = format!("subnet {} is on two ports, {owner} and {name}", net.trunc());
                return Err(field.problem(cause, "give each port its own subnet").against(first));
            }
        }
        Ok(())
    }

    /// Reads an address that must belong to another node.
    pub fn foreign_address(&self, field: Field) -> Result<IpAddr> {
        let address = field.address()?;
        match self.own.get(&address) {
            Some(&own) => {
                let help = format!("`{}` takes the other node's address", field.key);
                Err(field.problem(format!("{address} is this node's own address"), help).against(own))
            }
            None => Ok(address),
        }
    }
}
