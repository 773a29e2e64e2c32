//! A table of FECs and their labels, which a wildcard can search by label.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug)]
pub(crate) struct Bindings<K, V> {
    by_key: BTreeMap<K, (u32, V)>,
    /// `None` sorts first, and is only ever the start of a range.
    by_label: BTreeSet<(u32, Option<K>)>,
}

impl<K, V> Default for Bindings<K, V> {
    fn default() -> Self {
        Bindings { by_key: BTreeMap::new(), by_label: BTreeSet::new() }
    }
}

impl<K: Copy + Ord, V> Bindings<K, V> {
    pub fn all(&self) -> &BTreeMap<K, (u32, V)> {
        &self.by_key
    }

    pub fn label(&self, key: K) -> Option<u32> {
        self.by_key.get(&key).map(|&(label, _)| label)
    }

    pub fn value_mut(&mut self, key: K) -> Option<&mut V> {
        self.by_key.get_mut(&key).map(|(_, value)| value)
    }

    pub fn insert(&mut self, key: K, label: u32, value: V) {
        if let Some((old, _)) = self.by_key.insert(key, (label, value)) {
            self.by_label.remove(&(old, Some(key)));
        }
        self.by_label.insert((label, Some(key)));
    }

    pub fn remove(&mut self, key: K) -> Option<(u32, V)> {
        let (label, value) = self.by_key.remove(&key)?;
        self.by_label.remove(&(label, Some(key)));
        Some((label, value))
    }

    /// The keys that a wildcard means: those of the label, or all.
    pub fn matching(&self, label: Option<u32>) -> Vec<K> {
        match label {
            Some(label) => {
                self.by_label.range((label, None)..(label + 1, None)).filter_map(|entry| entry.1).collect()
            }
            None => self.by_key.keys().copied().collect(),
        }
    }
}
