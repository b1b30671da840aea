//! Reads and writes the policy file.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::StoreError;
use crate::net::FileStamp;

const MAX_SYMLINKS: usize = 40;

/// The policy file, and what it held when it was last read.
#[derive(Clone)]
pub(super) struct PolicyFile {
    pub path: PathBuf,
    max_size: usize,
    /// What the file held when it was last loaded or saved.
    pub known: Arc<[u8]>,
}

impl PolicyFile {
    pub fn new(path: PathBuf, max_size: usize) -> Self {
        let known = Arc::default();
        Self {
            path,
            max_size,
            known,
        }
    }

    /// What diagnostics and rules call the file.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub async fn read(&self) -> Result<Arc<[u8]>, StoreError> {
        let file = self.clone();
        spawn_blocking(move || file.read_now().map(Arc::from)).await?
    }

    /// Refuses a file with nothing but comments, which is what a cut-off write leaves.
    pub fn require_content(&self, text: &[u8]) -> Result<(), StoreError> {
        // Without their NULs and marks, UTF-16 lines start as UTF-8 ones do.
        let counts = |byte: &&u8| byte.is_ascii_graphic();
        let is_rule = |line: &[u8]| line.iter().find(counts).is_some_and(|first| *first != b'#');
        if text.split(|byte| b"\r\n".contains(byte)).any(is_rule) {
            return Ok(());
        }
        Err(StoreError::Empty(self.path.clone()))
    }

    /// Replaces the file in one step that outlasts a crash, unless someone has edited it.
    pub async fn write(&mut self, text: Arc<[u8]>) -> Result<(), StoreError> {
        let (file, new) = (self.clone(), text.clone());
        spawn_blocking(move || file.write_now(&new)).await??;
        self.known = text;
        Ok(())
    }

    fn read_now(&self) -> Result<Vec<u8>, StoreError> {
        let before = FileStamp::of(&self.path);
        let mut text = Vec::new();
        let limit = (self.max_size as u64).saturating_add(1);
        let read = File::open(&self.path).and_then(|file| file.take(limit).read_to_end(&mut text));
        let path = self.path.clone();
        match read {
            Err(cause) => Err(StoreError::Read { path, cause }),
            Ok(size) if size > self.max_size => Err(StoreError::TooLarge {
                what: self.name(),
                limit: self.max_size,
            }),
            Ok(_) if FileStamp::of(&path) != before => Err(StoreError::StillChanging(path)),
            Ok(_) => Ok(text),
        }
    }

    fn write_now(&self, text: &[u8]) -> Result<(), StoreError> {
        let failed = |cause| {
            let path = self.path.clone();
            StoreError::Write { path, cause }
        };
        let target = follow_symlinks(&self.path).map_err(failed)?;
        let folder = target.parent().unwrap_or(&target);
        let draft = draft(folder, &target, text).map_err(failed)?;
        // Looked at last, to leave an editor the least time to slip in before the rename.
        match self.read_now() {
            Ok(found) if *found == *self.known => {}
            Err(StoreError::Read { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {}
            Err(error @ StoreError::Read { .. }) => return Err(error),
            _ => return Err(StoreError::UnloadedEdits(self.path.clone())),
        }
        draft.persist(&target).map_err(|e| failed(e.error))?;
        let synced = File::open(folder).and_then(|folder| folder.sync_all());
        synced.map_err(failed)
    }
}

/// A finished file that can take the target's place. Only its owner can read a new one.
fn draft(folder: &Path, target: &Path, text: &[u8]) -> io::Result<tempfile::NamedTempFile> {
    let mut draft = tempfile::NamedTempFile::with_prefix_in(".respgate-", folder)?;
    draft.write_all(text)?;
    let file = draft.as_file();
    if let Ok(old) = fs::metadata(target) {
        // Only root may give a file away, but any member of a group may keep that.
        let _ = fchown(file, Some(old.uid()), None);
        let _ = fchown(file, None, Some(old.gid()));
        file.set_permissions(old.permissions())?;
    }
    file.sync_all()?;
    Ok(draft)
}

/// Unlike `canonicalize`, it also finds a target that does not exist.
fn follow_symlinks(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = fs::read_link(&path) else {
            return Ok(path);
        };
        path.pop();
        path.push(target);
    }
    Err(io::Error::other("too many levels of symbolic links"))
}
