//! Writes audit records on a thread of their own, so that no request waits for the disk.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::audit::{Losses, QueuedLine, Trail};

/// How soon an idle writer notices that it should reopen or close.
const IDLE: Duration = Duration::from_millis(100);
const CLOSE_DEADLINE: Duration = Duration::from_secs(2);
const RECORDS_PER_WRITE: usize = 256;

/// The thread that writes the audit log.
pub struct AuditFile {
    orders: Arc<Orders>,
    /// Disconnects when the writer ends.
    finished: Mutex<Receiver<()>>,
}

#[derive(Default)]
struct Orders {
    reopen: AtomicBool,
    close: AtomicBool,
}

impl AuditFile {
    /// Appends to `path`; `-` is the standard output.
    pub fn open(path: &Path) -> io::Result<(Trail, Self)> {
        let (trail, lines) = Trail::new();
        let writer = Writer {
            file: open(path)?,
            path: path.to_owned(),
            losses: trail.losses.clone(),
            losses_reported: 0,
            mid_line: false,
            failing: false,
        };
        let orders = Arc::<Orders>::default();
        let (running, finished) = mpsc::channel();
        let given = orders.clone();
        thread::Builder::new().name("audit".into()).spawn(move || {
            writer.run(&lines, &given);
            drop(running);
        })?;
        let finished = Mutex::new(finished);
        Ok((trail, Self { orders, finished }))
    }

    /// Later records go to whatever file has the path now.
    pub fn reopen(&self) {
        self.orders.reopen.store(true, SeqCst);
    }

    /// Writes what is queued, unless the disk is too slow for that.
    pub fn close(self) {
        self.orders.close.store(true, SeqCst);
        if self.finished.lock().recv_timeout(CLOSE_DEADLINE) == Err(RecvTimeoutError::Timeout) {
            tracing::error!("audit records are lost: the last ones were not written in time");
        }
    }
}

struct Writer {
    file: File,
    path: PathBuf,
    losses: Arc<Losses>,
    losses_reported: u64,
    /// A failed write left part of a record, which the next must not be glued to.
    mid_line: bool,
    failing: bool,
}

impl Writer {
    fn run(mut self, lines: &Receiver<QueuedLine>, orders: &Orders) {
        loop {
            let closing = orders.close.load(SeqCst);
            let first = lines.recv_timeout(if closing { Duration::ZERO } else { IDLE });
            let rest = lines.try_iter().take(RECORDS_PER_WRITE);
            let ended = closing || matches!(first, Err(RecvTimeoutError::Disconnected));
            let mut batch = Vec::new();
            (first.into_iter().chain(rest)).for_each(|line| batch.extend(line.bytes()));
            if orders.reopen.swap(false, SeqCst) {
                self.reopen();
            }
            if !batch.is_empty() {
                self.write(&batch);
            } else if ended {
                return self.report_losses();
            } else if !self.failing {
                self.report_losses();
            }
        }
    }

    fn reopen(&mut self) {
        match open(&self.path) {
            Ok(file) => {
                self.mid_line &= file.metadata().is_ok_and(|file| file.len() > 0);
                self.file = file;
                tracing::info!("reopened the audit log");
            }
            Err(error) => tracing::error!(
                "cannot reopen {}: {error}; audit records still go to the old file",
                self.path.display()
            ),
        }
    }

    fn write(&mut self, mut batch: &[u8]) {
        let outcome = self.write_some(&mut batch);
        self.failing = outcome.is_err();
        if let Err(error) = outcome {
            let lost = memchr::memchr_iter(b'\n', batch).count() as u64;
            let cause = format!("cannot write {}: {error}", self.path.display());
            self.losses.add(lost, SystemTime::now(), cause);
        }
    }

    /// Leaves in `batch` what was not written.
    fn write_some(&mut self, batch: &mut &[u8]) -> io::Result<()> {
        if self.mid_line {
            self.file.write_all(b"\n")?;
            self.mid_line = false;
        }
        while !batch.is_empty() {
            match self.file.write(batch) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => {
                    self.mid_line = batch[count - 1] != b'\n';
                    *batch = &batch[count..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives the full count once a run of losses is over.
    fn report_losses(&mut self) {
        let total = self.losses.total();
        if std::mem::replace(&mut self.losses_reported, total) != total {
            tracing::warn!("{total} audit records have been lost since the start");
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    if path == "-" {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
}
