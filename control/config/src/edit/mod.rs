//! Changes keys of the file, and leaves every other byte as it was.

mod layout;
mod path;
mod store;
mod tree;
mod typed;

use std::path::Path;

use toml::de::DeTable;

use self::layout::Layout;
pub use self::store::{Draft, load_draft};
use self::typed::Hints;
use crate::error::Error;
use crate::{decode, sections, syntax};

/// A key and its value, both as a person types them. Without a value, the key is removed.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub key: &'a str,
    pub value: Option<&'a str>,
}

/// The bytes of the file at `path` after the edits, if it is then valid.
///
/// Only the reader knows whether `100` is a number, text or a list of one. So a value is first taken for what it
/// looks like, and again for what the reader says that its key takes.
pub fn edited(path: &Path, bytes: &[u8], edits: &[Edit]) -> Result<Vec<u8>, Error> {
    let name = path.display().to_string();
    let of_file = |cause: String| Error::of_file(&name, &cause);
    let mut hints = Hints::default();
    loop {
        let mut layout = Layout::read(bytes).map_err(of_file)?;
        for edit in edits {
            // toml_edit can panic as it recovers from a syntax error, so it is given only sound text.
            let text = layout.text();
            let Some(mut document) = DeTable::parse(&text).ok().and_then(|_| text.parse().ok()) else {
                return Err(crate::parse_at(path, bytes)
                    .err()
                    .unwrap_or_else(|| of_file("invalid TOML".into())));
            };
            tree::apply(&mut document, edit, &hints).map_err(of_file)?;
            layout.replace(&document.to_string());
        }
        let result = layout.bytes();
        let text = decode::text(&result).map_err(of_file)?;
        let folder = path.parent().unwrap_or(path);
        let arena = bumpalo::Bump::new();
        let document = syntax::parse(&text, &arena).map_err(|problem| problem.render(&name, &text))?;
        match sections::read(document, folder) {
            Ok(_) if document.is_empty() => return Err(of_file("the file would set nothing".into())),
            Ok(_) => return Ok(result),
            Err(problem) if problem.misfit().is_some_and(|(key, wanted)| hints.learn(key, wanted)) => {}
            Err(problem) => return Err(problem.render(&name, &text)),
        }
    }
}
