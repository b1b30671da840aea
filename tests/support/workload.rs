//! Small applications on real client libraries. Each checks its own results.

use super::{Exit, node, python, run};

#[derive(Clone, Copy, Debug)]
pub enum Workload {
    /// A BullMQ queue and its worker, on keys under `t:bull:mail:`.
    Queue,
    /// A redis-py cache. It reads `t:catalog:item:*`, which it never writes, and fills
    /// `t:cache:page:*` under a `Lock` on `t:lock:page:*`.
    Cache,
}

impl Workload {
    /// Runs against `redis://USER:PASSWORD@HOST:PORT`. Another seed gives other ids.
    pub fn run(self, url: &str, seed: u64) -> Exit {
        let mut program = match self {
            Workload::Queue => node("tests/programs/queue.cjs"),
            Workload::Cache => python("tests/programs/cache.py"),
        };
        run(program.arg(url).arg(seed.to_string()))
    }
}
