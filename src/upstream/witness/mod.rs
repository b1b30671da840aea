//! Learns what the scripts of `learn` users call, from the upstream's `MONITOR`.
//!
//! So a script runs as it was sent, be it known only by its SHA1, and cannot lie about itself.
//! `MONITOR` costs the server time for all its clients, so it is on only while such scripts run,
//! and only within an allowance of bytes.

mod lines;
mod runs;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Notify, broadcast, oneshot, watch};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{sleep, timeout};

pub(super) use self::runs::label;

use self::lines::{Line, LineReader};
use self::runs::Runs;
use crate::acl::{Learner, Phase, Policy, Suggestion};
use crate::client::Gateway;
use crate::net::Stream;
use crate::resp::write_command;
use crate::upstream::Upstream;
use crate::upstream::discovery::topology::Node;

/// The bytes of `MONITOR` that may be read each second, and saved up.
const ALLOWANCE: i64 = 1 << 20;
const MOST_SAVED: i64 = 16 * ALLOWANCE;
/// The longest that a script waits for `MONITOR`, and a suggestion for its lines.
const PATIENCE: Duration = Duration::from_secs(2);
/// Between attempts at a server that failed.
const RETRY: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(250);

/// Dropped by each monitor once it has read all that its server had run by then.
type Receipt = Arc<oneshot::Sender<()>>;

/// How others call on the task that watches.
pub(super) struct Witness {
    wanted: Notify,
    /// Changes whenever an attempt to watch has ended, well or not.
    attempts: watch::Sender<()>,
    receipts: broadcast::Sender<Receipt>,
}

impl Default for Witness {
    fn default() -> Self {
        Self {
            wanted: Notify::new(),
            attempts: watch::Sender::new(()),
            receipts: broadcast::Sender::new(64),
        }
    }
}

/// The bytes that may still be read, and when they were counted.
struct Allowance(Mutex<(i64, Instant)>);

impl Allowance {
    /// Returns what is left, which may be a debt.
    fn spend(&self, bytes: usize) -> i64 {
        let (left, counted) = &mut *self.0.lock();
        let passed = std::mem::replace(counted, Instant::now()).elapsed();
        let earned = (passed.as_secs_f64() * ALLOWANCE as f64) as i64;
        *left = (*left + earned).min(MOST_SAVED) - bytes as i64;
        *left
    }
}

/// A connection on which a server shows what it runs.
struct Monitor {
    stream: Stream,
    lines: LineReader,
    asked: broadcast::Receiver<Receipt>,
}

impl Upstream {
    /// Returns when the scripts that are sent from now on will be watched, or cannot be.
    pub async fn attend_scripts(&self, gateway: &Gateway) {
        let mut attempts = self.witness.attempts.subscribe();
        if gateway.learner.watch.phase() != Phase::On {
            self.witness.wanted.notify_one();
            let _ = timeout(PATIENCE, attempts.changed()).await;
        }
    }

    /// Covers the scripts that have been answered by now. `None` if nothing is recorded.
    pub async fn suggest(
        &self,
        user: Vec<u8>,
        learner: &Arc<Learner>,
        policy: Arc<Policy>,
    ) -> Option<Suggestion> {
        self.witness.catch_up().await;
        let learner = learner.clone();
        spawn_blocking(move || learner.suggest(&user, &policy))
            .await
            .ok()?
    }

    /// Runs for as long as it is awaited.
    pub async fn witness_scripts(&self, gateway: &Gateway) {
        let (watch, wanted) = (&gateway.learner.watch, &self.witness.wanted);
        let allowance = Allowance(Mutex::new((MOST_SAVED, Instant::now())));
        loop {
            wanted.notified().await;
            while watch.is_still_wanted(Instant::now()) {
                let pause = self.watch_primaries(gateway, &allowance).await;
                if !pause.is_zero() {
                    watch.set_phase(Phase::Paused);
                    let _ = timeout(pause, wanted.notified()).await;
                }
            }
        }
    }

