//! Waits for the policy file to change and come to rest.
//!
//! It polls, because file events miss a swapped symlink further up the path and do not cross
//! network file systems.

use std::path::PathBuf;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::StoreError;
use crate::net::FileStamp;

const POLL: Duration = Duration::from_millis(100);
/// As long a rest as applying a change within a second leaves room for. A file that is half
/// written can be valid, and lack its `deny` lines.
const REST: Duration = Duration::from_millis(500);

/// Notices when a file has changed and come to rest.
pub(super) struct FileWatch {
    path: PathBuf,
    /// Of the last version that came to rest.
    settled: Option<FileStamp>,
}

impl FileWatch {
    /// Must be made before the file is first read, or a change could fall in between.
    pub fn new(path: PathBuf) -> Self {
        let settled = FileStamp::of(&path);
        Self { path, settled }
    }

    pub async fn changed(&mut self) {
        while self.poll().await == self.settled {}
    }

    pub async fn rested(&mut self) {
        self.settled = self.stamp().await;
        let mut last_change = Instant::now();
        let mut complain_at = Some(last_change + REST);
        while last_change.elapsed() < REST {
            let stamp = self.poll().await;
            if stamp != self.settled {
                (self.settled, last_change) = (stamp, Instant::now());
            }
            if complain_at.take_if(|time| *time < last_change).is_some() {
                let problem = StoreError::StillChanging(self.path.clone());
                tracing::error!("{problem}; the policy stays as it was");
            }
        }
    }

    pub async fn is_still_at_rest(&self) -> bool {
        self.stamp().await == self.settled
    }

    async fn poll(&self) -> Option<FileStamp> {
        sleep(POLL).await;
        self.stamp().await
    }

    async fn stamp(&self) -> Option<FileStamp> {
        let path = self.path.clone();
        spawn_blocking(move || FileStamp::of(&path)).await.ok()?
    }
}
