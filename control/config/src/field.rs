//! One value of the file, and readers for the plain types.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::document::{Entry, Item, Value};
use crate::error::{Problem, Result, Span, did_you_mean};
use crate::keyword::Keyword;
use crate::{limits, syntax};

#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub key: &'a str,
    pub span: Span,
    pub value: &'a Value<'a>,
}

impl<'a> Field<'a> {
    /// For problems with the key itself, which it points at.
    pub fn at_key(entry: &'a Entry<'a>) -> Field<'a> {
        Field { key: entry.key, span: entry.key_span.into(), value: &entry.item.value }
    }

    pub fn at_value(key: &'a str, item: &'a Item<'a>) -> Field<'a> {
        Field { key, span: item.span.into(), value: &item.value }
    }

    pub fn problem(self, cause: impl Into<String>, help: impl Into<String>) -> Problem {
        Problem::new(self.span, cause, help)
    }

    pub fn wrong_type(self, wanted: &str, help: impl Into<String>) -> Problem {
        let found = match self.value {
            Value::String(_) => "text",
            Value::Integer(_) => "a number",
            Value::Float => "a decimal fraction",
            Value::Boolean(_) => "true or false",
            Value::Datetime => "a date or time",
            Value::Array(_) => "a list",
            Value::Table(_) => "a table",
        };
        self.problem(format!("`{}` takes {wanted}, not {found}", self.key), help)
    }

    /// Without the spaces around it.
    pub fn text(self) -> Result<&'a str> {
        let Value::String(text) = self.value else {
            return Err(self.wrong_type("text", "write one value, in double quotes"));
        };
        let text = text.trim();
        if text.as_bytes().iter().all(u8::is_ascii_graphic) {
            return Ok(text);
        }
        let unusual = |c: &char| !c.is_ascii_graphic();
        text.chars().filter(unusual).find_map(|c| syntax::odd_character(c, self.span)).map_or(Ok(text), Err)
    }

    /// Whether the value is this keyword, in any case.
    pub fn is(self, word: &str) -> bool {
        match self.value {
            Value::String(text) => text.trim().eq_ignore_ascii_case(word),
            Value::Boolean(value) => value.to_string() == word,
            _ => false,
        }
    }

    pub fn boolean(self) -> Result<bool> {
        if !self.is("true") && !self.is("false") {
            return Err(
                self.wrong_type("true or false", format!("write {0} = true or {0} = false", self.key))
            );
        }
        Ok(self.is("true"))
    }

    pub fn keyword<T: Keyword>(self) -> Result<T> {
        if let Some((_, value)) = T::WORDS.iter().find(|(word, _)| self.is(word)) {
            return Ok(*value);
        }
        let words: Vec<&str> = T::WORDS.iter().map(|(word, _)| *word).collect();
        let choices = format!("the choices are \"{}\"", words.join("\", \""));
        if !self.value.is_str() {
            return Err(self.wrong_type("a keyword", choices));
        }
        let text = self.text()?;
        let help = did_you_mean(text, words).map_or(choices.clone(), |guess| format!("{guess} ({choices})"));
        Err(self.problem(format!("`{}` cannot be \"{text}\"", self.key), help))
    }

    /// A whole number, with or without quotes.
    pub fn number<T>(self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let help = || format!("write a whole number from {} to {}", range.start(), range.end());
        let number = match self.value {
            Value::Integer(number) => *number,
            Value::String(_) => {
                let text = self.text()?;
                without_0x(text).map_or_else(|| text.parse(), |hex| i64::from_str_radix(hex, 16)).ok()
            }
            _ => return Err(self.wrong_type("a whole number", help())),
        };
        match number.map(T::try_from) {
            Some(Ok(number)) if range.contains(&number) => Ok(number),
            None if self.value.is_str() => Err(self.wrong_type("a whole number", help())),
            _ => Err(self.problem(format!("`{}` is out of range", self.key), help())),
        }
    }

    /// Hex digits, with or without `0x`. They may be secret, so no error repeats them.
    pub fn hex(self) -> Result<Vec<u8>> {
        if !self.value.is_str() {
            return Err(self.wrong_type("hex digits in quotes", "put the digits in double quotes"));
        }
        let text = self.text()?;
        let (pairs, odd) = without_0x(text).unwrap_or(text).as_bytes().as_chunks::<2>();
        let digit = |digit: u8| char::from(digit).to_digit(16);
        let bytes: Option<Vec<u8>> =
            pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect();
        match bytes {
            Some(bytes) if odd.is_empty() && bytes.is_empty() == text.is_empty() => Ok(bytes),
            _ => Err(self.problem(
                format!("`{}` is not whole bytes of hex", self.key),
                "write two digits (0-9, a-f) for each byte, with nothing between them",
            )),
        }
    }

    pub fn list(self, limit: usize) -> Result<Vec<Field<'a>>> {
        Ok(self.items(limit)?.collect())
    }

    pub fn items(self, limit: usize) -> Result<impl ExactSizeIterator<Item = Field<'a>>> {
        let Value::Array(items) = self.value else {
            return Err(self.wrong_type("a list", format!("use square brackets: {} = [...]", self.key)));
        };
        let items = items.iter().map(move |item| Field::at_value(self.key, item));
        within_limit(items.clone(), limit, format_args!("`{}` entries", self.key))?;
        Ok(items)
    }

    /// The object that this value names.
    pub fn reference<'m, T>(self, kind: &str, known: &'m BTreeMap<String, T>) -> Result<(&'a str, &'m T)> {
        let name = self.text()?;
        Ok((name, self.look_up(name, kind, known)?))
    }

    /// The object called `name`, which is part of this value.
    pub fn look_up<'m, T>(self, name: &str, kind: &str, known: &'m BTreeMap<String, T>) -> Result<&'m T> {
        known.get(name).ok_or_else(|| {
            let help = did_you_mean(name, known.keys().map(String::as_str))
                .unwrap_or_else(|| format!("name a {kind} that has a [{kind}.NAME] section, or add one"));
            self.problem(format!("there is no {kind} named `{name}`"), help)
        })
    }
}

fn without_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub fn within_limit<'a>(
    items: impl IntoIterator<Item = Field<'a>, IntoIter: ExactSizeIterator>,
    limit: usize,
    what: impl Display,
) -> Result<()> {
    let mut items = items.into_iter();
    let count = items.len();
    items.nth(limit).map_or(Ok(()), |extra| within(count, limit, what, extra.span))
}

pub fn within(count: usize, limit: usize, what: impl Display, place: Span) -> Result<()> {
    if count <= limit {
        return Ok(());
    }
    let cause = format!("too many {what}: {count}, where the limit is {limit}");
    Err(Problem::new(place, cause, format!("keep at most {limit}")))
}

/// Names go on command lines and into circuits and dotted keys, so they are kept plain.
pub fn check_name(name: &str, span: Span) -> Result<()> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
    if plain && !name.starts_with('-') && (1..=limits::NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    let help = format!(
        "use 1 to {} ASCII letters, digits, `-` and `_`, with no dot and no `-` in front",
        limits::NAME_BYTES
    );
    let odd = name.chars().find_map(|c| syntax::odd_character(c, span));
    Err(odd.unwrap_or_else(|| Problem::new(span, format!("`{name}` cannot be a name"), help)))
}
