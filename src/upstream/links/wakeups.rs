//! Tells a worker which of its sockets and futures have something to do.
//!
//! A worker is one task that owns all its connections. That needs no locks or channels between
//! them, and lets it gather every client's requests before it writes to the upstream.

use std::sync::Arc;
use std::task::{Wake, Waker};

use parking_lot::Mutex;

/// Something of a worker's that can become ready.
#[derive(Clone, Copy)]
pub enum Source {
    Client(u32),
    /// A connection that is not a client yet.
    Arrival(u32),
    Link(u32),
}

#[derive(Default)]
struct State {
    ready: Vec<Source>,
    worker: Option<Waker>,
}

/// A worker's list of what is ready.
#[derive(Clone, Default)]
pub struct Wakeups(Arc<Mutex<State>>);

impl Wakeups {
    pub fn waker(&self, source: Source) -> Waker {
        let wakeups = self.clone();
        Arc::new(SourceWaker { source, wakeups }).into()
    }

    /// Whether anything is ready. If not, `worker` is woken when something is.
    pub fn poll(&self, worker: &Waker) -> bool {
        let mut state = self.0.lock();
        if state.ready.is_empty() {
            state.worker = Some(worker.clone());
        }
        !state.ready.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().ready.is_empty()
    }

    /// Exchanges an empty list for the list of what is ready.
    pub fn take_into(&self, list: &mut Vec<Source>) {
        std::mem::swap(&mut self.0.lock().ready, list);
    }
}

struct SourceWaker {
    source: Source,
    wakeups: Wakeups,
}

impl Wake for SourceWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = self.wakeups.0.lock();
        state.ready.push(self.source);
        let worker = state.worker.take();
        drop(state);
        if let Some(worker) = worker {
            worker.wake();
        }
    }
}
