//! Parses the TOML, and explains the slips that people make in it.

use bumpalo::Bump;
use toml::de::{DeTable, DeValue};

use crate::document::{self, Entry};
use crate::error::{Problem, Result, Span, line_around};
use crate::redact;

pub fn parse<'a>(text: &'a str, arena: &'a Bump) -> Result<&'a [Entry<'a>]> {
    document::parse(text, arena).map_err(|error| {
        let span = error.span().unwrap_or_default().into();
        explain(text, span, error.message())
    })
}

fn explain(text: &str, span: Span, message: &str) -> Problem {
    if message.starts_with("duplicate key") {
        let help = "remove or rename one of them; `route`, `label` and `neighbor` repeat in double brackets";
        let problem = Problem::new(span, "this key or section is given twice", help);
        return match first_definition(text, span) {
            Some(first) => problem.against(first),
            None => problem,
        };
    }
    let line = line_around(text, span.start);
    let code = redact::without_comment(&text[line.clone()]);
    for (at, c) in code.char_indices() {
        if let Some(problem) = odd_character(c, (line.start + at..line.start + at + c.len_utf8()).into()) {
            return problem;
        }
    }
    let before = text.get(line.start..span.start).unwrap_or_default();
    let after = text.get(span.start..line.end).unwrap_or_default().to_ascii_lowercase();
    let help = if after.starts_with("true") || after.starts_with("false") {
        "write `true` or `false` in lower case"
    } else if code.trim_start().starts_with([';', '/', '!']) {
        "a comment starts with `#`"
    } else if is_unquoted(before, code) {
        "put addresses, names, keywords and hex in double quotes, and write numbers as plain digits"
    } else {
        "a line is `key = value`, `[section]` or a `#` comment; check its quotes, commas and brackets"
    };
    Problem::new(span, format!("invalid TOML: {message}"), help)
}

/// Whether the value that `before` leads into, or ends in, lacks an opening quote.
fn is_unquoted(before: &str, line: &str) -> bool {
    let value =
        before.rfind(['=', ',', '[']).filter(|_| before.contains('=')).and_then(|at| line.get(at + 1..));
    value.is_some_and(|value| value.trim_start().starts_with(|c: char| c.is_ascii_alphanumeric() || c == ':'))
}

/// Names a character that a word processor, a web page or a legacy code page left behind.
pub fn odd_character(c: char, span: Span) -> Option<Problem> {
    let (what, help) = match c {
        '\u{fffd}' => {
            let cause = "this text is not UTF-8, and is ambiguous: it may be Latin-1 or another code page";
            return Some(Problem::new(span, cause, "save the file as UTF-8, or retype the text in ASCII"));
        }
        '\u{2018}'..='\u{201f}' | '«' | '»' => ("a smart quote", "type a straight quote (\") instead"),
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "type an ordinary space instead"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type a hyphen (-) instead"),
        '\t' => return None,
        _ if redact::is_unprintable(c) => ("a control or invisible character", "delete it"),
        _ if c.is_whitespace() && c != ' ' => ("a typographic space", "type an ordinary space instead"),
        _ => return None,
    };
    Some(Problem::new(span, format!("{what} (U+{:04X}) cannot stand here", u32::from(c)), help))
}

/// The parser reports only the second of two equal keys. Renamed, that one lands beside the first.
fn first_definition(text: &str, second: Span) -> Option<Span> {
    const STAND_IN: &str = "--second--";
    let key = text.get(second.start..second.end)?.trim_matches(['"', '\'']);
    let renamed = [
        &text[..second.start],
        STAND_IN,
        &text[second.end..line_around(text, second.end).end.max(second.end)],
    ]
    .concat();
    let (document, _) = DeTable::parse_recoverable(&renamed);
    let document = DeValue::Table(document.into_inner());
    let mut pending = vec![&document];
    while let Some(value) = pending.pop() {
        match value {
            DeValue::Table(table) if table.contains_key(STAND_IN) => {
                return table.get_key_value(key).map(|(first, _)| first.span().into());
            }
            DeValue::Table(table) => pending.extend(table.values().map(toml::Spanned::get_ref)),
            DeValue::Array(items) => pending.extend(items.iter().map(toml::Spanned::get_ref)),
            _ => {}
        }
    }
    None
}
