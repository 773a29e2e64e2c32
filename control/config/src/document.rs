//! The parsed file, as a compact tree.
//!
//! The TOML parser needs some thirty times its input in memory, and on a large file touching that memory is
//! most of the work. So a large file is parsed a piece at a time, wherever that is sure to mean the same.
//! The tree lies in an arena, as its many small blocks would otherwise leave holes among those of the model.

use std::borrow::Cow;

use bumpalo::Bump;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::Span;
use crate::unique::surely_differ;

const PIECE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    String(&'a str),
    /// Absent when it does not fit.
    Integer(Option<i64>),
    Boolean(bool),
    Float,
    Datetime,
    Array(&'a [Item<'a>]),
    /// In the file's order.
    Table(&'a [Entry<'a>]),
}

#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub span: ShortSpan,
    pub value: Value<'a>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a str,
    pub key_span: ShortSpan,
    pub item: Item<'a>,
}

/// The limit on a file's size keeps its text within these.
#[derive(Clone, Copy)]
pub struct ShortSpan(u32, u32);

impl From<ShortSpan> for Span {
    fn from(ShortSpan(start, end): ShortSpan) -> Span {
        Span { start: start as usize, end: end as usize }
    }
}

impl<'a> Value<'a> {
    pub fn is_str(&self) -> bool {
        matches!(self, Value::String(_))
    }

    pub fn is_table(&self) -> bool {
        matches!(self, Value::Table(_))
    }

    fn entries(&self) -> &'a [Entry<'a>] {
        if let Value::Table(entries) = self { entries } else { &[] }
    }

    fn items(&self) -> &'a [Item<'a>] {
        if let Value::Array(items) = self { items } else { &[] }
    }
}

pub fn parse<'a>(text: &'a str, arena: &'a Bump) -> Result<&'a [Entry<'a>], toml::de::Error> {
    let whole = || Ok(Piece { arena, offset: 0 }.table(DeTable::parse(text)?.into_inner()));
    in_pieces(text, arena).map_or_else(whole, Ok)
}

/// Nothing if a piece is invalid, or if two pieces do more than add entries to the same kind of section.
fn in_pieces<'a>(text: &'a str, arena: &'a Bump) -> Option<&'a [Entry<'a>]> {
    // Each kind of section, as every piece has it.
    let mut kinds: Vec<Vec<Entry>> = Vec::new();
    let mut start = 0;
    while start < text.len() {
        let end = piece_end(text, start);
        for &new in
            (Piece { arena, offset: start }).table(DeTable::parse(&text[start..end]).ok()?.into_inner())
        {
            // A real file has few kinds of section, which keeps this search short.
            if kinds.len() > 64 {
                return None;
            }
            match kinds.iter_mut().find(|parts| parts[0].key == new.key) {
                Some(parts) if continues(text, &parts[0], &new) => parts.push(new),
                Some(_) => return None,
                None => kinds.push(vec![new]),
            }
        }
        start = end;
    }
    let root = arena.alloc_slice_fill_iter(kinds.iter().map(|parts| joined(arena, parts)));
    let is_distinct = |kind: &Entry| surely_differ(kind.item.value.entries().iter().map(|entry| entry.key));
    root.iter().all(is_distinct).then_some(root)
}

/// Before a `[[kind]]` or a `[kind.name]`. A cut inside a string or a list leaves the piece invalid.
fn piece_end(text: &str, start: usize) -> usize {
    let from = text.floor_char_boundary(start + PIECE_BYTES);
    let mut headers = text[from..].match_indices("\n[").map(|(at, _)| from + at + 1);
    let starts_entry = |&at: &usize| {
        let header = text[at..].split([']', '\n']).next().unwrap_or_default();
        header.matches('.').count() == usize::from(!header.starts_with("[["))
    };
    headers.find(starts_entry).unwrap_or(text.len())
}

/// Whether `later` only adds entries to `first`.
fn continues(text: &str, first: &Entry, later: &Entry) -> bool {
    let both_between = |open: &str, close: &str| {
        let keys = [first.key_span, later.key_span].map(Span::from);
        keys.iter().all(|key| text[..key.start].ends_with(open) && text[key.end..].starts_with(close))
    };
    match (first.item.value, later.item.value) {
        (Value::Table(_), Value::Table(_)) => both_between("[", "."),
        (Value::Array(_), Value::Array(_)) => both_between("[[", "]]"),
        _ => false,
    }
}

fn joined<'a>(arena: &'a Bump, parts: &[Entry<'a>]) -> Entry<'a> {
    let (first, values) = (parts[0], parts.iter().map(|part| part.item.value));
    let value = match first.item.value {
        Value::Table(_) => Value::Table(concat(arena, values.map(|value| value.entries()))),
        Value::Array(_) => Value::Array(concat(arena, values.map(|value| value.items()))),
        single => single,
    };
    Entry { item: Item { value, ..first.item }, ..first }
}

fn concat<'a, T: Copy>(arena: &'a Bump, slices: impl Iterator<Item = &'a [T]> + Clone) -> &'a [T] {
    let mut all = bumpalo::collections::Vec::with_capacity_in(slices.clone().map(<[T]>::len).sum(), arena);
    slices.for_each(|slice| all.extend_from_slice_copy(slice));
    all.into_bump_slice()
}

/// Copies what the parser made of the text from `offset` on.
#[derive(Clone, Copy)]
struct Piece<'a> {
    arena: &'a Bump,
    offset: usize,
}

impl<'a> Piece<'a> {
    fn table(self, parsed: DeTable<'a>) -> &'a [Entry<'a>] {
        let entry = |(key, item)| Entry {
            key_span: self.span(&key),
            key: self.text(key.into_inner()),
            item: self.item(item),
        };
        let entries = self.arena.alloc_slice_fill_iter(parsed.into_iter().map(entry));
        entries.sort_unstable_by_key(|entry| entry.key_span.0);
        entries
    }

    fn item(self, parsed: Spanned<DeValue<'a>>) -> Item<'a> {
        let span = self.span(&parsed);
        let value = match parsed.into_inner() {
            DeValue::String(text) => Value::String(self.text(text)),
            DeValue::Integer(number) => {
                Value::Integer(i64::from_str_radix(number.as_str(), number.radix()).ok())
            }
            DeValue::Boolean(flag) => Value::Boolean(flag),
            DeValue::Float(_) => Value::Float,
            DeValue::Datetime(_) => Value::Datetime,
            DeValue::Array(items) => {
                Value::Array(self.arena.alloc_slice_fill_iter(items.into_iter().map(|item| self.item(item))))
            }
            DeValue::Table(entries) => Value::Table(self.table(entries)),
        };
        Item { span, value }
    }

    fn text(self, text: Cow<'a, str>) -> &'a str {
        match text {
            Cow::Borrowed(text) => text,
            Cow::Owned(unescaped) => self.arena.alloc_str(&unescaped),
        }
    }

    fn span<T>(self, parsed: &Spanned<T>) -> ShortSpan {
        ShortSpan((self.offset + parsed.span().start) as u32, (self.offset + parsed.span().end) as u32)
    }
}
