//! `host`, a port's Linux twin.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::field::{Field, within_limit};
use crate::limits;
use crate::model::Port;
use crate::section::Section;
use crate::unique::Unique;

pub fn name(field: Field) -> Result<String> {
    let name = field.text()?;
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.'));
    // Linux keeps these for itself.
    let is_taken = matches!(name, "." | ".." | "all" | "default" | "lo");
    if !(1..=15).contains(&name.len()) || !is_plain || is_taken {
        let help = "give a new Linux interface's name, of up to 15 letters, digits, `-`, `_` and `.`";
        return Err(field.problem(format!("\"{name}\" cannot name a twin"), help));
    }
    Ok(name.to_owned())
}

pub fn check(sections: &[(&str, Section)], ports: &BTreeMap<String, Port>) -> Result<()> {
    let (mut names, mut twins) = (Unique::default(), Vec::new());
    for &(port, section) in sections {
        for field in ["interface", "host"].into_iter().filter_map(|key| section.get(key)) {
            let (name, help) = (field.text()?, "a twin is a new interface, and needs a name of its own");
            names.claim(name.to_owned(), field.span, format_args!("Linux interface {name}"), help)?;
        }
        let Some(field) = section.get("host") else { continue };
        if ports[port].is_vpn {
            let cause = format!("port {port} is a VPN's link, whose addresses are not the node's");
            return Err(field.problem(cause, "remove `host`"));
        }
        twins.push(field);
    }
    within_limit(twins, limits::TWINS, "ports with a twin")?;
    Ok(())
}
