//! A table of the file, whose keys are all known.

use std::collections::BTreeMap;

use crate::document::{Entry, Value};
use crate::error::{Problem, Result, Span, did_you_mean};
use crate::field::{Field, check_name, within_limit};

/// A kind of table.
pub struct Schema {
    /// As the file writes it, such as `[port.NAME]`.
    pub title: &'static str,
    pub keys: &'static [&'static str],
}

/// Arrays of keys one after another, for a schema that several readers share.
macro_rules! joined {
    ($($keys:expr),+) => { $crate::section::join::<{ 0 $(+ $keys.len())+ }>(&[$(&$keys),+]) };
}
pub(crate) use joined;

pub const fn join<const N: usize>(parts: &[&[&'static str]]) -> [&'static str; N] {
    let (mut all, mut part, mut at) = ([""; N], 0, 0);
    while part < parts.len() {
        all.split_at_mut(at).1.split_at_mut(parts[part].len()).0.copy_from_slice(parts[part]);
        at += parts[part].len();
        part += 1;
    }
    all
}

#[derive(Clone, Copy)]
pub struct Section<'a> {
    pub span: Span,
    /// Stands for `NAME` in the schema's title.
    name: &'a str,
    schema: &'static Schema,
    table: &'a [Entry<'a>],
}

impl<'a> Section<'a> {
    pub fn new(table: &'a [Entry<'a>], span: Span, schema: &'static Schema) -> Result<Section<'a>> {
        Section { span, name: "", schema, table }.checked()
    }

