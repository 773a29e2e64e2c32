//! Values that may appear only once in the file.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::hash::{BuildHasher, Hash};

use hashbrown::{DefaultHashBuilder, HashMap, HashSet};

use crate::error::{Problem, Result, Span};

/// Knows where each value appeared.
pub struct Unique<K>(HashMap<K, Span>);

impl<K> Default for Unique<K> {
    fn default() -> Self {
        Unique(HashMap::new())
    }
}

impl<K: Hash + Eq> Unique<K> {
    pub fn claim(&mut self, key: K, span: Span, what: impl Display, help: &str) -> Result<()> {
        match self.0.insert(key, span) {
            Some(first) => Err(Problem::new(span, format!("{what} is used twice"), help).against(first)),
            None => Ok(()),
        }
    }

    pub fn place(&self, key: &K) -> Option<Span> {
        self.0.get(key).copied()
    }
}

/// Checks the values of which a file may have so many that a map of them would miss the cache for each.
///
/// A first reading only lists their digests. If any of those repeats, a second checks the values that have it.
#[derive(Default)]
pub struct Ledger {
    hasher: DefaultHashBuilder,
    digests: RefCell<Vec<u64>>,
    suspects: HashSet<u64>,
    kinds: Cell<u32>,
}

impl Ledger {
    /// Returns what `read` would if each claim were checked at once.
    pub fn check<T>(read: impl Fn(&Ledger) -> Result<T>) -> Result<T> {
        let first = Ledger::default();
        let outcome = read(&first);
        let suspects = repeated(first.digests.into_inner());
        if suspects.is_empty() {
            return outcome;
        }
        drop(outcome);
        read(&Ledger { hasher: first.hasher, suspects, ..Ledger::default() })
    }

    /// For one more kind of value.
    pub fn bulk<K>(&self) -> Bulk<'_, K> {
        Bulk { ledger: self, kind: self.kinds.replace(self.kinds.get() + 1), suspected: Unique::default() }
    }
}

/// A [`Unique`] that a [`Ledger`] keeps.
pub struct Bulk<'l, K> {
    ledger: &'l Ledger,
    kind: u32,
    suspected: Unique<K>,
}

impl<K: Hash + Eq> Bulk<'_, K> {
    pub fn claim(&mut self, key: K, span: Span, what: impl Display, help: &str) -> Result<()> {
        let digest = self.ledger.hasher.hash_one((self.kind, &key));
        if self.ledger.suspects.contains(&digest) {
            return self.suspected.claim(key, span, what, help);
        }
        self.ledger.digests.borrow_mut().push(digest);
        Ok(())
    }
}

/// True if the values all differ, but for the rare chance that two share a digest.
pub fn surely_differ(values: impl Iterator<Item = impl Hash>) -> bool {
    let hasher = DefaultHashBuilder::default();
    repeated(values.map(|value| hasher.hash_one(value)).collect()).is_empty()
}

fn repeated(mut digests: Vec<u64>) -> HashSet<u64> {
    digests.sort_unstable();
    digests.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All have one digest.
    #[derive(PartialEq, Eq)]
    struct Colliding(usize);

    impl Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }

    /// Claims a value on each line. Returns how many readings that took, or the mistake.
    fn read<K: Hash + Eq>(values: &[usize], key: fn(usize) -> K) -> std::result::Result<u32, String> {
        let readings = Cell::new(0);
        let outcome = Ledger::check(|ledger| {
            readings.set(readings.get() + 1);
            let mut kinds = [ledger.bulk(), ledger.bulk()];
            for (line, &value) in values.iter().enumerate() {
                let span = (2 * line..2 * line + 1).into();
                if value == 0 {
                    return Err(Problem::new(span, "zero", ""));
                }
                kinds.iter_mut().try_for_each(|kind| kind.claim(key(value), span, value, ""))?;
            }
            Ok(readings.get())
        });
        let shown = outcome.map_err(|problem| problem.render("", &"x\n".repeat(values.len())).to_string());
        shown.map_err(|text| text.lines().next().unwrap().to_owned())
    }

    #[test]
    fn distinct_values_are_read_once_even_if_another_kind_has_them() {
        assert_eq!(read(&[3, 1, 2], |value| value), Ok(1));
    }

    #[test]
    fn the_first_mistake_in_the_file_is_the_one_reported() {
        let mistake = |values| read(values, |value| value).unwrap_err();
        assert_eq!(mistake(&[1, 2, 2, 1, 0]), "2 is used twice (lines 2 and 3)");
        assert_eq!(mistake(&[1, 0, 1]), "zero (line 2)");
    }

    #[test]
    fn values_that_only_share_a_digest_pass() {
        assert_eq!(read(&[1, 2, 3], Colliding), Ok(2));
        assert_eq!(read(&[1, 2, 3, 2], Colliding).unwrap_err(), "2 is used twice (lines 2 and 4)");
    }
}
