//! The large bounds that the manual names, at and just past them.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Command;

use crate::support::*;

#[test]
fn by_default_a_request_may_announce_16_million_arguments_and_512_mib_for_one() {
    let (_server, proxy) = stack(Kind::Valkey91);
    for (start, most) in [("*", 16_777_216), ("*1\r\n$", 512 * MEGABYTE)] {
        let [mut within, mut beyond] = [most, most + 1].map(|number| {
            let mut client = proxy.client();
            client.write(format!("{start}{number}\r\n"));
            client
        });
        beyond.read().fails("Protocol error");
        beyond.is_closed();
        within.is_silent();
    }
}

#[test]
fn an_inline_command_ends_within_64_kib() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let line = |length: usize| format!("EXISTS {}\r\n", "k".repeat(length - "EXISTS \r\n".len()));
    let mut client = proxy.client();
    client.write(line(64 << 10));
    client.read().is("0");
    client.write(&line((64 << 10) + 1)[..64 << 10]);
    client.read().fails("too big inline request");
    client.is_closed();
}

#[test]
fn a_request_of_over_512_kib_needs_an_own_connection() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--max-own-connections 1");
    let (mut watcher, mut client) = (proxy.client(), proxy.client());
    watcher.ok("WATCH other");
    let framing = encode(["SET", "k", &"v".repeat(100_000)]).len() - 100_000;
    let value = "v".repeat((512 << 10) - framing);
    client.ok(["SET", "k", &value]);
    client.fails(["SET", "kk", &value], "connections");
}

/// The sizes of the records that outlast a stalled disk, of `count` denials of `key`.
fn records_kept(count: usize, key: &str) -> Vec<usize> {
    let server = Server::start(Kind::Valkey91);
    let builder = Proxy::to(&server.address()).policy("user default on nopass +get");
    let path = builder.path("pipe");
    run(Command::new("mkfifo").arg(&path)).success();
    let pipe = File::options().read(true).write(true).open(&path).unwrap();
    let builder = builder.flag("audit-log", path);
    let proxy = builder.flag("http", "127.0.0.1:0").start();
    let mut client = proxy.client();
    for _ in 0..count / 100 {
        client.send_all([["GET", key]; 100]);
        (0..100).for_each(|_| client.read().fails("NOPERM"));
    }
    let lost = proxy.metric("audit_records_lost_total") as usize;
    let lines = BufReader::new(pipe).lines().take(count - lost);
    lines.map(|line| line.unwrap().len() + 1).collect()
}

#[test]
fn the_audit_log_queues_16384_records_or_4_mib() {
    // The pipe takes some besides, and the write that is stuck up to a whole queue.
    let short = records_kept(36_000, "k").len();
    assert!((16_384..34_000).contains(&short), "{short}");
    let long: usize = records_kept(10_000, &"k".repeat(1024)).iter().sum();
    assert!((4090 << 10..8400 << 10).contains(&long), "{long}");
}

#[test]
fn a_client_that_asks_to_be_spared_goes_an_eighth_beyond_if_it_grows_and_else_a_quarter() {
    let flags = "--maxmemory-clients 32mb --http 127.0.0.1:0";
    let (_server, proxy) = stack_with(Kind::Valkey91, flags);
    let megabytes = || proxy.metric("buffered_bytes") / MEGABYTE as f64;
    let mut admin = proxy.client();
    // A request that lacks its end stays in the proxy, unless its client is closed.
    let mut holding = |size: usize| {
        let mut client = proxy.client();
        client.ok("CLIENT NO-EVICT ON");
        let list = format!("CLIENT LIST ID {}", client.call("CLIENT ID"));
        let request = encode(["EXISTS", &"k".repeat(size)]);
        let _ = client.try_write(&request[..size]);
        wait_for("the proxy has read it", || {
            let line = admin.call(&list).text();
            (line.is_empty() || line.contains(&format!(" qbuf={size} "))).then_some(line)
        })
        .contains("qbuf=")
        .then_some(client)
    };
    let (mut large, mut most) = (Vec::new(), 0.0_f64);
    while let Some(client) = holding(MEGABYTE) {
        large.push(client);
        most = most.max(megabytes());
        assert!(most <= 36.1, "{most}");
    }
    assert!(most > 34.0, "{most}");

    // These have less than the mean share, so they get what they ask for.
    let mut small = Vec::new();
    while !large.iter_mut().any(Client::has_input) {
        small.push(holding(MEGABYTE / 4).unwrap());
        most = most.max(megabytes());
        assert!(most < 41.0, "{most}");
    }
    assert!(most > 39.0, "{most}");
    assert!(!small.iter_mut().any(Client::has_input));
}

