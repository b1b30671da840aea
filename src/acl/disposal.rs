//! Frees large values on a thread of its own, since whoever lets go of a policy last may be a
//! worker.

use std::sync::LazyLock;
use std::sync::mpsc::{SyncSender, sync_channel};

/// Beyond this, the thread is not keeping up, and callers free what is theirs.
const MOST_WAITING: usize = 1024;

static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
    let (queue, waiting) = sync_channel(MOST_WAITING);
    let thread = std::thread::Builder::new().name("disposal".into());
    // Without the thread every send fails, and drops its value.
    let _ = thread.spawn(move || waiting.into_iter().for_each(drop));
    queue
});

pub fn discard(value: impl Send + 'static) {
    let _ = QUEUE.try_send(Box::new(value));
}
