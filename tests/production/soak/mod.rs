//! Self-checking clients, while the upstream fails and moves, the policy and the password change,
//! and the proxy is replaced.
//!
//! This is the short form. `scripts/soak` raises `SOAK_REQUESTS` and `SOAK_CLIENTS`.

mod site;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::*;
use site::{FAULTS, Site};

/// The key `t:ruler` holds each number below this, in eight digits.
const RULER_LENGTH: usize = 10_000;

/// What the clients and the one who inflicts the faults tell each other.
#[derive(Default)]
struct Progress {
    answered: AtomicU64,
    stop: AtomicBool,
    /// Rises when a restart of the proxy begins, and again when it is over.
    era: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Debug)]
enum Fate {
    Unknown,
    Acknowledged,
    /// Denied, or never sent whole.
    Refused,
}

/// Every write adds one to a byte of its own, so the upstream shows how often it was applied.
struct Ledger {
    key: String,
    fates: Vec<Fate>,
}

impl Ledger {
    fn next_write(&mut self) -> (Vec<u8>, usize) {
        let index = self.fates.len();
        self.fates.push(Fate::Unknown);
        (
            encode(format!("BITFIELD {} INCRBY u8 #{index} 1", self.key)),
            index,
        )
    }

    fn audit(&self, server: &Server) {
        let stored = server.call(["GET", &self.key]);
        let counts = if stored.is_nil() { &[] } else { stored.bytes() };
        for (index, fate) in self.fates.iter().enumerate() {
            let count = counts.get(index).copied().unwrap_or(0);
            let is_right = match fate {
                Fate::Unknown => count <= 1,
                Fate::Acknowledged => count == 1,
                Fate::Refused => count == 0,
            };
            assert!(
                is_right,
                "{} #{index}: {fate:?}, applied {count} times",
                self.key
            );
        }
    }
}

enum Expectation {
    Exactly(String),
    Denied,
    Write {
        ledger: usize,
        index: usize,
    },
    Commit {
        index: usize,
    },
    /// The reply to `SET … GET` is the value before this one.
    Swap(String),
}

struct Worker {
    id: usize,
    random: Rng,
    /// Always allowed; allowed now and then.
    ledgers: [Ledger; 2],
    last_value: String,
    /// Values of writes with an unknown fate, which may land at any later time.
    stray_values: HashSet<String>,
    swaps: u64,
}

impl Worker {
    fn new(id: usize, seed: u64) -> Worker {
        let ledger = |prefix| Ledger {
            key: format!("{prefix}:ledger:{id}"),
            fates: Vec::new(),
        };
        Worker {
            id,
            random: Rng::with_seed(seed * 1000 + id as u64),
            ledgers: ["t", "flip"].map(ledger),
            last_value: "nil".into(),
            stray_values: HashSet::new(),
            swaps: 0,
        }
    }

    fn plan(&mut self) -> Vec<(Vec<u8>, Expectation)> {
        use Expectation::*;
        let mut steps = Vec::new();
        for _ in 0..self.random.usize(1..60) {
            match self.random.u16(..1000) {
                0 => steps.push((encode("BLPOP t:empty 0.001"), Exactly("nil".into()))),
                1..20 => {
                    let (request, index) = self.ledgers[0].next_write();
                    steps.push((encode("MULTI"), Exactly("OK".into())));
                    steps.push((request, Exactly("QUEUED".into())));
                    steps.push((encode("EXEC"), Commit { index }));
                }
                20..40 => steps.push((encode("SET private 1"), Denied)),
                choice @ 40..300 => {
                    let ledger = usize::from(choice < 80);
                    let (request, index) = self.ledgers[ledger].next_write();
                    steps.push((request, Write { ledger, index }));
                }
                300..400 => {
                    self.swaps += 1;
                    let value = format!("{}-{}", self.id, self.swaps);
                    self.stray_values.insert(value.clone());
                    steps.push((
                        encode(format!("SET t:{} {value} GET", self.id)),
                        Swap(value),
                    ));
                }
                _ => {
                    let n = self.random.usize(..RULER_LENGTH);
                    let request = format!("GETRANGE t:ruler {} {}", n * 8, n * 8 + 7);
                    steps.push((encode(request), Exactly(format!("{n:08}"))));
                }
            }
        }
        steps
    }

