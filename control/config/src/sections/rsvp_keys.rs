//! `[rsvp]`, and the keys of `[link.NAME]` that govern RSVP.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use rsvp::{EroPolicy, Key, LinkOptions, NotifyPolicy, NullLabel, RroPolicy, TimedKey, Uni};

use super::control::secret_bytes;
use crate::error::{Problem, Result};
use crate::field::Field;
use crate::keyword::Keyword;
use crate::limits;
use crate::section::{Schema, Section, joined};
use crate::unique::Unique;

const RSVP: Schema = Schema { title: "[rsvp]", keys: &["secret", "secret-file", "key-id"] };
const TIMED_KEY: Schema = Schema {
    title: "keys = [{ ... }]",
    keys: &["secret", "secret-file", "key-id", "start", "end", "accept-only"],
};
pub const LINK_KEYS: [&str; 16] = joined!(OPTIONS, ["ero", "rro", "key-id"]);
/// Those that a link without RSVP may not have at any value.
const OPTIONS: [&str; 13] = [
    "keys",
    "uni",
    "notify",
    "allowed-edges",
    "police",
    "secret",
    "secret-file",
    "hello",
    "refresh",
    "refresh-reduction",
    "null-label",
    "confirm",
    "max-lsps",
];
/// Those for the core node's side of a UNI. Any link may spell out their defaults.
const UNI_POLICIES: [(&str, &str); 5] =
    [("ero", "accept"), ("rro", "keep"), ("notify", "keep"), ("police", "false"), ("allowed-edges", "all")];

impl Keyword for Uni {
    const WORDS: &'static [(&'static str, Self)] = &[("network", Uni::Network), ("client", Uni::Client)];
}

impl Keyword for EroPolicy {
    const WORDS: &'static [(&'static str, Self)] =
        &[("accept", Self::Accept), ("reject", Self::Reject), ("edges", Self::Edges)];
}

impl Keyword for RroPolicy {
    const WORDS: &'static [(&'static str, Self)] =
        &[("keep", Self::Keep), ("strip", Self::Strip), ("egress", Self::Egress)];
}

impl Keyword for NotifyPolicy {
    const WORDS: &'static [(&'static str, Self)] =
        &[("keep", Self::Keep), ("remove", Self::Remove), ("insert", Self::Insert), ("relay", Self::Relay)];
}

impl Keyword for NullLabel {
    const WORDS: &'static [(&'static str, Self)] =
        &[("never", Self::Never), ("implicit", Self::Implicit), ("explicit", Self::Explicit)];
}

pub fn routed_key(file: Section, folder: &Path) -> Result<Option<Key>> {
    key(file.child("rsvp", &RSVP)?, folder)
}

pub fn options(section: Section, is_named: bool, folder: &Path) -> Result<Option<LinkOptions>> {
    if !is_named {
        let help = "remove it, or add protocols = [\"rsvp\"]";
        section.forbid(&OPTIONS, "a link without RSVP", section.place("protocols"), help)?;
    }
    let (uni, defaults) = (section.read("uni", Field::keyword)?, LinkOptions::default());
    if uni != Some(Uni::Network) {
        let is_changed =
            |(key, default)| section.get(key).is_some_and(|field| !field.is(default)).then_some(key);
        let changed: Vec<_> = UNI_POLICIES.into_iter().filter_map(is_changed).collect();
        section.forbid(&changed, "this link", section.place("uni"), "remove it, or set uni = \"network\"")?;
    }
    let hello = |field: Field| if field.is("off") { Ok(None) } else { field.duration().map(Some) };
    let options = LinkOptions {
        uni,
        ero: section.read("ero", Field::keyword)?.unwrap_or_default(),
        rro: section.read("rro", Field::keyword)?.unwrap_or_default(),
        notify: section.read("notify", Field::keyword)?.unwrap_or_default(),
        allowed_edges: section.read("allowed-edges", allowed_edges)?.flatten(),
        police: section.flag("police")?,
        key: key(section, folder)?,
        key_chain: key_chain(section, folder)?,
        hello: section.read("hello", hello)?.unwrap_or(defaults.hello),
        refresh: section.read("refresh", refresh)?.unwrap_or(defaults.refresh),
        refresh_reduction: section.read("refresh-reduction", Field::boolean)?.unwrap_or(true),
        null_label: section.read("null-label", Field::keyword)?.unwrap_or_default(),
        confirm: section.flag("confirm")?,
        max_states: section
            .read("max-lsps", |field| field.number(limits::LSPS_OF_NEIGHBOR))?
            .unwrap_or(defaults.max_states),
    };
    Ok(is_named.then_some(options))
}

fn key(section: Section, folder: &Path) -> Result<Option<Key>> {
    let Some(field) = section.one_of(&["secret", "secret-file"])? else {
        section.forbid(
            &["key-id"],
            "a section without a secret",
            section.span,
            "add `secret` or `secret-file`",
        )?;
        return Ok(None);
    };
    // RFC 2747 section 2.1.
    let id = section.read("key-id", |field| field.number(0..=(1u64 << 48) - 1))?.unwrap_or(1);
    Ok(Some(Key { id, secret: secret_bytes(field, folder)?.0 }))
}

/// RFC 2747 section 5.1.
fn key_chain(section: Section, folder: &Path) -> Result<Vec<TimedKey>> {
    section.one_of(&["secret", "secret-file", "keys"])?;
    let mut ids = Unique::default();
    let read = |entry: Section| {
        let no_secret = || Problem::new(entry.span, "a key needs `secret` or `secret-file`", "add one");
        let key = key(entry, folder)?.ok_or_else(no_secret)?;
        ids.claim(
            key.id,
            entry.place("key-id"),
            format_args!("key ID {}", key.id),
            "give each its own `key-id`",
        )?;
        let (start, end) = (entry.read("start", date)?.unwrap_or_default(), entry.read("end", date)?);
        if end.is_some_and(|end| end <= start) {
            return Err(Problem::new(
                entry.place("end"),
                "the key ends before it starts",
                "give a later `end`",
            ));
        }
        Ok(TimedKey { key, start, end, accept_only: entry.flag("accept-only")? })
    };
    section.read_repeated("keys", &TIMED_KEY, limits::KEYS, read)
}

/// As Unix time.
fn date(field: Field) -> Result<Duration> {
    let time =
        humantime::parse_rfc3339(field.text()?).ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    time.ok_or_else(|| field.problem("this is not a time in UTC", "write it as \"2030-01-31T12:00:00Z\""))
}

fn refresh(field: Field) -> Result<Duration> {
    let too_short = || field.problem("`refresh` is too short", "write \"1s\" or more");
    Some(field.duration()?).filter(|time| time.as_secs() > 0).ok_or_else(too_short)
}

fn allowed_edges(field: Field) -> Result<Option<Vec<IpNet>>> {
    if field.is("all") {
        return Ok(None);
    }
    field
        .list(limits::ALLOWED_EDGES)?
        .into_iter()
        .map(Field::address_or_prefix)
        .collect::<Result<_>>()
        .map(Some)
}

impl Field<'_> {
    fn address_or_prefix(self) -> Result<IpNet> {
        if self.text()?.contains('/') { self.prefix() } else { self.address().map(IpNet::from) }
    }
}
