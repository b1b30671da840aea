//! A bounded set of scripts. Those used longest ago make room for others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::translation::{Digest, Script, digest_in};

/// Scripts, by the SHA1 of the client's own text.
pub struct ScriptCache {
    /// Each with the time of its last use.
    scripts: HashMap<Digest, (Arc<Script>, u64)>,
    by_last_use: BTreeMap<u64, Digest>,
    /// For the scripts that the upstream knows by another SHA1.
    by_real_digest: HashMap<Digest, Digest>,
    clock: u64,
    bytes: usize,
    limit: usize,
    /// What all caches of its kind together may still take.
    room: Arc<AtomicUsize>,
}

impl ScriptCache {
    pub fn new(limit: usize, room: Arc<AtomicUsize>) -> Self {
        Self {
            scripts: HashMap::new(),
            by_last_use: BTreeMap::new(),
            by_real_digest: HashMap::new(),
            clock: 0,
            bytes: 0,
            limit,
            room,
        }
    }

    pub fn get(&mut self, digest: &Digest) -> Option<Arc<Script>> {
        let (script, last_use) = self.scripts.get_mut(digest)?;
        self.clock += 1;
        self.by_last_use
            .remove(&std::mem::replace(last_use, self.clock));
        self.by_last_use.insert(self.clock, *digest);
        Some(script.clone())
    }

    pub fn get_by_real_digest(&mut self, real: &Digest) -> Option<Arc<Script>> {
        let digest = *self.by_real_digest.get(real)?;
        self.get(&digest)
    }

    /// False if there is no room for it.
    pub fn insert(&mut self, script: Arc<Script>) -> bool {
        let size = script.footprint();
        self.remove(&script.digest);
        if size > self.limit.min(self.bytes + self.room.load(Relaxed)) {
            return false;
        }
        let take = |room: usize| room.checked_sub(size);
        while self.bytes + size > self.limit
            || self.room.fetch_update(Relaxed, Relaxed, take).is_err()
        {
            match self.by_last_use.values().next().copied() {
                Some(oldest) => self.remove(&oldest),
                None => return false,
            }
        }
        (self.bytes, self.clock) = (self.bytes + size, self.clock + 1);
        self.by_last_use.insert(self.clock, script.digest);
        (self.by_real_digest).extend(other_digest(&script).map(|real| (real, script.digest)));
        self.scripts.insert(script.digest, (script, self.clock));
        true
    }

    fn remove(&mut self, digest: &Digest) {
        let Some((script, last_use)) = self.scripts.remove(digest) else {
            return;
        };
        self.by_last_use.remove(&last_use);
        other_digest(&script).and_then(|real| self.by_real_digest.remove(&real));
        self.bytes -= script.footprint();
        self.room.fetch_add(script.footprint(), Relaxed);
    }

    pub fn clear(&mut self) {
        (self.scripts, self.by_last_use, self.by_real_digest) = Default::default();
        self.room
            .fetch_add(std::mem::take(&mut self.bytes), Relaxed);
    }
}

fn other_digest(script: &Script) -> Option<Digest> {
    digest_in(script.real_digest.as_bytes()).filter(|real| *real != script.digest)
}

impl Drop for ScriptCache {
    fn drop(&mut self) {
        self.clear();
    }
}
