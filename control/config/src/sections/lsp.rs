//! `[lsp.NAME]` and `[[topology]]`

use std::collections::BTreeMap;
use std::net::IpAddr;

use rsvp::{LspSpec, PathHop, SpecError};
use te::{Affinity, AutoBandwidthConfig, End, Interface, Node, TopologyLink, Waypoint};

use super::cr_lsp;
use super::link::{self, colors, priority};
use super::port::Ports;
use crate::engineering::{Link, Lsp};
use crate::error::{Problem, Result};
use crate::field::Field;
use crate::limits;
use crate::section::{Schema, Section, joined};
use crate::unique::Unique;

/// Those of an LSP that another node sets up.
const RETURN_KEYS: [&str; 2] = ["ingress", "remote-name"];
const INGRESS_KEYS: [&str; 14] = [
    "to",
    "from",
    "signalling",
    "bandwidth",
    "path",
    "setup-priority",
    "hold-priority",
    "bidirectional",
    "include-any",
    "include-all",
    "exclude-any",
    "police",
    "notify",
    "auto-bandwidth",
];
const LSP: Schema = Schema { title: "[lsp.NAME]", keys: &joined!(RETURN_KEYS, INGRESS_KEYS, cr_lsp::KEYS) };
const TOPOLOGY: Schema = Schema {
    title: "[[topology]]",
    keys: &[
        "a",
        "a-address",
        "a-id",
        "b",
        "b-address",
        "b-id",
        "bandwidth",
        "colors",
        "metric",
        "edge",
        "vpn",
    ],
};

pub type Lsps = BTreeMap<String, Lsp>;

pub fn read(
    file: Section,
    ports: &Ports,
    links: &BTreeMap<String, Link>,
) -> Result<(Lsps, BTreeMap<String, AutoBandwidthConfig>)> {
    let (mut returns, mut ids, mut resized) = (Unique::default(), Unique::default(), BTreeMap::new());
    let read = |name: &str, section: Section| {
        let Some(field) = section.get("ingress") else {
            resized.extend(cr_lsp::auto_bandwidth(section)?.map(|auto| (name.to_owned(), auto)));
            let lsp = match section.get("signalling") {
                Some(field) if field.is("cr-ldp") => Lsp::CrLdp(cr_lsp::read(section, ports, &mut ids)?),
                _ => Lsp::Rsvp(spec(name, section, ports, links)?),
            };
            return Ok(lsp);
        };
        section.forbid(
            &LSP.keys[RETURN_KEYS.len()..],
            "an LSP that another node sets up",
            field.span,
            "set it at the ingress",
        )?;
        let ingress = ports.foreign_address(field)?;
        let remote = section.read("remote-name", Field::text)?.unwrap_or(name).to_owned();
        let what = format_args!("LSP {} from {ingress}", remote.escape_default());
        returns.claim((ingress, remote.clone()), field.span, what, "keep one section for it")?;
        Ok(Lsp::Return { ingress, name: remote })
    };
    let lsps = file.read_named("lsp", &LSP, rsvp::MAX_LSPS, read)?;
    Ok((lsps, resized))
}

