//! The texts of the scripts that a client may name, for a Cluster node that lacks one.
//!
//! Outside a namespace, what `SCRIPT LOAD` has loaded is everyone's, since it has gone to every
//! node. What `EVAL` has run has gone to one, and only its own user takes it to others.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

use super::cache::ScriptCache;
use super::translation::{Digest, Script};
use super::turnover::Turnover;
use crate::resp::Frame;

/// How `EVAL` fails before the server has compiled the script, and so without keeping it.
const REFUSALS: [&str; 9] = [
    "ERR Error compiling script",
    "ERR unknown command",
    "ERR Number of keys",
    "ERR Invalid script shebang",
    "ERR Unknown lua shebang",
    "ERR Unexpected ",
    "ERR Could not find scripting engine",
    "CROSSSLOT",
    "EXECABORT",
];

/// Whether a server that gives this reply to `EVAL` knows the script from then on.
pub fn server_has_kept(reply: Frame<'_>) -> bool {
    let is_refusal = |error: &[u8]| REFUSALS.iter().any(|one| error.starts_with(one.as_bytes()));
    !reply.error().is_some_and(is_refusal)
}

/// What the users outside namespaces share.
pub struct CommonScripts {
    loaded: Mutex<ScriptCache>,
    /// Of the namespaces' scripts too.
    turnover: Turnover,
    limit: usize,
    /// What all users' own scripts may still take.
    room: Arc<AtomicUsize>,
}

impl CommonScripts {
    /// One cache takes at most `limit`. The loaded scripts get half of `room`, and the rest half.
    pub fn new(limit: usize, room: usize) -> Self {
        let half = || Arc::new(AtomicUsize::new(room / 2));
        Self {
            loaded: Mutex::new(ScriptCache::new(limit, half())),
            turnover: Turnover::new(),
            // No user takes all the room.
            limit: limit.min(room / 8),
            room: half(),
        }
    }

    pub fn flush(&self) {
        self.loaded.lock().clear();
        self.turnover.end_era();
    }
}

/// The scripts that one user has run.
pub struct UserScripts {
    common: Arc<CommonScripts>,
    evaluated: Mutex<ScriptCache>,
}

impl UserScripts {
    pub fn new(common: Arc<CommonScripts>) -> Self {
        let evaluated = Mutex::new(ScriptCache::new(common.limit, common.room.clone()));
        Self { common, evaluated }
    }

    pub fn flush(&self) {
        self.evaluated.lock().clear();
    }

    /// `namespace` is the cache of the user's, if it has one.
    #[inline]
    pub fn shelf<'a>(&'a self, namespace: Option<&'a Mutex<ScriptCache>>) -> Shelf<'a> {
        Shelf {
            user: self,
            namespace,
        }
    }
}

/// The scripts that one client may name.
#[derive(Clone, Copy)]
pub struct Shelf<'a> {
    user: &'a UserScripts,
    namespace: Option<&'a Mutex<ScriptCache>>,
}

impl Shelf<'_> {
    /// By the SHA1 that the upstream knows it by.
    pub fn find(self, digest: &Digest) -> Option<Arc<Script>> {
        if let Some(cache) = self.namespace {
            return cache.lock().get_by_real_digest(digest);
        }
        let own = self.user.evaluated.lock().get(digest);
        own.or_else(|| self.user.common.loaded.lock().get(digest))
    }

    /// Another number means that a node may have forgotten scripts.
    pub fn era(self) -> u64 {
        self.user.common.turnover.era()
    }

    /// For each script that a node is about to run, since it may push out another.
    pub fn note_use(self, digest: &Digest) {
        self.user.common.turnover.note_use(digest);
    }

    pub fn keep_evaluated(self, digest: Digest, text: &[u8]) {
        self.keep(&self.user.evaluated, digest, text);
    }

    pub fn keep_loaded(self, digest: Digest, text: &[u8]) {
        self.keep(&self.user.common.loaded, digest, text);
    }

    /// A namespace keeps its scripts as it translates them.
    fn keep(self, cache: &Mutex<ScriptCache>, digest: Digest, text: &[u8]) {
        if self.namespace.is_none() {
            let mut cache = cache.lock();
            if cache.get(&digest).is_none() {
                cache.insert(Arc::new(Script::as_it_is(digest, text)));
            }
        }
    }
}
