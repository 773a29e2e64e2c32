//! An open-addressed table of fixed size, whose entries never move.
//!
//! A removed entry leaves a tombstone only for as long as another entry's probe passes over its slot, so
//! the table needs no rebuilding however long it is churned.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::Full;
use crate::rcu::{Content, Holder, Pin, Reclaimer, Slot};
use crate::slots::Slots;

pub(crate) trait Keyed: Send + Sync + 'static {
    type Key: Copy;

    fn key(&self) -> Self::Key;
    fn has_key(&self, key: &Self::Key) -> bool;
    /// Need not be well mixed.
    fn digest(key: &Self::Key) -> u64;
}

/// Fibonacci hashing: runs of IDs, as people configure them, spread evenly.
#[inline(always)]
pub(crate) fn mix(digest: u64) -> u64 {
    digest.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

const NEIGHBORS: u64 = 8;
/// A probe leaves a taken line at once. Being odd, its step reaches every slot.
const STEP: usize = NEIGHBORS as usize + 1;

/// Maps are sized to be half full. The rest is for a reload's overlap, and for sessions on backup tunnels.
pub(crate) const fn room(slots: usize) -> usize {
    slots / 4 * 3
}

/// `SLOTS` is a power of two.
pub(crate) struct Map<T, const SLOTS: usize, H: Holder<Entry = T> = Arc<T>> {
    slots: Slots<T, SLOTS, H>,
}

/// What only the writer needs to know about one map.
#[derive(Default)]
pub(crate) struct Ledger {
    pub len: usize,
    /// For each slot, how many entries lie beyond it in their probe.
    passing: HashMap<usize, u32>,
}

impl<T: Keyed, const SLOTS: usize, H: Holder<Entry = T> + Send + 'static> Map<T, SLOTS, H> {
    pub fn new() -> Self {
        Map { slots: Slots::new() }
    }

    /// Where a search starts, and most often ends.
    #[inline(always)]
    pub fn home(&self, key: &T::Key) -> usize {
        // Keys that are neighbours, as configured IDs and VLANs are, share a cache line.
        let digest = T::digest(key);
        ((mix(digest / NEIGHBORS) >> (64 - SLOTS.ilog2())) ^ (digest % NEIGHBORS)) as usize % SLOTS
    }

    #[inline(always)]
    pub fn slots(&self) -> &[Slot<T, H>; SLOTS] {
        &self.slots
    }

    #[inline(always)]
    pub fn get<'a>(&'a self, key: &T::Key, pin: Pin<'a>) -> Option<&'a T> {
        self.get_from(self.slots[self.home(key)].get(pin), key, pin)
    }

    /// `at_home` is what the key's home slot held.
    #[inline(always)]
    pub fn get_from<'a>(&'a self, at_home: Option<&'a T>, key: &T::Key, pin: Pin<'a>) -> Option<&'a T> {
        match at_home {
            Some(entry) if entry.has_key(key) => Some(entry),
            _ => {
                std::hint::cold_path();
                self.find(key, pin).map(|(_, entry)| entry)
            }
        }
    }

    #[inline(always)]
    fn find<'a>(&'a self, key: &T::Key, pin: Pin<'a>) -> Option<(usize, &'a T)> {
        let home = self.home(key);
        let mut index = home;
        loop {
            match self.slots[index].content(pin) {
                Content::Entry(entry) if entry.has_key(key) => return Some((index, entry)),
                Content::Empty => return None,
                _ => index = (index + STEP) % SLOTS,
            }
            if index == home {
                return None;
            }
        }
    }

    /// The slots from a key's home up to `end`, which is left out.
    fn probe(&self, key: &T::Key, end: usize) -> impl Iterator<Item = usize> {
        (self.home(key)..).step_by(STEP).map(|index| index % SLOTS).take_while(move |index| *index != end)
    }

    pub fn insert(&self, entry: H, ledger: &mut Ledger, rcu: &mut Reclaimer) -> Result<(), Full> {
        let key = entry.entry().key();
        if let Some((index, _)) = self.find(&key, rcu.pin()) {
            rcu.set(self.slots.to_write(index), Some(entry));
            return Ok(());
        }
        let full = Full { limit: room(SLOTS) };
        if ledger.len == full.limit {
            return Err(full);
        }
        let is_free = |index: &usize| self.slots[*index].get(rcu.pin()).is_none();
        let index = self.probe(&key, SLOTS).find(is_free).ok_or(full)?;
        for passed in self.probe(&key, index) {
            *ledger.passing.entry(passed).or_default() += 1;
        }
        ledger.len += 1;
        rcu.set(self.slots.to_write(index), Some(entry));
        Ok(())
    }

    pub fn remove(&self, key: &T::Key, ledger: &mut Ledger, rcu: &mut Reclaimer) {
        let Some((index, _)) = self.find(key, rcu.pin()) else { return };
        ledger.len -= 1;
        if ledger.passing.contains_key(&index) {
            rcu.set_tombstone(&self.slots[index]);
        } else {
            rcu.set(&self.slots[index], None);
        }
        for passed in self.probe(key, index) {
            if crate::writer::release(&mut ledger.passing, &passed)
                && self.slots[passed].get(rcu.pin()).is_none()
            {
                rcu.set(&self.slots[passed], None);
            }
        }
    }

    pub fn make_resident(&self) {
        self.slots.make_resident();
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    struct Pair(u32, u32);

    impl Keyed for Pair {
        type Key = u32;

        fn key(&self) -> u32 {
            self.0
        }
        fn has_key(&self, key: &u32) -> bool {
            self.0 == *key
        }
        fn digest(key: &u32) -> u64 {
            // Collides often.
            (key / 4).into()
        }
    }

    #[test]
    fn churn_agrees_with_a_plain_map_and_leaves_no_tombstone() {
        let (mut rcu, _) = Reclaimer::new(0);
        let (map, mut ledger, mut model) = (Map::<Pair, 64>::new(), Ledger::default(), BTreeMap::new());
        let mut random = StdRng::seed_from_u64(1);
        for value in 0..20_000 {
            let key = random.random_range(0..64);
            if random.random_bool(0.7) {
                let fits = model.len() < 48 || model.contains_key(&key);
                assert_eq!(map.insert(Arc::new(Pair(key, value)), &mut ledger, &mut rcu).is_ok(), fits);
                model.extend(fits.then_some((key, value)));
            } else {
                map.remove(&key, &mut ledger, &mut rcu);
                model.remove(&key);
            }
            for key in 0..64 {
                assert_eq!(map.get(&key, rcu.pin()).map(|pair| &pair.1), model.get(&key));
            }
        }
        (0..64).for_each(|key| map.remove(&key, &mut ledger, &mut rcu));
        assert!(map.slots.iter().all(|slot| matches!(slot.content(rcu.pin()), Content::Empty)));
    }
}
