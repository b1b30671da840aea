//! A permitted GET, SET or plain transaction allocates nothing, from the client's socket to the upstream
//! and back: in a namespace or not, over one server or a Cluster.
//!
//! The proxy runs inside this process, under an allocator that counts, so this file has one test.

#[path = "../support/mod.rs"]
mod support;

use std::alloc::System;
use std::io::{Read, Write};
use std::net::TcpStream;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use support::*;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const POLICY: &str = "role tenant ~${tenant}:* +get +set +multi +exec
user app on >pw role=tenant attr.tenant=t
user shop on >pw role=tenant attr.tenant=t namespace=shop
deny all to write on ~*:config:* ~*:secret:* ~*t:k?* ~*:${tenant}:x* ~*-${tenant}-* ~*${tenant}:k?*";

/// Of each request in a round.
const REPEATS: usize = 20;

#[test]
fn permitted_requests_allocate_nothing() {
    let server = Server::start(Kind::Valkey91);
    allocate_nothing_over(&server.address());
    assert_eq!(server.call("KEYS *").sorted(), ["shop:t:k", "t:k"]);
    let cluster = Cluster::start(Kind::Valkey91);
    allocate_nothing_over(&cluster.url());
}

fn allocate_nothing_over(upstream: &str) {
    let port = Port::reserve();
    let policy = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&policy, POLICY).unwrap();
    let line = format!(
        "respgate serve --loglevel error --listen {} --upstream {upstream} --http 127.0.0.1:0 --acl-file {}",
        port.address(),
        policy.path().display()
    );
    std::thread::spawn(move || respgate::internals::cli::run(line.split(' ').map(Into::into)));
    let mut client = wait_for("the proxy listens", || {
        TcpStream::connect(port.address()).ok()
    });
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut exchange = |requests: &[u8], expected: &[u8]| {
        let replies = &mut [0; 1024][..expected.len()];
        client.write_all(requests).unwrap();
        client.read_exact(replies).unwrap();
        assert_eq!(replies, expected);
    };

    let set = (
        &b"*3\r\n$3\r\nSET\r\n$3\r\nt:k\r\n$1\r\nv\r\n"[..],
        &b"+OK\r\n"[..],
    );
    let get = (
        &b"*2\r\n$3\r\nGET\r\n$3\r\nt:k\r\n"[..],
        &b"$1\r\nv\r\n"[..],
    );
    let pipeline = (
        [set.0, get.0].concat().repeat(8),
        [set.1, get.1].concat().repeat(8),
    );
    let transaction = (
        [&encode("MULTI"), set.0, get.0, &encode("EXEC")].concat(),
        [b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n", set.1, get.1].concat(),
    );
    let all = [
        set,
        get,
        (&pipeline.0, &pipeline.1),
        (&transaction.0, &transaction.1),
    ];
    for user in ["app", "shop"] {
        exchange(format!("AUTH {user} pw\r\n").as_bytes(), b"+OK\r\n");
        let mut allocations_in_a_round = |_| {
            let region = Region::new(ALLOCATOR);
            for _ in 0..REPEATS {
                for (requests, replies) in all {
                    exchange(requests, replies);
                }
            }
            region.change().allocations + region.change().reallocations
        };
        // Buffers grow at first and background tasks run now and then, but an allocation for a
        // request would show that often in every round.
        let rounds: Vec<_> = (0..30).map(&mut allocations_in_a_round).collect();
        assert!(rounds[0] > 0, "the allocator must see the proxy's threads");
        let is_quiet = |count: &usize| *count < REPEATS / 2;
        assert!(
            rounds.iter().any(is_quiet),
            "{user} over {upstream}: {rounds:?}"
        );
    }
}
