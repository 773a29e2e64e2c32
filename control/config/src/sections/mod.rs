//! The file's sections, one to a module, each read after those that it refers to.

mod control;
mod dataplane;
mod label;
mod neighbor;
mod next_hop;
mod node;
mod port;
mod pseudowire;
mod route;
mod signalled;
mod tunnel;
mod vpn;

use std::path::Path;

use crate::document::Entry;
use crate::error::{Result, Unique};
use crate::model::Config;
use crate::section::{Schema, Section};
use crate::topology::Topology;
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
        "pseudowire",
        "cross-connect",
        "vpn",
    ],
};

/// `folder` is where relative paths start.
pub fn read(document: &[Entry], folder: &Path) -> Result<Loaded> {
    let file = Section::new(document, (0..0).into(), &FILE)?;
    let dataplane = dataplane::read(file)?;
    let mut ports = port::read(file)?;
    let node = node::read(file, &mut ports)?;
    let tunnels = tunnel::read(file, &ports, folder)?;
    let mut incoming = Unique::default();
    let mut services = pseudowire::Reader::new(&mut ports, &tunnels, &mut incoming);
    let pseudowires = services.pseudowires(file)?;
    let cross_connects = services.cross_connects(file)?;
    let vpns = services.vpns(file, pseudowires.len())?;
    services.check_propagation()?;
    let neighbors = neighbor::read(file, &ports)?;
    let routes = route::read(file, &ports, &tunnels)?;
    let labels = label::read(file, &ports, &tunnels, &mut incoming)?;
    let topology = Topology::new(&ports.by_name, &ports.subnets, &routes);
    tunnels.check_distinct(&topology)?;
    let members = vpns.values().flat_map(|vpn| &vpn.members).filter_map(Member::pseudowire);
    tunnels.check_distinct_peers(&topology, pseudowires.values().chain(members))?;

    let mut config = Config {
        node,
        dataplane,
        ports: ports.by_name,
        neighbors,
        routes,
        labels,
        tunnels: tunnels.by_name,
        pseudowires,
        cross_connects,
        vpns,
    };
    config.make_meshes(&Default::default());
    let warnings = warnings::find(&config, &Topology::new(&config.ports, &ports.subnets, &config.routes));
    Ok(Loaded { config, warnings })
}
