//! Mistakes in the file, and how they are shown.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::redact;

/// Why a file was refused, as plain text that is safe to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    pub(crate) fn of_file(name: &str, cause: &str) -> Error {
        Error(format!("{}: {cause}", redact::printable(name)))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Bytes of the decoded text.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl From<Range<usize>> for Span {
    fn from(Range { start, end }: Range<usize>) -> Span {
        Span { start, end }
    }
}

pub type Result<T> = std::result::Result<T, Problem>;

/// A mistake whose place is known.
#[derive(Debug)]
pub struct Problem {
    span: Span,
    other: Option<Span>,
    cause: String,
    help: String,
}

impl Problem {
    pub fn new(span: Span, cause: impl Into<String>, help: impl Into<String>) -> Problem {
        Problem { span, other: None, cause: cause.into(), help: help.into() }
    }

    /// Cites the second place that the mistake involves.
    pub fn against(self, other: Span) -> Problem {
        Problem { other: Some(other), ..self }
    }

    /// The key and what it takes, if the mistake is a value of the wrong type.
    pub fn misfit(&self) -> Option<(&str, &str)> {
        self.cause.strip_prefix('`')?.split_once("` takes ")
    }

    pub fn render(&self, name: &str, text: &str) -> Error {
        let name = redact::printable(name);
        let here = Excerpt::new(text, self.span);
        let other = self.other.map(|span| Excerpt::new(text, span));
        let cause = redact::printable(&redact::without_device_secrets(&self.cause));
        let title = match &other {
            Some(other) if other.line != here.line => {
                format!("{cause} (lines {} and {})", other.line.min(here.line), other.line.max(here.line))
            }
            _ => format!("{cause} (line {})", here.line),
        };
        let report = Group::with_title(Level::ERROR.no_name().primary_title(title))
            .element(here.snippet(&name, AnnotationKind::Primary))
            .elements(other.map(|other| other.snippet(&name, AnnotationKind::Context)))
            .element(Level::HELP.message(redact::printable(&self.help)));
        Error(Renderer::plain().render(&[report]))
    }
}

/// The first line of a span, with what must not be shown hidden.
struct Excerpt {
    line: usize,
    text: String,
    marked: Range<usize>,
}

impl Excerpt {
    /// Bytes kept on each side of the mark's start, should a line be enormous.
    const REACH: usize = 400;

    fn new(text: &str, span: Span) -> Excerpt {
        let line = line_around(text, span.start);
        let before = &text[..line.start];
        let shown = redact::source_line(before, &text[line.clone()]);
        let boundary = |offset: usize| shown.floor_char_boundary(offset);
        let start = boundary(span.start.saturating_sub(line.start));
        let (from, to) = (boundary(start.saturating_sub(Self::REACH)), boundary(start + Self::REACH));
        let end = boundary(span.end.saturating_sub(line.start)).clamp(start, to);
        Excerpt {
            line: before.matches('\n').count() + 1,
            text: shown[from..to].to_owned(),
            marked: start - from..end - from,
        }
    }

    fn snippet(self, name: &str, kind: AnnotationKind) -> Snippet<'_, annotate_snippets::Annotation<'_>> {
        Snippet::source(self.text).path(name).line_start(self.line).annotation(kind.span(self.marked))
    }
}

/// The line that holds `offset`, without its line end. The end of the text belongs to the last line.
pub fn line_around(text: &str, offset: usize) -> Range<usize> {
    let offset = text.floor_char_boundary(offset.min(text.len().saturating_sub(1)));
    let start = text[..offset].rfind('\n').map_or(0, |at| at + 1);
    start..text[offset..].find('\n').map_or(text.len(), |at| offset + at)
}

/// "did you mean …?", if one of `known` is near `word`.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    if word.len() > 2 * crate::limits::NAME_BYTES {
        return None;
    }
    let plain = |word: &str| word.to_lowercase().replace(['_', '-', ' '], "");
    let word = plain(word);
    let (distance, best) =
        known.into_iter().map(|known| (strsim::osa_distance(&word, &plain(known)), known)).min()?;
    (distance <= (word.len() / 3).max(1)).then(|| format!("did you mean `{best}`?"))
}
