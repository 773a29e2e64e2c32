//! The keys of `[pseudowire.NAME]` that have it signalled.

use std::time::Duration;

use l2tp::{CongestionPolicy, CookieLength, Identity, Spelling};

use crate::error::{Problem, Result};
use crate::field::Field;
use crate::limits;
use crate::section::{Schema, Section};
use crate::signalling::Signalled;

pub const NAMES: [&str; 3] = ["agi", "local-aii", "remote-aii"];
pub const OPTIONS: [&str; 3] = ["id-format", "cookie", "congestion"];

const CONGESTION: Schema = Schema {
    title: "congestion = { ... }",
    keys: &["loss-percent", "sustain", "hold-down", "max-hold-down"],
};
const SUSTAIN: Duration = Duration::from_secs(10);
const HOLD_DOWN: Duration = Duration::from_secs(30);
const MAX_HOLD_DOWN: Duration = Duration::from_secs(900);

/// The first key that names the pseudowire to its peer, if any does.
pub fn naming(section: Section<'_>) -> Option<Field<'_>> {
    section.get("id").or_else(|| NAMES.iter().find_map(|key| section.get(key)))
}

pub fn identity(section: Section) -> Result<Identity> {
    let Some(id) = section.get("id") else { return names(section) };
    section.forbid(&NAMES, "a pseudowire with an `id`", id.span, "keep either `id` or the names")?;
    number(section, id)
}

pub fn read(section: Section, identity: Identity) -> Result<Signalled> {
    Ok(Signalled {
        identity,
        cookie: section.read("cookie", cookie)?.unwrap_or(CookieLength::Eight),
        congestion: section.read("congestion", |_| congestion(section))?.map(Box::new),
        propagate_link: false,
    })
}

pub fn number(section: Section, field: Field) -> Result<Identity> {
    let id = field.number(1..=u32::MAX)?;
    let spelling = section.read("id-format", Field::keyword)?.unwrap_or(Spelling::FourOctets);
    if spelling == Spelling::TwoOctets && id > u16::MAX.into() {
        let problem = field.problem(format!("id {id} does not fit two octets"), "use an id up to 65535");
        return Err(problem.against(section.place("id-format")));
    }
    Ok(Identity::Number { id, spelling })
}

fn names(section: Section) -> Result<Identity> {
    let aii = |key| name(section.require(key, "\"pe1\"")?, 1);
    let (local, remote) = (aii("local-aii")?, aii("remote-aii")?);
    section.forbid(
        &["id-format"],
        "a pseudowire without an `id`",
        section.place("local-aii"),
        "remove it",
    )?;
    let agi = section.read("agi", |field| name(field, 0))?.unwrap_or_default();
    Ok(Identity::named(&agi, &local, &remote))
}

/// Text, or bytes after `0x`.
pub fn name(field: Field, least: usize) -> Result<Vec<u8>> {
    let text = field.text()?;
    let bytes = if text.starts_with("0x") || text.starts_with("0X") { field.hex()? } else { text.into() };
    if !(least..=limits::SIGNALLED_NAME_BYTES).contains(&bytes.len()) {
        let help = format!("give it {least} to {} bytes", limits::SIGNALLED_NAME_BYTES);
        return Err(field.problem(format!("`{}` has {} bytes", field.key, bytes.len()), help));
    }
    Ok(bytes)
}

fn cookie(field: Field) -> Result<CookieLength> {
    let lengths = [CookieLength::None, CookieLength::Four, CookieLength::Eight];
    // A longer run of digits is a cookie's value, given by mistake.
    let is_spelt = |length: &CookieLength| {
        let bytes = *length as u8;
        field.is(&bytes.to_string()) || !field.value.is_str() && field.number(bytes..=bytes).is_ok()
    };
    lengths.into_iter().find(is_spelt).ok_or_else(|| {
        field.problem("`cookie` is a length in bytes, and the value is chosen at random", "write 0, 4 or 8")
    })
}

fn congestion(section: Section) -> Result<CongestionPolicy> {
    let table = section.child("congestion", &CONGESTION)?;
    let hold_down = table.read("hold-down", Field::duration)?.unwrap_or(HOLD_DOWN);
    let max_hold_down = table.read("max-hold-down", Field::duration)?.unwrap_or(MAX_HOLD_DOWN.max(hold_down));
    if max_hold_down < hold_down {
        let (place, cause) = (table.place("max-hold-down"), "`max-hold-down` is less than `hold-down`");
        return Err(
            Problem::new(place, cause, "raise it, or lower `hold-down`").against(table.place("hold-down"))
        );
    }
    Ok(CongestionPolicy {
        loss_percent: table.require("loss-percent", "5")?.number(0..=99)?,
        sustain: table.read("sustain", Field::duration)?.unwrap_or(SUSTAIN),
        hold_down,
        max_hold_down,
    })
}
