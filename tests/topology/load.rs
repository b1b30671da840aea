//! Self-checking load that runs while the topology changes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::support::*;

const DEPTH: usize = 8;

/// One client for each key appends rising numbers to that key's list, in pipelines.
pub struct Load {
    acknowledged: Vec<AtomicU64>,
    stop: AtomicBool,
}

pub struct Outcome {
    pub key: String,
    pub acknowledged: Vec<u64>,
    pub errors: Vec<String>,
}

impl Load {
    pub fn during(proxy: &Proxy, keys: &[String], change: impl FnOnce(&Load)) -> Vec<Outcome> {
        let load = Load {
            acknowledged: keys.iter().map(|_| AtomicU64::new(0)).collect(),
            stop: AtomicBool::new(false),
        };
        scope(|scope| {
            let load = &load;
            let clients = keys.iter().zip(&load.acknowledged);
            let clients: Vec<_> = clients
                .map(|(key, count)| scope.spawn(move || append(proxy, key, count, &load.stop)))
                .collect();
            let stop = StopOnDrop(&load.stop);
            load.wait_for_progress();
            change(load);
            load.wait_for_progress();
            drop(stop);
            clients
                .into_iter()
                .map(|client| client.join().unwrap())
                .collect()
        })
    }

    /// Waits until each client has had a write acknowledged that it sent after this call.
    pub fn wait_for_progress(&self) -> Duration {
        let start = Instant::now();
        let targets: Vec<_> = self
            .acknowledged
            .iter()
            .map(|n| n.load(Relaxed) + DEPTH as u64)
            .collect();
        for (count, target) in self.acknowledged.iter().zip(targets) {
            eventually("writes are acknowledged", || count.load(Relaxed) > target);
        }
        start.elapsed()
    }
}

fn append(proxy: &Proxy, key: &str, count: &AtomicU64, stop: &AtomicBool) -> Outcome {
    let mut client = proxy.client();
    let (mut acknowledged, mut errors) = (Vec::new(), Vec::new());
    let mut numbers = 0_u64..;
    while !stop.load(Relaxed) {
        let batch: Vec<_> = numbers.by_ref().take(DEPTH).collect();
        let requests = |n| [format!("RPUSH {key} {key}/{n}"), format!("LINDEX {key} -1")];
        client.send_all(batch.iter().flat_map(requests));
        for n in batch {
            let (length, last) = (client.read(), client.read());
            if length.is_error() || last.is_error() {
                errors.push(format!("{length}, {last}"));
            }
            if !length.is_error() {
                assert!(length.integer() > 0);
                acknowledged.push(n);
                count.fetch_add(1, Relaxed);
            }
            if !last.is_error() {
                // A failover may lose the write, but can't bring another client's or a later one.
                assert!(
                    number(key, &last) <= n,
                    "{key}: read {last} after writing {n}"
                );
            }
        }
        sleep(Duration::from_millis(2));
    }
    Outcome {
        key: key.to_owned(),
        acknowledged,
        errors,
    }
}

#[track_caller]
fn number(key: &str, element: &Reply) -> u64 {
    let text = element.text();
    assert_eq!(
        text.split_once('/').map(|(owner, _)| owner),
        Some(key),
        "{text}"
    );
    text[key.len() + 1..].parse().unwrap()
}

impl Outcome {
    /// The list as it is now. It asserts that no write is doubled or out of order.
    pub fn stored(&self, client: &mut Client) -> Vec<u64> {
        let list = client.call(format!("LRANGE {} 0 -1", self.key));
        let numbers: Vec<_> = list
            .items()
            .iter()
            .map(|item| number(&self.key, item))
            .collect();
        let disorder = numbers.windows(2).find(|pair| pair[0] >= pair[1]);
        assert_eq!(disorder, None, "in {}", self.key);
        numbers
    }

    /// Asserts that the last acknowledged write is stored, and that no error was a redirection.
    /// Earlier writes may be lost, as replication is asynchronous.
    pub fn survived_a_failover(&self, client: &mut Client) {
        assert!(
            self.stored(client)
                .contains(self.acknowledged.last().unwrap())
        );
        let redirects = |error: &&String| error.contains("-MOVED") || error.contains("-ASK");
        assert_eq!(self.errors.iter().find(redirects), None);
    }
}
