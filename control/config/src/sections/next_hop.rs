//! What routes, labels and neighbours share: where a packet goes, and under which labels.

use std::net::IpAddr;

use super::lsp::Lsps;
use super::port::Ports;
use super::tunnel::Tunnels;
use crate::address::is_link_local;
use crate::error::Result;
use crate::field::Field;
use crate::limits;
use crate::model::NextHop;
use crate::section::Section;

// RFC 3032 section 2.1.
const IPV4_EXPLICIT_NULL: u32 = 0;
const IPV6_EXPLICIT_NULL: u32 = 2;
const IMPLICIT_NULL: u32 = 3;

/// Reads `via` with its `port`, or `tunnel`, or `lsp`.
pub fn read(section: Section, ports: &Ports, tunnels: &Tunnels, lsps: &Lsps) -> Result<Option<NextHop>> {
    let field = section.one_of(&["via", "tunnel", "lsp"])?;
    if let Some(via) = field.filter(|field| field.key == "via") {
        let (address, port) = on_link(section, via, ports)?;
        return Ok(Some(NextHop::Via { address, port }));
    }
    section.forbid(
        &["port"],
        "an entry without `via`",
        field.map_or(section.span, |field| field.span),
        "remove it, or use `via`",
    )?;
    let read = |field: Field| match field.key {
        "lsp" => Ok(NextHop::Lsp(field.reference("lsp", lsps)?.0.to_owned())),
        _ => mpls_tunnel(field, tunnels).map(NextHop::Tunnel),
    };
    field.map(read).transpose()
}

pub fn mpls_tunnel(field: Field, tunnels: &Tunnels) -> Result<String> {
    let (name, tunnel) = field.reference("tunnel", &tunnels.by_name)?;
    if tunnel.encap.is_l2tp() {
        let cause = format!("tunnel {name} is L2TP, which carries only pseudowires");
        return Err(field.problem(cause, "name an MPLS tunnel").against(tunnels.place(name, "encap")));
    }
    Ok(name.to_owned())
}

/// A neighbour's address, and its port: the section's `port`, or else the one whose subnet holds it.
pub fn on_link(section: Section, field: Field, ports: &Ports) -> Result<(IpAddr, Option<String>)> {
    let is_vpn = section
        .read("port", |port| port.reference("port", &ports.by_name))?
        .is_some_and(|(_, port)| port.is_vpn);
    let address = if is_vpn { field.address()? } else { ports.foreign_address(field)? };
    let by_subnet = ports.subnets.port_of(address);
    let Some(given) = section.get("port") else {
        if is_link_local(address) {
            return Err(
                field.problem(format!("{address} is link-local, so it needs `port`"), "add port = \"NAME\"")
            );
        }
        return Ok((address, by_subnet.map(str::to_owned)));
    };
    let (name, port) = given.reference("port", &ports.by_name)?;
    if let Some(&circuit) = ports.whole_circuits.get(name) {
        return Err(given
            .problem(format!("port {name} is a circuit as a whole"), "name a routed port")
            .against(circuit));
    }
    if port.addresses.iter().any(|net| net.addr() == address) {
        let problem =
            field.problem(format!("{address} is this node's own address"), "write the other node's");
        return Err(problem.against(ports.sections[name].place("addresses")));
    }
    if let Some(other) = by_subnet.filter(|_| !port.addresses.iter().any(|net| net.contains(&address))) {
        let problem = given.problem(
            format!("{address} is on a subnet of port {other}, not {name}"),
            "remove `port`, or correct the address",
        );
        return Err(problem.against(ports.sections[other].place("addresses")));
    }
    Ok((address, Some(name.to_owned())))
}

/// Labels to send, outermost first.
pub fn label_stack(section: Section, key: &'static str) -> Result<Vec<u32>> {
    let items = section.list(key, limits::LABEL_STACK)?;
    let mut stack = Vec::with_capacity(items.len());
    for item in &items {
        match item.number(0..=*limits::LABEL.end())? {
            IMPLICIT_NULL if items.len() == 1 => {}
            IMPLICIT_NULL => {
                return Err(item.problem("implicit null (3) is never sent in a stack", "leave it out"));
            }
            label
                if limits::LABEL.contains(&label)
                    || matches!(label, IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL) =>
            {
                stack.push(label)
            }
            label => {
                return Err(item.problem(
                    format!("label {label} is reserved"),
                    "use 16 or more, or explicit null (0 or 2)",
                ));
            }
        }
    }
    Ok(stack)
}
