//! The scripts that one namespace has loaded. Those used longest ago make room for others.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::translation::{Digest, Script};

/// One namespace's scripts, by the SHA1 of the client's own text.
pub struct ScriptCache {
    /// Each with the time of its last use.
    scripts: HashMap<Digest, (Arc<Script>, u64)>,
    clock: u64,
    bytes: usize,
    limit: usize,
    /// What all namespaces together may still take.
    room: Arc<AtomicUsize>,
}

impl ScriptCache {
    pub fn new(limit: usize, room: Arc<AtomicUsize>) -> Self {
        Self {
            scripts: HashMap::new(),
            clock: 0,
            bytes: 0,
            limit,
            room,
        }
    }

    pub fn get(&mut self, digest: &Digest) -> Option<Arc<Script>> {
        let (script, last_use) = self.scripts.get_mut(digest)?;
        self.clock += 1;
        *last_use = self.clock;
        Some(script.clone())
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
            let oldest = self
                .scripts
                .iter()
                .min_by_key(|(_, (_, last_use))| last_use);
            match oldest.map(|(digest, _)| *digest) {
                Some(digest) => self.remove(&digest),
                None => return false,
            }
        }
        (self.bytes, self.clock) = (self.bytes + size, self.clock + 1);
        self.scripts.insert(script.digest, (script, self.clock));
        true
    }

    fn remove(&mut self, digest: &Digest) {
        let size = self
            .scripts
            .remove(digest)
            .map_or(0, |(script, _)| script.footprint());
        self.bytes -= size;
        self.room.fetch_add(size, Relaxed);
    }

    pub fn clear(&mut self) {
        self.scripts = HashMap::new();
        self.room
            .fetch_add(std::mem::take(&mut self.bytes), Relaxed);
    }
}

impl Drop for ScriptCache {
    fn drop(&mut self) {
        self.clear();
    }
}
