//! Reads the configuration file into a validated model.
#![forbid(unsafe_code)]

mod address;
mod bandwidth;
mod decode;
mod detection;
mod distribution;
mod document;
mod duration;
mod edit;
mod engineering;
mod error;
mod esp;
mod field;
mod json;
mod json_engineering;
mod keyword;
pub mod limits;
mod model;
mod overhead;
mod redact;
mod section;
mod sections;
mod signalling;
mod syntax;
mod topology;
mod unique;
mod vpn;
mod warnings;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

pub use bandwidth::{parse as parse_bandwidth, spell_bandwidth};
pub use detection::{Backup, Bfd};
pub use distribution::{CrLsp, Ldp, LdpNeighbor, LdpWire};
pub use duration::parse as parse_duration;
pub use edit::{Draft, Edit, edited, load_draft};
pub use engineering::{Engineering, Link, Lsp, Medium};
pub use error::Error;
pub use esp::{Association, Esp, esp_algorithm};
pub use json_engineering::color_numbers;
pub use model::*;
pub use redact::{is_unprintable, without_device_secrets};
pub use sections::SEQUENCE_RESET;
pub use signalling::{Control, Remote, Secret, Signalled};
pub use topology::{Subnets, Topology};
pub use vpn::{BoundBy, CrossConnect, ForwarderName, Member, Place, Vpn, VpnKind};

#[derive(Clone, Debug)]
pub struct Loaded {
    pub config: Config,
    /// What is valid, but probably not what the operator wants.
    pub warnings: Vec<String>,
}

pub fn load(path: &Path) -> Result<Loaded, Error> {
    parse_at(path, &read(path)?)
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let name = path.display().to_string();
    let mut bytes = Vec::new();
    // One byte past the limit is enough to refuse an endless file.
    let read =
        File::open(path).and_then(|file| file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    match read {
        Ok(_) => Ok(bytes),
        Err(error) => Err(match error.kind() {
            ErrorKind::NotFound => Error::of_file(&name, "no such file"),
            ErrorKind::IsADirectory => Error::of_file(&name, "this is a directory; name the file in it"),
            _ => Error::of_file(&name, &format!("cannot read the file: {error}")),
        }),
    }
}

/// `name` stands for the file in errors. The files that it names are sought from the working directory.
pub fn parse(name: &str, bytes: &[u8]) -> Result<Loaded, Error> {
    parse_in(Path::new(""), name, bytes)
}

fn parse_at(path: &Path, bytes: &[u8]) -> Result<Loaded, Error> {
    parse_in(path.parent().unwrap_or(path), &path.display().to_string(), bytes)
}

fn parse_in(folder: &Path, name: &str, bytes: &[u8]) -> Result<Loaded, Error> {
    let text = decode::text(bytes).map_err(|cause| Error::of_file(name, &cause))?;
    let arena = bumpalo::Bump::new();
    let document = syntax::parse(&text, &arena).map_err(|problem| problem.render(name, &text))?;
    if document.is_empty() {
        return Err(Error::of_file(name, "the file sets nothing; start with a [port.NAME] section"));
    }
    sections::read(document, folder).map_err(|problem| problem.render(name, &text))
}