#[test]
fn before_a_login_1_mib_of_replies_may_be_left_unread() {
    // A Unix socket's buffers do not grow, so the kernel holds only some 200 KiB of them.
    let builder = Proxy::to("unix:none").policy("user app on >pw +@all");
    let socket = format!("unix:{}", builder.path("socket").display());
    let proxy = builder.flag("listen", socket).start();
    let each = proxy.client().call("PING").to_string().len() + "\r\n".len();
    let hoarding = |bytes: usize| {
        let mut client = proxy.client();
        let _ = client.try_write(&b"PING\r\n".repeat(bytes / each));
        client
    };
    let (mut within, _beyond) = (hoarding(MEGABYTE), hoarding(MEGABYTE * 3 / 2));
    proxy.wait_for_log("too many unread replies before a login");
    (0..MEGABYTE / each).for_each(|_| within.read().fails("NOAUTH"));
    within.ok("AUTH app pw");
}

#[test]
fn an_idle_client_takes_about_2_kib() {
    const CLIENTS: u64 = 1500;
    let (_server, proxy) = stack(Kind::Valkey91);
    // HELLO waits until the proxy has loaded the upstream's commands.
    proxy.client().speaking(3).is("GET k", "nil");
    let before = proxy.memory();
    let connect = |_| {
        let mut client = proxy.client();
        client.is("GET k", "nil");
        client
    };
    let _clients: Vec<_> = (0..CLIENTS).map(connect).collect();
    let each = proxy.memory().saturating_sub(before) / CLIENTS;
    assert!(each < 4 << 10, "{each}");
}

#[test]
fn a_change_of_over_256_general_rules_affects_everyone() {
    for (count, woken) in [(256, 0.0), (257, 1.0)] {
        let builder = Proxy::to("unix:none").policy(OPEN);
        let proxy = builder.flag("http", "127.0.0.1:0").start();
        let mut admin = proxy.client();
        admin.is("ACL WHOAMI", "default");
        let rules = (0..count).map(|n| format!("deny user=team{n}-* to del\n"));
        proxy.write_policy(OPEN.to_owned() + &String::from_iter(rules));
        admin.ok("ACL LOAD");
        assert_eq!(proxy.metric("policy_rechecks_total"), woken, "{count}");
    }
}

/// Whether a connection stays open on a proxy that sleeps through its user being deleted and made
/// anew, and through further edits. Only the memory of the deletion tells the two users apart.
fn outlasts_its_user(kilobytes_of_edits: usize) -> bool {
    let store = Server::start(Kind::Valkey91);
    let [absent, present] = [(); 2].map(|()| {
        let builder = Proxy::to("unix:none").flag("policy-store", store.address());
        let policy = format!("{OPEN}user ann on >pw +@all");
        builder.policy(policy).start()
    });
    let (mut ann, mut admin) = (absent.login("ann", "pw"), present.client());
    absent.signal(Signal::STOP);
    admin.is("ACL DELUSER ann", "1");
    admin.ok("ACL SETUSER ann on >pw +@all");
    for n in 0..kilobytes_of_edits / 20 {
        admin.ok(format!("ACL SETUSER pad reset ~{n:020480}"));
    }
    admin.ok("ACL SETUSER last");
    absent.signal(Signal::CONT);
    (absent.client()).eventually_is("ACL USERS", "[ann default last pad]");
    // A change is answered only after those before it have reached their clients.
    absent.client().eventually_is("ACL SETUSER last on", "OK");
    (ann.try_call("ACL WHOAMI")).is_ok_and(|reply| !reply.is_error())
}

#[test]
fn a_fleet_remembers_its_last_512_kib_of_edits() {
    assert!(!outlasts_its_user(500));
    // The store also holds the edits since its last snapshot, and the proxy may see the deletion
    // before it has stopped.
    eventually("the deletion is forgotten", || outlasts_its_user(620));
}
