//! Two sorted tables side by side, so that comparing them takes one pass and no search.

use std::borrow::Borrow;
use std::iter::Peekable;

/// Entries in the order of their keys.
pub(crate) struct Walk<I: Iterator>(Peekable<I>);

impl<K, V, I: Iterator<Item = (K, V)>> Walk<I> {
    pub fn new(entries: impl IntoIterator<IntoIter = I>) -> Self {
        Walk(entries.into_iter().peekable())
    }

    /// Each key asked for must be greater than the last.
    pub fn seek<Q: Ord>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        loop {
            let order = self.0.peek()?.0.borrow().cmp(key);
            let (_, value) = self.0.next_if(|_| order.is_le())?;
            if order.is_eq() {
                return Some(value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_finds_what_a_search_would() {
        let subset = |bits: u32| (0..6u32).filter(move |key| bits >> key & 1 == 1);
        for (held, asked) in (0..64).flat_map(|held| (0..64).map(move |asked| (held, asked))) {
            let map: BTreeMap<u32, u32> = subset(held).zip(10..).collect();
            let mut walk = Walk::new(&map);
            subset(asked).for_each(|key| assert_eq!(walk.seek(&key), map.get(&key)));
        }
    }
}