    /// Asserts that the reply is right, and says whether it is an answer rather than a fault.
    fn check(&mut self, expectation: Expectation, reply: Reply) -> bool {
        let is_denial = reply.is_error_with("NOPERM");
        match expectation {
            Expectation::Denied => reply.fails("NOPERM"),
            Expectation::Write { ledger: 1, index } if is_denial => {
                self.ledgers[1].fates[index] = Fate::Refused;
            }
            _ if reply.is_error() && !is_denial => return false,
            Expectation::Exactly(text) => reply.is(&text),
            Expectation::Write { ledger, index } => {
                reply.is("[1]");
                self.ledgers[ledger].fates[index] = Fate::Acknowledged;
            }
            Expectation::Commit { index } => {
                reply.is("[[1]]");
                self.ledgers[0].fates[index] = Fate::Acknowledged;
            }
            Expectation::Swap(value) => {
                self.stray_values.remove(&value);
                let before = reply.text();
                let is_known = before == self.last_value || self.stray_values.remove(&before);
                assert!(
                    is_known,
                    "{value} followed {before}, not {}",
                    self.last_value
                );
                self.last_value = value;
            }
        }
        true
    }

    fn work(&mut self, address: &str, progress: &Progress) {
        while !progress.stop.load(Relaxed) {
            let era = progress.era.load(Relaxed);
            let mut client = Client::connect(address);
            client.ok("AUTH app pw");
            if let Err(error) = self.converse(&mut client, progress) {
                let was_restarted = era % 2 == 1 || era != progress.era.load(Relaxed);
                assert!(was_restarted, "the proxy hung up: {error}");
            }
        }
    }

    /// Ends when it leaves in the middle of a request.
    fn converse(&mut self, client: &mut Client, progress: &Progress) -> std::io::Result<()> {
        while !progress.stop.load(Relaxed) {
            let (requests, expectations): (Vec<_>, Vec<_>) = self.plan().into_iter().unzip();
            client.try_write(&requests.concat())?;
            if self.random.u8(..100) == 0 {
                let (request, index) = self.ledgers[0].next_write();
                self.ledgers[0].fates[index] = Fate::Refused;
                return client.try_write(&request[..self.random.usize(1..request.len())]);
            }
            let mut answers = 0;
            for expectation in expectations {
                answers += usize::from(self.check(expectation, client.try_read()?));
            }
            progress.answered.fetch_add(answers as u64, Relaxed);
            if answers < requests.len() {
                sleep(Duration::from_millis(20));
            }
        }
        Ok(())
    }
}

#[test]
fn no_reply_is_wrong_and_no_write_is_lost_or_doubled() {
    let (seed, goal) = (setting("SEED", 1), setting("SOAK_REQUESTS", 100_000));
    let deadline = Instant::now() + Duration::from_secs(setting("SOAK_SECONDS", 120));
    let mut site = Site::start();
    let ruler: String = (0..RULER_LENGTH).map(|n| format!("{n:08}")).collect();
    site.server.client().ok(["SET", "t:ruler", &ruler]);

    let clients = setting("SOAK_CLIENTS", 8) as usize;
    let mut workers: Vec<_> = (0..clients).map(|id| Worker::new(id, seed)).collect();
    let (progress, address) = (Progress::default(), site.proxy.address().to_owned());
    let Progress {
        answered,
        stop,
        era,
    } = &progress;
    let rounds = (goal / 500_000).max(2);
    let stretch = goal / (rounds * FAULTS.len() as u64);
    let mut memory = Vec::new();
    scope(|scope| {
        let _stop = StopOnDrop(stop);
        for worker in &mut workers {
            scope.spawn(|| {
                let _stop = StopOnDrop(stop);
                worker.work(&address, &progress);
            });
        }
        let serves_again = || {
            let target = answered.load(Relaxed) + stretch;
            while answered.load(Relaxed) < target {
                assert!(!stop.load(Relaxed), "a client failed");
                assert!(
                    Instant::now() < deadline,
                    "out of time at {answered:?} requests"
                );
                sleep(Duration::from_millis(10));
            }
        };
        let restart = |site: &mut Site| {
            era.fetch_add(1, Relaxed);
            site.restart_proxy();
            era.fetch_add(1, Relaxed);
            serves_again();
        };
        serves_again();
        // Not in between, where it would hide a growth of memory.
        restart(&mut site);
        for round in 0..rounds as usize {
            for fault in FAULTS {
                site.inflict(fault, round);
                serves_again();
            }
            memory.push(site.proxy.memory() as usize / 1024);
        }
        restart(&mut site);
    });

    for ledger in workers.iter().flat_map(|worker| &worker.ledgers) {
        ledger.audit(&site.server);
    }
    site.server.client().is("EXISTS private", "0");
    println!(
        "{answered:?} requests of {clients} clients answered; {rounds} times each of {FAULTS:?}, and two restarts"
    );
    println!("resident KiB after each round: {memory:?}");
    let (first, last) = (memory[0], memory[memory.len() - 1]);
    assert!(last < first + first / 2, "memory grew");
}
