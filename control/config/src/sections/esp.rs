//! `[tunnel.NAME.esp]`

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::Path;

use wire::esp::Algorithm;

use super::control::secret_bytes;
use crate::document::Value;
use crate::engineering::{Link, Medium};
use crate::error::{Problem, Result, Span};
use crate::esp::{Association, Esp, Key};
use crate::field::Field;
use crate::model::Tunnel;
use crate::section::{Schema, Section};
use crate::signalling::Remote;
use crate::unique::Unique;

const ESP: Schema = Schema {
    title: "[tunnel.NAME.esp]",
    keys: &[
        "algorithm",
        "local-spi",
        "local-auth-key",
        "local-auth-key-file",
        "local-cipher-key",
        "local-cipher-key-file",
        "remote-spi",
        "remote-auth-key",
        "remote-auth-key-file",
        "remote-cipher-key",
        "remote-cipher-key-file",
        "second-algorithm",
        "second-local-spi",
        "second-local-auth-key",
        "second-local-auth-key-file",
        "second-local-cipher-key",
        "second-local-cipher-key-file",
        "replay-check",
        "dummy-interval",
    ],
};

/// The keys of one association.
struct Names {
    spi: &'static str,
    auth: [&'static str; 2],
    cipher: [&'static str; 2],
}

macro_rules! names {
    ($side:literal) => {
        Names {
            spi: concat!($side, "-spi"),
            auth: [concat!($side, "-auth-key"), concat!($side, "-auth-key-file")],
            cipher: [concat!($side, "-cipher-key"), concat!($side, "-cipher-key-file")],
        }
    };
}
const LOCAL: Names = names!("local");
const REMOTE: Names = names!("remote");
const SECOND: Names = names!("second-local");

/// Lower ones are reserved (RFC 4303 section 2.1).
const FIRST_SPI: u32 = 256;
/// RFC 4868 section 2.1.1, and RFC 3602 section 2.2.
const AUTH_KEY_LENS: (&[usize], &str) = (&[32], "32");
const CIPHER_KEY_LENS: (&[usize], &str) = (&[16, 24, 32], "16, 24 or 32");

/// `spis` holds those that the node receives on.
pub fn read(
    tunnel: Section,
    remote: Remote,
    spis: &mut Unique<u32>,
    folder: &Path,
) -> Result<Option<Box<Esp>>> {
    let Some(table) = tunnel.get("esp") else { return Ok(None) };
    let section = tunnel.child("esp", &ESP)?;
    let first = algorithm(section.require("algorithm", "\"aes-cbc-sha256\"")?)?;
    if remote.address().is_none() {
        let cause = format!("an association has one far end, and remote = \"{remote}\" is many");
        let problem = table.problem(cause, "give each far end a tunnel and keys of its own");
        return Err(problem.against(tunnel.place("remote")));
    }
    let mut receiving = vec![(LOCAL, first)];
    if ESP.keys.iter().any(|key| key.starts_with("second-") && section.has(key)) {
        receiving.push((SECOND, section.read("second-algorithm", algorithm)?.unwrap_or(first)));
    }
    let mut inbound = Vec::new();
    for (names, algorithm) in receiving {
        let association = association(section, &names, algorithm, folder)?;
        let (spi, help) = (association.spi, "give each association that the node receives on its own SPI");
        spis.claim(spi, section.place(names.spi), format_args!("SPI {spi}"), help)?;
        inbound.push(association);
    }
    Ok(Some(Box::new(Esp {
        inbound,
        outbound: association(section, &REMOTE, first, folder)?,
        replay_check: section.flag("replay-check")?,
        dummy_interval: section.read("dummy-interval", Field::duration)?,
    })))
}

/// With the place that chose it.
fn algorithm(field: Field) -> Result<(Algorithm, Span)> {
    let help = "use \"aes-cbc-sha256\", or \"null-sha256\" for integrity alone";
    if field.text().is_ok_and(|text| text.to_ascii_lowercase().contains("gcm")) {
        let cause = "AES-GCM is unsafe with manual keys: a restart could repeat an IV, which gives away both the \
                     plaintext and the means to forge packets (RFC 4106 section 2)";
        return Err(field.problem(cause, help));
    }
    // The usual error repeats the value, which here may be a key on the wrong line.
    let unknown = |_| field.problem(format!("`{}` is not one that this node has", field.key), help);
    Ok((field.keyword().map_err(unknown)?, field.span))
}

fn association(
    section: Section,
    names: &Names,
    (algorithm, chosen_at): (Algorithm, Span),
    folder: &Path,
) -> Result<Association> {
    let spi = section.require(names.spi, "4097")?.number(FIRST_SPI..=u32::MAX)?;
    let auth_key = key(section, names.auth, AUTH_KEY_LENS, folder)?;
    let cipher_key = match algorithm {
        Algorithm::AesCbcSha256 => Some(key(section, names.cipher, CIPHER_KEY_LENS, folder)?),
        Algorithm::NullSha256 => {
            let help = "remove it, or use aes-cbc-sha256";
            section.forbid(&names.cipher, "null-sha256, which encrypts nothing", chosen_at, help)?;
            None
        }
    };
    Ok(Association { spi, auth_key, cipher_key })
}

/// No error repeats any of it.
fn key(
    section: Section,
    names: [&'static str; 2],
    (lens, spelt): (&[usize], &str),
    folder: &Path,
) -> Result<Key> {
    let help = format!("write {spelt} random bytes as hex; `openssl rand -hex {}` makes them", lens[0]);
    let missing =
        || Problem::new(section.span, format!("`{}` is missing from {}", names[0], ESP.title), &help);
    let field = section.one_of(&names)?.ok_or_else(missing)?;
    let key = if field.key == names[0] {
        Key { bytes: field.hex()?, file: None }
    } else if field.hex().is_ok_and(|bytes| bytes.len() >= 8) {
        return Err(field.problem("this is a key, and not the name of a file", "remove `-file`"));
    } else {
        let (line, file) = secret_bytes(field, folder)?;
        let value = Value::String(&String::from_utf8_lossy(&line));
        let not_hex =
            |_| field.problem(format!("the file of `{}` does not hold whole bytes of hex", field.key), &help);
        Key { bytes: Field { value: &value, ..field }.hex().map_err(not_hex)?, file }
    };
    if !lens.contains(&key.bytes.len()) {
        return Err(
            field.problem(format!("`{}` has {} bytes, and needs {spelt}", names[0], key.bytes.len()), help)
        );
    }
    Ok(key)
}

/// Protection goes by addresses, protocol and local port, so L2TP tunnels that share these could not differ in it.
/// `local` gives a tunnel's own address, and `place` where it names its far end.
pub fn check_selectors(
    tunnels: &BTreeMap<String, Tunnel>,
    local: impl Fn(&Tunnel) -> Option<IpAddr>,
    place: impl Fn(&str) -> Span,
) -> Result<()> {
    let mut seen = HashMap::new();
    for (name, tunnel) in tunnels.iter().filter(|(_, tunnel)| tunnel.encap.is_l2tp()) {
        let selector = (tunnel.remote, local(tunnel), tunnel.local_port);
        let first = *seen.entry(selector).or_insert(name);
        if first != name && (tunnel.esp.is_some() || tunnels[first].esp.is_some()) {
            let cause = format!("ESP cannot tell the packets of tunnels {first} and {name} apart");
            let help = "use one tunnel for both, or give them different addresses or local ports";
            return Err(Problem::new(place(name), cause, help).against(place(first)));
        }
    }
    Ok(())
}

/// One label serves a whole bundle, and all of a neighbour's LDP links. None of them may then be a way round ESP.
pub fn check_links(
    links: &BTreeMap<String, Link>,
    tunnels: &BTreeMap<String, Tunnel>,
    place: impl Fn(&str) -> Span,
) -> Result<()> {
    let (mut bundles, mut neighbors) = (HashMap::new(), HashMap::new());
    for (name, link) in links {
        let is_protected = match &link.medium {
            Medium::Tunnel(tunnel) => tunnels[tunnel].esp.is_some(),
            Medium::Port(_) => false,
            Medium::Bundle(_) => continue,
        };
        let governing = link.part_of.as_ref().map_or(link, |bundle| &links[bundle]);
        let firsts = [
            link.part_of.as_ref().map(|bundle| *bundles.entry(bundle).or_insert((name, is_protected))),
            governing.ldp.map(|_| *neighbors.entry(governing.neighbor_id).or_insert((name, is_protected))),
        ];
        if let Some((first, _)) = firsts.into_iter().flatten().find(|first| first.1 != is_protected) {
            let cause = format!("links {first} and {name} would share labels, but only one has ESP");
            let help =
                "protect all the links of a bundle, and all that run LDP to one neighbour, or none of them";
            return Err(Problem::new(place(name), cause, help).against(place(first)));
        }
    }
    Ok(())
}