    fn checked(self) -> Result<Section<'a>> {
        let Section { schema, table, .. } = self;
        let unknown = table.iter().map(Field::at_key).find(|field| !schema.keys.contains(&field.key));
        unknown.map_or(Ok(self), |field| Err(unknown_key(self, field)))
    }

    fn of(field: Field<'a>, schema: &'static Schema) -> Result<Section<'a>> {
        match field.value {
            Value::Table(table) => Section { span: field.span, name: field.key, schema, table }.checked(),
            _ => Err(field.wrong_type("a table", format!("write it as {}", schema.title))),
        }
    }

    /// With its own name, such as `[port.core]`.
    pub fn title(self) -> String {
        self.schema.title.replace("NAME", self.name)
    }

    pub fn get(self, key: &'static str) -> Option<Field<'a>> {
        debug_assert!(self.schema.keys.contains(&key), "`{key}` is missing from its schema");
        let entry = self.table.iter().find(|entry| entry.key == key)?;
        Some(Field::at_value(key, &entry.item))
    }

    /// Unlike the other methods, it takes a key that this kind of table cannot have.
    pub fn has(self, key: &str) -> bool {
        self.table.iter().any(|entry| entry.key == key)
    }

    /// Where `key` is set, or else where the section starts.
    pub fn place(self, key: &'static str) -> Span {
        self.get(key).map_or(self.span, |field| field.span)
    }

    pub fn read<T>(
        self,
        key: &'static str,
        reader: impl FnOnce(Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(reader).transpose()
    }

    /// False unless set.
    pub fn flag(self, key: &'static str) -> Result<bool> {
        Ok(self.read(key, Field::boolean)?.unwrap_or(false))
    }

    /// Empty unless set.
    pub fn list(self, key: &'static str, limit: usize) -> Result<Vec<Field<'a>>> {
        Ok(self.read(key, |field| field.list(limit))?.unwrap_or_default())
    }

    pub fn require(self, key: &'static str, example: &str) -> Result<Field<'a>> {
        self.get(key).ok_or_else(|| {
            let cause = format!("`{key}` is missing from {}", self.title());
            Problem::new(self.span, cause, format!("add it, for example: {key} = {example}"))
        })
    }

    /// Refuses keys that mean nothing to `what`, because of what stands at `reason`.
    pub fn forbid(self, keys: &[&'static str], what: &str, reason: Span, help: &str) -> Result<()> {
        match keys.iter().find_map(|key| self.get(key)) {
            Some(field) => {
                Err(field.problem(format!("`{}` does not apply to {what}", field.key), help).against(reason))
            }
            None => Ok(()),
        }
    }

    /// Whichever of `keys` is set, but never two.
    pub fn one_of(self, keys: &[&'static str]) -> Result<Option<Field<'a>>> {
        let mut given = keys.iter().filter_map(|key| self.get(key));
        match (given.next(), given.next()) {
            (Some(first), Some(second)) => {
                let cause = format!("`{}` and `{}` exclude each other", first.key, second.key);
                Err(second.problem(cause, "remove one of them").against(first.span))
            }
            (only, _) => Ok(only),
        }
    }

    /// `[key]`, which reads as empty when it is left out.
    pub fn child(self, key: &'static str, schema: &'static Schema) -> Result<Section<'a>> {
        self.get(key).map_or(Section::new(&[], self.span, schema), |field| Section::of(field, schema))
    }

    /// Every `[[key]]`.
    pub fn repeated(
        self,
        key: &'static str,
        schema: &'static Schema,
        limit: usize,
    ) -> Result<Vec<Section<'a>>> {
        self.read_repeated(key, schema, limit, Ok)
    }

    pub fn read_repeated<T>(
        self,
        key: &'static str,
        schema: &'static Schema,
        limit: usize,
        mut read: impl FnMut(Section<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(field) = self.get(key) else { return Ok(Vec::new()) };
        if !matches!(field.value, Value::Array(_)) {
            let help = format!("start each entry with {}, in double brackets and with no name", schema.title);
            return Err(field.wrong_type("a list of entries", help));
        }
        let entries = field.items(limit)?;
        let mut all = Vec::with_capacity(entries.len());
        for entry in entries {
            all.push(read(Section::of(entry, schema)?)?);
        }
        Ok(all)
    }

    /// Every `[key.NAME]`, in the file's order.
    pub fn named(
        self,
        key: &'static str,
        schema: &'static Schema,
        limit: usize,
    ) -> Result<Vec<(&'a str, Section<'a>)>> {
        let entries = self.named_entries(key, schema, limit)?.iter();
        entries.map(|entry| Ok((entry.key, self.named_section(key, schema, entry)?))).collect()
    }

    /// Reads every `[key.NAME]`, in the file's order.
    pub fn read_named<T>(
        self,
        key: &'static str,
        schema: &'static Schema,
        limit: usize,
        mut read: impl FnMut(&'a str, Section<'a>) -> Result<T>,
    ) -> Result<BTreeMap<String, T>> {
        let entries = self.named_entries(key, schema, limit)?;
        // What is read is large, so each goes straight to its place, and the map finds nothing left to sort.
        let mut order: Vec<(&str, usize)> = entries.iter().map(|entry| entry.key).zip(0..).collect();
        order.sort();
        let (mut places, mut sorted) = (vec![0; order.len()], Vec::with_capacity(order.len()));
        for (name, index) in order {
            places[index] = sorted.len();
            sorted.push((name.to_owned(), None));
        }
        for (entry, place) in entries.iter().zip(places) {
            sorted[place].1 = Some(read(entry.key, self.named_section(key, schema, entry)?)?);
        }
        Ok(sorted.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }

    fn named_entries(self, key: &'static str, schema: &Schema, limit: usize) -> Result<&'a [Entry<'a>]> {
        let Some(field) = self.get(key) else { return Ok(&[]) };
        let Value::Table(entries) = field.value else {
            return Err(field.wrong_type("named sections", naming_help(key, schema)));
        };
        within_limit(entries.iter().map(Field::at_key), limit, format_args!("{key}s"))?;
        Ok(entries)
    }

    fn named_section(
        self,
        key: &'static str,
        schema: &'static Schema,
        entry: &'a Entry,
    ) -> Result<Section<'a>> {
        let entry = Field::at_key(entry);
        if !entry.value.is_table() && schema.keys.contains(&entry.key) {
            return Err(Problem::new(
                self.place(key),
                format!("this {key} has no name"),
                naming_help(key, schema),
            ));
        }
        check_name(entry.key, entry.span)?;
        Section::of(entry, schema)
    }
}

fn naming_help(key: &str, schema: &Schema) -> String {
    format!("start each {key} with {}, in single brackets", schema.title)
}

fn unknown_key(section: Section, field: Field) -> Problem {
    let schema = section.schema;
    let help = did_you_mean(field.key, schema.keys.iter().copied()).unwrap_or_else(|| {
        let dotted = field.value.is_table() && schema.title.contains("NAME");
        let note = if dotted { "a name cannot hold a dot, and " } else { "" };
        format!("{note}the keys here are {}", schema.keys.join(", "))
    });
    field.problem(format!("unknown key `{}` in {}", field.key, section.title()), help)
}
