//! `[[label]]`

use super::lsp::Lsps;
use super::next_hop;
use super::port::Ports;
use super::tunnel::Tunnels;
use crate::error::{Problem, Result};
use crate::field::Field;
use crate::limits;
use crate::model::Label;
use crate::section::{Schema, Section};
use crate::unique::Bulk;

const LABEL: Schema =
    Schema { title: "[[label]]", keys: &["in", "from", "out", "via", "port", "tunnel", "lsp"] };

pub fn read(
    file: Section,
    ports: &Ports,
    tunnels: &Tunnels,
    lsps: &Lsps,
    taken: &mut Bulk<u32>,
) -> Result<Vec<Label>> {
    let read = |section: Section| {
        let incoming = incoming(section.require("in", "100")?, taken)?;
        let out = next_hop::label_stack(section, "out")?;
        let next = next_hop::read(section, ports, tunnels, lsps)?;
        if next.is_none() && !out.is_empty() {
            let help = "add `via`, `tunnel` or `lsp`, or pop with out = []";
            return Err(Problem::new(section.place("out"), "these labels have nowhere to go", help));
        }
        let from = section.read("from", |field| next_hop::mpls_tunnel(field, tunnels))?;
        Ok(Label { incoming, from, out, next })
    };
    file.read_repeated("label", &LABEL, limits::LABELS, read)
}

/// Takes a label from the one space that `[[label]]` entries and pseudowires share.
pub fn incoming(field: Field, taken: &mut Bulk<u32>) -> Result<u32> {
    let label = field.number(limits::LABEL)?;
    let help = "every [[label]] and pseudowire of the node needs its own incoming label";
    taken.claim(label, field.span, format_args!("label {label}"), help)?;
    Ok(label)
}
