//! Longest-prefix matching, a byte at a time. A change writes at most the 256 slots of one node.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::rcu::{Pin, Reclaimer, Slot};

/// The readers' side.
pub(crate) struct Node<T> {
    /// The longest prefix that ends in this byte and covers the index.
    values: [Slot<T>; 256],
    children: [Slot<Node<T>>; 256],
}

impl<T> Node<T> {
    fn new() -> Arc<Self> {
        let (values, children) =
            (std::array::from_fn(|_| Slot::default()), std::array::from_fn(|_| Slot::default()));
        Arc::new(Node { values, children })
    }

    #[inline(always)]
    pub fn longest_match<'a>(&'a self, address: &[u8], pin: Pin<'a>) -> Option<&'a T> {
        let (mut node, mut best) = (self, None);
        for byte in address.iter().map(|byte| usize::from(*byte)) {
            best = node.values[byte].get(pin).or(best);
            let Some(child) = node.children[byte].get(pin) else { break };
            node = child;
        }
        best
    }
}

/// The writer's side of one node.
pub(crate) struct Trie<T> {
    pub node: Arc<Node<T>>,
    /// By first index and number of bits.
    prefixes: HashMap<(usize, u8), Arc<T>>,
    children: HashMap<u8, Trie<T>>,
}

impl<T: Send + Sync + 'static> Trie<T> {
    pub fn new() -> Self {
        Trie { node: Node::new(), prefixes: HashMap::new(), children: HashMap::new() }
    }

    pub fn set(&mut self, address: &[u8], bits: u8, value: Option<Arc<T>>, rcu: &mut Reclaimer) {
        let Some((&byte, rest)) = address.split_first() else { return };
        if bits <= 8 {
            return self.set_here(byte.into(), bits, value, rcu);
        }
        let slot = &self.node.children[usize::from(byte)];
        let child = self.children.entry(byte).or_insert_with(Trie::new);
        child.set(rest, bits - 8, value, rcu);
        if child.prefixes.is_empty() && child.children.is_empty() {
            self.children.remove(&byte);
            rcu.set(slot, None);
        } else if slot.get(rcu.pin()).is_none() {
            rcu.set(slot, Some(child.node.clone()));
        }
    }

    fn set_here(&mut self, byte: usize, bits: u8, value: Option<Arc<T>>, rcu: &mut Reclaimer) {
        let key = |index: usize, bits: u8| (index & (0xff00 >> bits), bits);
        match value {
            Some(value) => self.prefixes.insert(key(byte, bits), value),
            None => self.prefixes.remove(&key(byte, bits)),
        };
        for index in (key(byte, bits).0..).take(256 >> bits) {
            let best = (0..=8).rev().find_map(|bits| self.prefixes.get(&key(index, bits)));
            let slot = &self.node.values[index];
            if slot.get(rcu.pin()).map(std::ptr::from_ref) != best.map(Arc::as_ptr) {
                rcu.set(slot, best.cloned());
            }
        }
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn agrees_with_a_linear_search_while_prefixes_come_and_go() {
        let (mut rcu, _) = Reclaimer::new(0);
        let (mut trie, mut model) = (Trie::new(), BTreeMap::new());
        let mut random = StdRng::seed_from_u64(2);
        let mask = |bits: u8| (u64::MAX << (32 - bits)) as u32;
        // Few distinct bits, so that prefixes nest.
        let address = |random: &mut StdRng| random.random::<u32>() & 0x8181_0183;
        for value in 0..2000 {
            let bits = random.random_range(0..=32);
            let prefix = address(&mut random) & mask(bits);
            let value = random.random::<bool>().then_some(value);
            trie.set(&prefix.to_be_bytes(), bits, value.map(Arc::new), &mut rcu);
            model.insert((bits, prefix), value);
            for probe in [prefix, address(&mut random), random.random()] {
                let expected = (0..=32).rev().find_map(|bits| *model.get(&(bits, probe & mask(bits)))?);
                assert_eq!(trie.node.longest_match(&probe.to_be_bytes(), rcu.pin()).copied(), expected);
            }
        }
        for (bits, prefix) in model.into_keys() {
            trie.set(&prefix.to_be_bytes(), bits, None, &mut rcu);
        }
        assert!(trie.children.is_empty(), "emptied nodes are freed");
    }
}