    /// Returns how long to leave the servers alone afterwards.
    async fn watch_primaries(&self, gateway: &Gateway, allowance: &Allowance) -> Duration {
        let watch = &gateway.learner.watch;
        let primaries = self.topology.borrow().primaries.clone();
        let attempt = |node| timeout(PATIENCE / 2, self.monitor(node));
        let (mut monitors, mut fault) = (Vec::new(), None);
        for outcome in join_all(primaries.iter().map(attempt)).await {
            match outcome.unwrap_or_else(|_| Err("the upstream does not answer MONITOR".into())) {
                Ok(monitor) => monitors.push(monitor),
                Err(cause) => fault = Some(cause),
            }
        }
        if let Some(cause) = fault.as_ref().filter(|_| watch.fault().is_none()) {
            tracing::warn!("cannot learn what scripts call: {cause}");
        }
        let is_partial = fault.is_some();
        watch.set_fault(fault);
        watch.set_phase(if monitors.is_empty() {
            Phase::Paused
        } else {
            Phase::On
        });
        // Whoever has called so far is served by this attempt.
        self.witness.wanted.notified().now_or_never();
        self.witness.attempts.send_replace(());
        if monitors.is_empty() {
            return RETRY;
        }

        // A script that was waited for gets its chance, even if the allowance is spent.
        let least = allowance.spend(0).min(0) - ALLOWANCE / 4;
        let follow = |monitor: Monitor| monitor.follow(gateway, (allowance, least)).boxed();
        let mut reading = select_all(monitors.into_iter().map(follow));
        tokio::select! {
            _ = &mut reading => {
                watch.set_phase(Phase::Paused);
                let debt = -allowance.spend(0);
                return match debt > 0 {
                    true => Duration::from_secs_f64(1.0 + debt as f64 / ALLOWANCE as f64),
                    false => TICK,
                };
            }
            () = self.primaries_change(&primaries) => {}
            () = sleep(RETRY), if is_partial => {}
            () = async {
                while watch.is_still_wanted(Instant::now()) {
                    sleep(TICK).await;
                }
            } => {}
        }
        watch.set_phase(Phase::Off);
        tokio::select! {
            _ = reading => {}
            () = self.witness.catch_up() => {}
        }
        Duration::ZERO
    }

    async fn primaries_change(&self, known: &[Node]) {
        let changed = Notify::new();
        // A Cluster's slots may move among the same nodes. A lone server's name may lead elsewhere.
        let check = || {
            if !self.is_cluster() || self.topology.borrow().primaries != known {
                changed.notify_one();
            }
        };
        tokio::select! {
            () = self.report_topology_changes(check) => {}
            () = changed.notified() => {}
        }
    }

    async fn monitor(&self, node: &Node) -> Result<Monitor, String> {
        let control = self.control_dialer.connect(node).await;
        let mut monitor = Monitor {
            stream: control.map_err(|error| error.to_string())?.into_stream(),
            lines: LineReader::default(),
            asked: self.witness.receipts.subscribe(),
        };
        monitor
            .send(b"MONITOR")
            .await
            .map_err(|error| error.to_string())?;
        // Byte by byte, so that nothing behind the reply is taken.
        loop {
            let byte = monitor
                .stream
                .read_u8()
                .await
                .map_err(|error| error.to_string())?;
            match monitor.lines.next(&mut &[byte][..]) {
                Some(Line::Error(error)) => {
                    return Err(format!("the upstream refuses MONITOR: {error}"));
                }
                Some(_) => return Ok(monitor),
                None => {}
            }
        }
    }
}

impl Witness {
    /// Returns when every line has been read that the servers have written by now.
    async fn catch_up(&self) {
        let (receipt, all_dropped) = oneshot::channel();
        drop(self.receipts.send(Arc::new(receipt)));
        let _ = timeout(PATIENCE, all_dropped).await;
    }
}

impl Monitor {
    async fn send(&mut self, command: &[u8]) -> std::io::Result<()> {
        let mut bytes = Vec::new();
        write_command(&mut bytes, &[command]);
        self.stream.write_all(&bytes).await?;
        self.stream.flush().await
    }

    /// Returns when the connection is lost, or the allowance has sunk below `least`.
    async fn follow(
        mut self,
        gateway: &Gateway,
        (allowance, least): (&Allowance, i64),
    ) -> Option<()> {
        let (mut runs, mut receipts) = (Runs::default(), VecDeque::new());
        let mut buffer = vec![0; 32 << 10];
        loop {
            let length = tokio::select! {
                read = self.stream.read(&mut buffer) => read.ok().filter(|length| *length > 0)?,
                Ok(receipt) = self.asked.recv() => {
                    receipts.push_back(receipt);
                    self.send(b"PING").await.ok()?;
                    continue;
                }
            };
            let (mut input, policy) = (&buffer[..length], gateway.services.policy.load());
            while let Some(line) = self.lines.next(&mut input) {
                if matches!(line, Line::Status | Line::Error(_)) {
                    receipts.pop_front();
                } else if let Some((ticket, run)) = runs.take(line, policy.catalog()) {
                    let run = (&run.calls[..], run.is_whole);
                    (gateway.learner).record_run(ticket, run, policy.catalog(), SystemTime::now());
                }
            }
            // The server has paid for all of a run by the time that its first line arrives.
            let grace = if runs.is_running() { MOST_SAVED } else { 0 };
            (allowance.spend(length) + grace >= least).then_some(())?;
            yield_now().await;
        }
    }
}
