//! The file's sections, one to a module, each read after those that it refers to.

mod bfd_keys;
mod circuit;
mod control;
mod cr_lsp;
mod dataplane;
mod esp;
mod label;
mod ldp_keys;
mod link;
mod lsp;
mod neighbor;
mod next_hop;
mod node;
mod port;
mod pseudowire;
mod route;
mod rsvp_keys;
mod signalled;
mod tunnel;
mod twin;
mod vpn;

use std::path::Path;

pub use self::tunnel::SEQUENCE_RESET;
use crate::document::Entry;
use crate::engineering::Engineering;
use crate::error::Result;
use crate::model::Config;
use crate::section::{Schema, Section};
use crate::topology::{Subnets, Topology};
use crate::unique::Ledger;
use crate::vpn::Member;
use crate::{Loaded, warnings};

const FILE: Schema = Schema {
    title: "the file",
    keys: &[
        "node",
        "dataplane",
        "port",
        "neighbor",
        "route",
        "label",
        "tunnel",
        "bfd",
        "pseudowire",
        "link",
        "lsp",
        "topology",
        "rsvp",
        "ldp",
        "cross-connect",
        "vpn",
    ],
};

/// `folder` is where relative paths start.
pub fn read(document: &[Entry], folder: &Path) -> Result<Loaded> {
    let file = Section::new(document, (0..0).into(), &FILE)?;
    let mut config = Ledger::check(|ledger| sections(file, folder, ledger))?;
    config.make_meshes();
    let subnets = Subnets::new(&config.ports);
    let warnings = warnings::find(&config, &Topology::new(&config.ports, &subnets, &config.routes));
    Ok(Loaded { config, warnings })
}

fn sections(file: Section, folder: &Path, ledger: &Ledger) -> Result<Config> {
    let dataplane = dataplane::read(file)?;
    let links = link::Sections::find(file)?;
    let mut ports = port::read(file, &links.vpn_ports()?)?;
    let node = node::read(file, &mut ports)?;
    let tunnels = tunnel::read(file, &ports, folder)?;
    let links = links.read(&mut ports, &tunnels, node.router_id, folder)?;
    let (lsps, auto_bandwidth) = lsp::read(file, &ports, &links)?;
    let ldp = ldp_keys::read(file, &ports, node.router_id, folder)?;
    let mut incoming = ledger.bulk();
    let mut services = pseudowire::Reader::new(&mut ports, &tunnels, &lsps, &mut incoming, ledger);
    let pseudowires = services.pseudowires(file)?;
    let cross_connects = services.cross_connects(file)?;
    let vpns = services.vpns(file, pseudowires.len())?;
    services.check_propagation()?;
    services.ranges.check_nesting()?;
    if services.uses_ldp {
        ldp_keys::require_router_id(node.router_id, file.place("node"))?;
    }
    let neighbors = neighbor::read(file, &ports, ledger)?;
    let routes = route::read(file, &ports, &tunnels, &lsps, ledger)?;
    let labels = label::read(file, &ports, &tunnels, &lsps, &mut incoming)?;
    let bfd = bfd_keys::read(file, &ports, &tunnels, folder)?;
    let topology = Topology::new(&ports.by_name, &ports.subnets, &routes);
    tunnels.check_distinct(&topology)?;
    let members = vpns.values().flat_map(|vpn| &vpn.members).filter_map(Member::pseudowire);
    tunnels.check_distinct_peers(&topology, pseudowires.values().chain(members))?;

    Ok(Config {
        node,
        dataplane,
        ports: ports.by_name,
        neighbors,
        routes,
        labels,
        tunnels: tunnels.by_name,
        bfd,
        ldp,
        engineering: Engineering {
            links,
            lsps,
            auto_bandwidth,
            topology: lsp::topology(file)?,
            routed_key: rsvp_keys::routed_key(file, folder)?,
        },
        pseudowires,
        cross_connects,
        vpns,
    })
}