fn spec(name: &str, section: Section, ports: &Ports, links: &BTreeMap<String, Link>) -> Result<LspSpec> {
    let to = section.require("to", "\"192.0.2.12\"")?;
    section.forbid(&["remote-name"], "an LSP that starts here", to.span, "remove it")?;
    if let Some(field) = section.get("signalling").filter(|field| !field.is("rsvp")) {
        return Err(field.problem("there is no such signalling", "write \"rsvp\" or \"cr-ldp\""));
    }
    section.forbid(
        &cr_lsp::KEYS,
        "an RSVP LSP",
        section.place("signalling"),
        "remove it, or set signalling = \"cr-ldp\"",
    )?;
    let own_address = |field: Field| {
        let address = field.address()?;
        let is_own =
            ports.own.contains_key(&address) || links.values().any(|link| link.local == Some(address));
        let help = "write the router ID, or this node's address on a link";
        is_own.then_some(address).ok_or_else(|| field.problem(format!("{address} is not this node's"), help))
    };
    let plain = LspSpec::new(
        name,
        ports.foreign_address(to)?,
        section.read("bandwidth", Field::bandwidth)?.unwrap_or(0),
    );
    let setup_priority = section.read("setup-priority", priority)?.unwrap_or(plain.setup_priority);
    let spec = LspSpec {
        from: section.read("from", own_address)?,
        path: section.list("path", rsvp::MAX_HOPS)?.into_iter().map(hop).collect::<Result<_>>()?,
        setup_priority,
        hold_priority: section
            .read("hold-priority", priority)?
            .unwrap_or(plain.hold_priority.min(setup_priority)),
        bidirectional: section.flag("bidirectional")?,
        affinity: Affinity {
            exclude_any: colors(section, "exclude-any")?,
            include_any: colors(section, "include-any")?,
            include_all: colors(section, "include-all")?,
        },
        police: section.flag("police")?,
        notify: section.flag("notify")?,
        ..plain
    };
    spec.check().map_err(|error| {
        let (key, other, help) = match error {
            SpecError::Families => ("from", "to", "give two addresses of one family"),
            _ => (
                "hold-priority",
                "setup-priority",
                "make `hold-priority` no higher a number than `setup-priority`",
            ),
        };
        Problem::new(section.place(key), error.to_string(), help).against(section.place(other))
    })?;
    Ok(spec)
}

fn hop(field: Field) -> Result<PathHop> {
    let text = field.text()?;
    let label = |word: &str| word.parse().ok().filter(|label| limits::LABEL.contains(label));
    let waypoint = |word, loose| Some(PathHop::Node(Waypoint { node: node(word)?, loose }));
    let hop = match text.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
        [word] | ["strict", word] => waypoint(word.to_owned(), false),
        ["loose", word] => waypoint(word.to_owned(), true),
        ["label", word] => label(word).map(PathHop::Label),
        ["upstream-label", word] => label(word).map(PathHop::UpstreamLabel),
        _ => None,
    };
    let help =
        "write \"ADDRESS\", \"loose ADDRESS\", \"ROUTER%INTERFACE-ID\", \"label N\" or \"upstream-label N\"";
    hop.ok_or_else(|| field.problem(format!("\"{text}\" is not a hop"), help))
}

fn node(word: String) -> Option<Node> {
    match word.split_once('%') {
        Some((router, id)) => {
            Some(Node::Unnumbered { router: IpAddr::V4(router.parse().ok()?), interface: id.parse().ok()? })
        }
        None => word.parse::<IpAddr>().map(Node::from).or_else(|_| word.parse().map(Node::Prefix)).ok(),
    }
}

pub fn topology(file: Section) -> Result<Vec<TopologyLink>> {
    let read = |section: Section| {
        let (a, b) = (end(section, ["a", "a-address", "a-id"])?, end(section, ["b", "b-address", "b-id"])?);
        let (edge, space) = (section.flag("edge")?, link::space(section)?);
        if !edge {
            section.forbid(
                &["vpn"],
                "a link of the core",
                section.span,
                "add edge = true, with the edge node as `b`",
            )?;
        }
        if a.router == b.router && section.get("vpn").is_none() {
            let problem =
                Problem::new(section.place("b"), "both ends are the same router", "give two router IDs");
            return Err(problem.against(section.place("a")));
        }
        let (bandwidth, metric) = (link::bandwidth(section)?, link::metric(section)?);
        Ok(TopologyLink { a, b, bandwidth, colors: colors(section, "colors")?, metric, edge, space })
    };
    file.read_repeated("topology", &TOPOLOGY, limits::TOPOLOGY_LINKS, read)
}

fn end(section: Section, [router, address, id]: [&'static str; 3]) -> Result<End> {
    let router = section.require(router, "\"192.0.2.1\"")?.address()?;
    let interface = match section.one_of(&[address, id])? {
        Some(field) if field.key == id => Interface::Unnumbered(field.number(limits::INTERFACE_ID)?),
        Some(field) => Interface::Address(field.address()?),
        None => Interface::Address(router),
    };
    Ok(End { router, interface })
}
