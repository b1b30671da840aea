//! Reads the files of passwords, certificates and keys, and again when they change.
//!
//! The files are small, so each look reads them whole and compares. That sees a swapped symlink
//! and two writes within one tick of the clock, and outlasts a read that failed by chance.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::NetError;

const POLL: Duration = Duration::from_millis(500);
/// A file system that hangs must not hold up a connection, or the other files.
const LONGEST_LOOK: Duration = Duration::from_secs(1);
/// Sixty times a system's whole bundle of authorities.
const MAX_SIZE: u64 = 16 << 20;

/// A file, and the flag that names it.
#[derive(Clone, Debug)]
pub struct NamedFile {
    pub flag: &'static str,
    pub path: PathBuf,
}

impl NamedFile {
    pub fn unusable(&self, cause: impl Display) -> NetError {
        NetError::File {
            file: self.clone(),
            cause: cause.to_string(),
        }
    }

    fn read(&self) -> Result<Arc<[u8]>, String> {
        let mut bytes = Vec::new();
        File::open(&self.path)
            .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
            .map_err(|error| error.to_string())?;
        match bytes.len() as u64 > MAX_SIZE {
            true => Err(format!("it is larger than {} MiB", MAX_SIZE >> 20)),
            false => Ok(bytes.into()),
        }
    }

    /// Opening a pipe would wait for a writer.
    fn read_if_regular(&self) -> Result<Arc<[u8]>, String> {
        match self.is_regular().map_err(|error| error.to_string())? {
            true => self.read(),
            false => Err("it is no longer a regular file".into()),
        }
    }

    fn is_regular(&self) -> io::Result<bool> {
        Ok(self.path.metadata()?.is_file())
    }
}

impl Display for NamedFile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.flag, self.path.display())
    }
}

/// What some files held at one look, or why they could not be read.
#[derive(Clone, PartialEq)]
pub struct Contents(Vec<Result<Arc<[u8]>, String>>, Arc<[PathBuf]>);

impl Contents {
    pub fn of(&self, file: &NamedFile) -> Result<&[u8], NetError> {
        let Self(contents, paths) = self;
        let index = paths.iter().position(|path| *path == file.path);
        match index.and_then(|index| contents.get(index)) {
            Some(content) => content.as_deref().map_err(|cause| file.unusable(cause)),
            None => Err(file.unusable("it was not read")),
        }
    }
}

/// How a value is made from files.
pub trait Recipe: Send + Sync + 'static {
    type Value: Send + Sync;
    /// What the log calls the value.
    const NAME: &'static str;
    /// What the log says when a change cannot be used.
    const KEPT: &'static str;

    fn files(&self) -> Vec<&NamedFile>;

    /// There is no `previous` value at the start.
    fn make(
        &self,
        contents: &Contents,
        previous: Option<&Self::Value>,
    ) -> Result<Self::Value, NetError>;

    /// What the log warns of when this value comes into use.
    fn caveat(_: &Self::Value) -> Option<&'static str> {
        None
    }
}

/// A value that is made again when one of its files has changed.
pub struct Followed<R: Recipe> {
    pub recipe: R,
    current: ArcSwap<R::Value>,
    version: AtomicU64,
    /// Each file once, and whether it can be read again, as a pipe cannot.
    files: Vec<(NamedFile, bool)>,
    history: Mutex<History>,
    counts: Arc<Counts>,
}

struct History {
    in_use: Contents,
    last_seen: Contents,
}

impl<R: Recipe> Followed<R> {
    pub fn current(&self) -> Arc<R::Value> {
        self.current.load_full()
    }

    /// Grows after each change.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub(super) fn advance_version(&self) {
        self.version.fetch_add(1, Release);
    }

    /// Looks at the files without waiting for the next poll.
    pub(super) async fn look_now(self: &Arc<Self>) {
        look(self.clone()).await;
    }
}

trait Look: Send + Sync {
    fn look(&self);
}

async fn look(followed: Arc<dyn Look>) {
    let _ = timeout(LONGEST_LOOK, spawn_blocking(move || followed.look())).await;
}

impl<R: Recipe> Look for Followed<R> {
    fn look(&self) {
        let Some(mut history) = self.history.try_lock_for(LONGEST_LOOK) else {
            return;
        };
        let mut now = history.last_seen.clone();
        let mut changed = Vec::new();
        for ((file, is_regular), content) in self.files.iter().zip(&mut now.0) {
            if *is_regular && std::mem::replace(content, file.read_if_regular()) != *content {
                changed.push(file.to_string());
            }
        }
        if changed.is_empty() {
            return;
        }
        let changed = changed.join(" and ");
        history.last_seen = now.clone();
        if now == history.in_use {
            return tracing::info!("{changed}: back to what is in use");
        }
        match self.recipe.make(&now, Some(&self.current())) {
            Ok(value) => {
                let caveat = R::caveat(&value);
                history.in_use = now;
                self.current.store(Arc::new(value));
                self.advance_version();
                self.counts.reloads.fetch_add(1, Relaxed);
                match caveat {
                    None => tracing::info!("reloaded {} from {changed}", R::NAME),
                    Some(caveat) => tracing::warn!("reloaded {} from {changed}: {caveat}", R::NAME),
                }
            }
            Err(error) => {
                self.counts.failures.fetch_add(1, Relaxed);
                tracing::error!("{error}; {}", R::KEPT);
            }
        }
    }
}

#[derive(Default)]
struct Counts {
    reloads: AtomicU64,
    failures: AtomicU64,
}

/// All the files that are followed.
#[derive(Clone, Default)]
pub struct Files {
    followed: Arc<Mutex<Vec<Arc<dyn Look>>>>,
    counts: Arc<Counts>,
}

impl Files {
    /// Makes the value now, and keeps it current while `poll` runs.
    pub fn follow<R: Recipe>(&self, recipe: R) -> Result<Arc<Followed<R>>, NetError> {
        let mut files: Vec<(NamedFile, bool)> = Vec::new();
        for file in recipe.files() {
            if files.iter().all(|(other, _)| other.path != file.path) {
                files.push((file.clone(), file.is_regular().unwrap_or(true)));
            }
        }
        let contents = Contents(
            files.iter().map(|(file, _)| file.read()).collect(),
            files.iter().map(|(file, _)| file.path.clone()).collect(),
        );
        let followed = Arc::new(Followed {
            current: ArcSwap::from_pointee(recipe.make(&contents, None)?),
            recipe,
            version: AtomicU64::new(0),
            files,
            history: Mutex::new(History {
                in_use: contents.clone(),
                last_seen: contents,
            }),
            counts: self.counts.clone(),
        });
        self.followed.lock().push(followed.clone());
        Ok(followed)
    }

    pub async fn poll(self) {
        loop {
            sleep(POLL).await;
            self.clone().look_now().await;
        }
    }

    pub async fn look_now(self) {
        let followed = self.followed.lock().clone();
        join_all(followed.into_iter().map(look)).await;
    }

    /// Changes that came into use.
    pub fn reloads(&self) -> u64 {
        self.counts.reloads.load(Relaxed)
    }

    /// Changes that could not be used.
    pub fn failures(&self) -> u64 {
        self.counts.failures.load(Relaxed)
    }
}
