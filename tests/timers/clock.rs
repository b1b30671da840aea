//! A proxy whose clocks stand still until the test moves them, by libfaketime. How long anything
//! really takes is then of no account.

use std::cell::Cell;
use std::fs;
use std::ops::{Deref, RangeInclusive};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::Duration;

use jiff::Timestamp;

use crate::support::*;

/// libfaketime reads the time as a float, which holds this exactly. Off the grid of milliseconds,
/// even a wait of zero would last until the clock moves.
const TICK: Duration = Duration::from_millis(125);
const SECOND: Duration = Duration::from_secs(1);

/// Dereferences to its proxy.
pub struct Timed {
    proxy: Proxy,
    clock: Clock,
    /// The process ids of the servers that it talks to.
    servers: Vec<u32>,
}

struct Clock {
    file: PathBuf,
    now: Cell<Timestamp>,
}

impl Clock {
    fn advance(&self, by: Duration) {
        self.now.set(self.now.get() + by);
        let (draft, time) = (self.file.with_extension("new"), self.now.get());
        fs::write(&draft, time.strftime("%F %T%.3f\n").to_string()).unwrap();
        fs::rename(draft, &self.file).unwrap();
    }
}

impl Timed {
    pub fn start(builder: ProxyBuilder, servers: &[&Server]) -> Timed {
        let start = Timestamp::from_second(Timestamp::now().as_second());
        let mut clock = Clock {
            file: builder.path("clock"),
            now: Cell::new(start.unwrap()),
        };
        clock.advance(Duration::ZERO);
        let libraries = ["libfaketime.so", "libnss_wrapper.so"].map(tool);
        let libraries = std::env::join_paths(libraries).unwrap();
        let builder = builder
            .env("LD_PRELOAD", libraries.to_str().unwrap())
            .env("FAKETIME_TIMESTAMP_FILE", clock.file.to_str().unwrap())
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "0")
            .env("NO_FAKE_STAT", "1")
            .env("TZ", "UTC");
        // A start may have to wait for a timer.
        let has_started = AtomicBool::new(false);
        let proxy = scope(|scope| {
            let _stop = StopOnDrop(&has_started);
            let (clock, has_started) = (&mut clock, &has_started);
            scope.spawn(move || {
                while !has_started.load(Relaxed) {
                    sleep(TICK * 2);
                    clock.advance(TICK * u32::from(!has_started.load(Relaxed)));
                }
            });
            builder.start()
        });
        // The library leaves these behind when it is killed.
        for name in ["faketime_shm", "sem.faketime_sem"] {
            let _ = fs::remove_file(format!("/dev/shm/{name}_{}", proxy.pid()));
        }
        Timed {
            proxy,
            clock,
            servers: servers.iter().map(|one| one.process.pid()).collect(),
        }
    }

    /// Lets the seconds pass one by one.
    pub fn pass(&self, seconds: u64) {
        (0..seconds).for_each(|_| self.leap(1));
    }

    /// Lets them pass at once, and waits until all that was due is done.
    pub fn leap(&self, seconds: u64) {
        self.step(Duration::from_secs(seconds));
    }

    fn step(&self, time: Duration) {
        self.wait_for_rest();
        // A stop ends each thread's wait for events, after which it looks at the clock.
        self.signal(Signal::STOP);
        eventually("the proxy has stopped", || {
            threads(self.pid()).iter().all(|(state, _)| *state == 'T')
        });
        self.clock.advance(time);
        self.signal(Signal::CONT);
        self.wait_for_rest();
    }

    /// Lets time pass until `has_happened`, and asserts how many seconds that took.
    #[track_caller]
    pub fn takes(&self, seconds: RangeInclusive<u64>, mut has_happened: impl FnMut() -> bool) {
        self.wait_for_rest();
        // Each of several waits in a row takes a whole step.
        let step = if *seconds.end() < 15 { TICK } else { SECOND };
        let mut passed = Duration::ZERO;
        while passed.as_secs() < *seconds.end() {
            if has_happened() {
                return assert!(passed.as_secs() >= *seconds.start(), "after {passed:?}");
            }
            self.step(step);
            passed += step;
        }
        eventually(&format!("it happens, after {seconds:?} s"), has_happened);
    }

    /// A question that is under way when the clock moves would time out. A thread that only waits
    /// for a core counts as running, so this holds on a busy machine too.
    fn wait_for_rest(&self) {
        let rests = |all: &[(char, u64)]| all.iter().all(|(state, _)| "ST".contains(*state));
        let servers = || Vec::from_iter(self.servers.iter().flat_map(|&pid| threads(pid)));
        eventually("the proxy and its servers are at rest", || {
            let before = servers();
            rests(&before) && (0..3).all(|_| rests(&threads(self.pid()))) && servers() == before
        });
    }
}

impl Deref for Timed {
    type Target = Proxy;

    fn deref(&self) -> &Proxy {
        &self.proxy
    }
}

/// Each thread's state, and how often it has gone to sleep.
fn threads(pid: u32) -> Vec<(char, u64)> {
    let read = |task: std::io::Result<fs::DirEntry>| {
        let status = fs::read_to_string(task.ok()?.path().join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let state = field("State:")?.trim().chars().next()?;
        let sleeps = field("voluntary_ctxt_switches:")?.trim().parse().ok()?;
        Some((state, sleeps))
    };
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    tasks.filter_map(read).collect()
}
