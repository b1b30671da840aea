//! Shares what has been compiled. No use of it takes longer for its size.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;

/// How many unused entries are worth keeping for clients that reconnect.
const SPARE_ENTRIES: usize = 256;
/// How many entries are looked at for each that is added. At most a third are then unused.
const SWEPT: usize = 3;

/// Clients choose their names and so can make keys; what nobody holds is dropped bit by bit.
pub struct Cache<K, V> {
    hasher: RandomState,
    entries: Mutex<Entries<K, V>>,
}

struct Entries<K, V> {
    /// Keys can be long, and would be hashed again whenever the table grows.
    by_hash: HashMap<u64, (K, Arc<V>)>,
    /// In the order in which they are looked at.
    hashes: VecDeque<u64>,
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self {
            hasher: RandomState::default(),
            entries: Mutex::new(Entries {
                by_hash: HashMap::default(),
                hashes: VecDeque::new(),
            }),
        }
    }
}

impl<K: Eq + Hash, V> Cache<K, V> {
    /// A value that no longer `holds` is replaced.
    pub fn get(&self, key: K, holds: impl Fn(&V) -> bool, make: impl FnOnce(&K) -> V) -> Arc<V> {
        let hash = self.hasher.hash_one(&key);
        let find = |entries: &Entries<K, V>| {
            let (known, value) = entries.by_hash.get(&hash)?;
            (*known == key && holds(value)).then(|| value.clone())
        };
        if let Some(value) = find(&self.entries.lock()) {
            return value;
        }
        let value = Arc::new(make(&key));
        let mut entries = self.entries.lock();
        if let Some(quicker) = find(&entries) {
            return quicker;
        }
        if entries.by_hash.insert(hash, (key, value.clone())).is_none() {
            entries.hashes.push_back(hash);
            (0..SWEPT).for_each(|_| entries.sweep_one());
        }
        value
    }
}

impl<K, V> Entries<K, V> {
    fn sweep_one(&mut self) {
        if self.hashes.len() > SPARE_ENTRIES
            && let Some(hash) = self.hashes.pop_front()
        {
            match self.by_hash.get(&hash) {
                Some((_, value)) if Arc::strong_count(value) > 1 => self.hashes.push_back(hash),
                _ => _ = self.by_hash.remove(&hash),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_held_stays_and_the_rest_is_bounded() {
        let cache = Cache::default();
        let get = |key: usize| cache.get(key, |_| true, |key| *key);
        let held: Vec<_> = (0..1000).map(get).collect();
        for key in 1000..20_000 {
            get(key);
            assert!(cache.entries.lock().by_hash.len() <= 1500 + SPARE_ENTRIES);
        }
        assert!(held.iter().all(|value| Arc::ptr_eq(value, &get(**value))));
    }
}
