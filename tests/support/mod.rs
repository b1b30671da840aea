//! Real servers, a respgate process and a small client, for the integration tests.

// Each test crate uses its own part of this module.
#![allow(dead_code, unused_imports, unused_macros)]

mod certificates;
mod client;
mod cluster;
mod endpoint;
mod grammar;
mod port;
mod process;
mod proxy;
mod reply;
mod sentinel;
mod server;
mod tools;
mod workload;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub use certificates::{Authority, Identity};
pub use client::{Client, Words, encode};
pub use cluster::Cluster;
pub use endpoint::Endpoint;
pub use grammar::{Grammar, Vocabulary};
pub use port::Port;
pub use process::{Exit, Process, run};
pub use proxy::{OPEN, PASSWORD, Proxy, ProxyBuilder, TENANT, respgate, stack, stack_with};
pub use reply::Reply;
pub use rustix::process::Signal;
pub use sentinel::Sentinel;
pub use server::{Kind, Server};
pub use tools::{node, python, redis_cli, repository, tool};
pub use workload::Workload;

/// How long a test waits for something that must happen. Generous, for busy machines.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}

/// Polls until `holds` is true.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub const MEGABYTE: usize = 1 << 20;

/// Runs `task` on `count` threads, each with its index, and gives their results.
pub fn in_parallel<T: Send>(count: usize, task: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let task = &task;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || task(n))).collect();
        threads.into_iter().map(|t| t.join().unwrap()).collect()
    })
}

/// Tells other threads to stop, also when this one fails.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// A number from the environment, to replay a seed or to run a property test for longer.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// Makes a test of each function for each of the named arguments.
macro_rules! for_each {
    ($cases:tt: $($test:ident),+ $(,)?) => {
        $($crate::support::for_each!(@module $test $cases);)+
    };
    (@module $test:ident [$($case:ident = $value:expr),+]) => {
        mod $test {
            #[allow(unused_imports)]
            use $crate::support::*;
            $(#[test] fn $case() { super::$test($value) })+
        }
    };
}

/// Makes five tests of each `fn(Kind)`.
macro_rules! on_every_upstream {
    ($($test:ident),+ $(,)?) => {
        $crate::support::for_each!([
            valkey_9_1 = $crate::support::Kind::Valkey91,
            redis_8_2 = $crate::support::Kind::Redis82,
            redis_7_0 = $crate::support::Kind::Redis70,
            redis_6_2 = $crate::support::Kind::Redis62,
            redis_5_0 = $crate::support::Kind::Redis50
        ]: $($test),+);
    };
}

/// Makes two tests of each `fn(protocol: u8)`.
macro_rules! in_both_protocols {
    ($($test:ident),+ $(,)?) => {
        $crate::support::for_each!([resp2 = 2, resp3 = 3]: $($test),+);
    };
}

pub(crate) use {for_each, in_both_protocols, on_every_upstream};
