//! `[[route]]`

use super::lsp::Lsps;
use super::next_hop;
use super::port::Ports;
use super::tunnel::Tunnels;
use crate::error::{Problem, Result};
use crate::limits;
use crate::model::{NextHop, Route};
use crate::section::{Schema, Section};
use crate::unique::Ledger;

const ROUTE: Schema =
    Schema { title: "[[route]]", keys: &["prefix", "via", "port", "tunnel", "lsp", "labels", "distance"] };

pub fn read(
    file: Section,
    ports: &Ports,
    tunnels: &Tunnels,
    lsps: &Lsps,
    ledger: &Ledger,
) -> Result<Vec<Route>> {
    let mut seen = ledger.bulk();
    let read = |section: Section| {
        let route = route(section, ports, tunnels, lsps)?;
        let what = format_args!("prefix {}", route.prefix);
        let help = "keep one route for each prefix, or give each its own `distance`";
        seen.claim((route.prefix, route.distance), section.place("prefix"), what, help)?;
        Ok(route)
    };
    file.read_repeated("route", &ROUTE, limits::ROUTES, read)
}

fn route(section: Section, ports: &Ports, tunnels: &Tunnels, lsps: &Lsps) -> Result<Route> {
    let field = section.require("prefix", "\"0.0.0.0/0\"")?;
    let prefix = field.prefix()?;
    if let Some(&(port, subnet)) = ports.connected.get(&prefix) {
        let cause = format!("{prefix} is already the subnet of port {port}");
        return Err(field.problem(cause, "remove the route, or use a longer prefix").against(subnet));
    }
    let next = next_hop::read(section, ports, tunnels, lsps)?.ok_or_else(|| {
        Problem::new(
            section.span,
            "a route needs `via` or `tunnel` or `lsp`",
            "add one, for example: via = \"198.51.100.254\"",
        )
    })?;
    let labels = next_hop::label_stack(section, "labels")?;
    // Under labels, the next hop never looks at the IP header.
    if let NextHop::Via { address, .. } = next
        && labels.is_empty()
        && address.is_ipv4() != prefix.addr().is_ipv4()
    {
        let cause = format!("{prefix} and its next hop {address} are of different address families");
        let help = "use a next hop of the prefix's family, or push `labels`";
        return Err(Problem::new(section.place("via"), cause, help).against(field.span));
    }
    let distance = section.read("distance", |field| field.number(1..=u8::MAX))?.unwrap_or(1);
    Ok(Route { prefix, next, distance, labels })
}
