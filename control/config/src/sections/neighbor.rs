//! `[[neighbor]]`

use super::next_hop;
use super::port::Ports;
use crate::error::Result;
use crate::limits;
use crate::model::Neighbor;
use crate::section::{Schema, Section};
use crate::unique::Ledger;

const NEIGHBOR: Schema = Schema { title: "[[neighbor]]", keys: &["address", "mac", "port"] };

pub fn read(file: Section, ports: &Ports, ledger: &Ledger) -> Result<Vec<Neighbor>> {
    let mut seen = ledger.bulk();
    let read = |section: Section| {
        let field = section.require("address", "\"198.51.100.2\"")?;
        let (address, port) = next_hop::on_link(section, field, ports)?;
        let port = port.ok_or_else(|| {
            field.problem(
                format!("{address} is on no port's subnet"),
                "correct the address, or add port = \"NAME\"",
            )
        })?;
        seen.claim(
            (address, port.clone()),
            field.span,
            format_args!("neighbour {address}"),
            "remove one entry",
        )?;
        Ok(Neighbor { address, mac: section.require("mac", "\"02:00:00:00:00:02\"")?.mac()?, port })
    };
    file.read_repeated("neighbor", &NEIGHBOR, limits::NEIGHBORS, read)
}
