//! Puts a load on a proxy whose memory is capped, and watches its size.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::crowd::{Crowd, USER};
use super::loads::{Load, Upstream, from_a_tenant};
use crate::support::*;

const LIMIT: u64 = 16 << 20;
/// Beyond this growth an allocation fails, even one that is never touched.
const CAP: u64 = 8 * LIMIT;
/// The load is over when nothing has moved or run for this many looks.
const QUIET_LOOKS: usize = 15;
/// A whole load can fall in one turn, which takes a debug build on a busy machine most of a minute.
const LONGEST_LOAD: Duration = Duration::from_secs(180);

struct Rig {
    proxy: Proxy,
    servers: Vec<Server>,
    idle_size: u64,
    modest: Client,
    modest_requests: i64,
}

/// Asserts that the proxy keeps to its limit under `load`, and serves a modest client throughout.
pub fn bear(load: Load, workers: usize) {
    let mut rig = Rig::start(&load, workers);
    let mut crowd = Crowd::connect(&rig.proxy.path("socket"), &load);
    if load.upstream == Upstream::FrozenServer {
        rig.servers[0].freeze();
        rig.run_until_quiet(&mut crowd, |_| {});
        rig.servers[0].thaw();
    }
    rig.run_until_quiet(&mut crowd, Rig::serve_modest_client);
    rig.serve_modest_client();
    drop(crowd);
    rig.proxy
        .login("modest", PASSWORD)
        .is("GET count", &rig.modest_requests.to_string());
    rig.assert_within_limit();
}

/// Like `bear`, for a load that is more than one input: `act` makes it.
pub fn bear_while(workers: usize, act: impl FnOnce(&Proxy)) {
    let mut rig = Rig::start(&from_a_tenant(Vec::new()), workers);
    act(&rig.proxy);
    rig.serve_modest_client();
}

impl Rig {
    fn start(load: &Load, workers: usize) -> Self {
        let (url, servers) = if load.upstream == Upstream::Cluster {
            let cluster = Cluster::start(Kind::Redis70);
            (cluster.url(), cluster.nodes)
        } else {
            let server = Server::start(Kind::Redis70);
            (server.address(), vec![server])
        };
        for request in &load.data {
            servers[0].call(request).text();
        }
        let rules = load.rules.unwrap_or_default();
        let policy = format!(
            "user modest on >{PASSWORD} ~count +@all\nuser {USER} on >{PASSWORD} {rules}\n{}",
            load.policy
        );
        let builder = Proxy::to(&url).policy(policy);
        let socket = format!("unix:{}", builder.path("socket").display());
        let proxy = builder
            .flag("listen", socket)
            .flag("workers", workers.to_string())
            .flag("maxmemory-clients", LIMIT.to_string())
            .start();
        // HELLO waits until the proxy has loaded the upstream's commands.
        let modest = proxy.login("modest", PASSWORD).speaking(3);
        let mut modest = modest.waiting_up_to(LONGEST_LOAD);
        modest.is("GET count", "nil");
        cap_memory(&proxy);
        Self {
            idle_size: proxy.memory(),
            proxy,
            servers,
            modest,
            modest_requests: 0,
        }
    }

    fn run_until_quiet(&mut self, crowd: &mut Crowd, now_and_then: impl Fn(&mut Self)) {
        let deadline = Instant::now() + LONGEST_LOAD;
        let (mut quiet_looks, mut busy_looks) = (0, 0);
        while quiet_looks < QUIET_LOOKS {
            assert!(Instant::now() < deadline, "the load never ends");
            let has_moved = crowd.step();
            self.assert_within_limit();
            let mut processes = self.servers.iter().map(|server| &server.process);
            if has_moved || is_runnable(&self.proxy) || processes.any(is_runnable) {
                if busy_looks % 16 == 0 {
                    now_and_then(self);
                }
                (quiet_looks, busy_looks) = (0, busy_looks + 1);
            } else {
                quiet_looks += 1;
            }
            if !has_moved {
                sleep(Duration::from_millis(5));
            }
        }
    }

    fn serve_modest_client(&mut self) {
        self.modest_requests += 1;
        let reply = self.modest.try_call("INCR count");
        self.assert_within_limit();
        let reply = reply.expect("the modest client has no reply");
        assert_eq!(reply, Reply::Integer(self.modest_requests));
    }

    fn assert_within_limit(&self) {
        let peak = status_bytes(&self.proxy, "VmHWM:").expect("the proxy has died");
        let growth = peak.saturating_sub(self.idle_size);
        assert!(growth < 2 * LIMIT, "the proxy grew by {} MiB", growth >> 20);
    }
}

fn cap_memory(process: &Process) {
    let data = status_bytes(process, "VmData:").unwrap() + CAP;
    let pid = Pid::from_raw(process.pid() as i32);
    for (resource, bytes) in [(Resource::Data, data), (Resource::Core, 0)] {
        let limit = Rlimit {
            current: Some(bytes),
            maximum: Some(bytes),
        };
        prlimit(pid, resource, limit).unwrap();
    }
}

/// A process that has ended has no sizes.
fn status_bytes(process: &Process, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).ok()?;
    let mut words = status.split_whitespace().skip_while(|word| *word != field);
    Some(words.nth(1)?.parse::<u64>().ok()? * 1024)
}

/// Also true while a busy machine keeps the process waiting for a core.
fn is_runnable(process: &Process) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
    threads.flatten().any(|thread| {
        fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") R "))
    })
}
