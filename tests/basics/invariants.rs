//! The invariants of the data path, with one worker and with two.

use std::collections::HashSet;
use std::iter::repeat_with;

use fastrand::Rng;

use crate::support::*;

for_each!([one_worker = "1", two_workers = "2"]:
    the_upstream_runs_the_checked_arguments_of_inline_requests,
    arguments_that_look_like_requests_stay_arguments,
    effects_and_replies_keep_their_order_across_connections,
    no_reply_reaches_another_client_when_clients_vanish,
    no_connection_state_reaches_another_client,
    a_request_that_timed_out_is_not_sent_again,
    requests_on_a_broken_connection_are_not_sent_again,
    a_client_that_does_not_read_stalls_nobody,
    buffers_shrink_when_idle,
    logins_and_acl_commands_never_reach_the_upstream,
    no_password_is_shown_anywhere,
    a_rule_change_binds_every_later_request,
    many_clients_share_few_connections,
);

fn start(workers: &str, flags: &str) -> (Server, Proxy) {
    stack_with(Kind::Valkey91, &format!("--workers {workers} {flags}"))
}

fn the_upstream_runs_the_checked_arguments_of_inline_requests(workers: &str) {
    let (server, proxy) = start(workers, "");
    let mut client = proxy.user("app", "~t:* +@all");
    client.write(concat!(
        "RPUSH \"\\x74:list\" \"a\\r\\nSET private 1\" 'b \\' c' \"\"\r\n",
        "SET \"t:x private\" 1\r\n",
        "MSET t:y 1\tprivate 1\r\n",
        "SET \"\\x70rivate\" 1\r\n",
    ));
    client.read().is("3");
    client.read().is("OK");
    client.read().fails("NOPERM");
    client.read().fails("NOPERM");
    assert_eq!(server.call("KEYS *").sorted(), ["t:list", "t:x private"]);
    let list = server.call("LRANGE t:list 0 -1");
    assert_eq!(list.texts(), ["a\r\nSET private 1", "b ' c", ""]);
}

fn arguments_that_look_like_requests_stay_arguments(workers: &str) {
    let (server, proxy) = start(workers, "");
    let mut client = proxy.user("app", "~t:* +@all");
    let smuggled = [b"\r\n\0\xff".to_vec(), encode("SET private 1")].concat();
    let key = [b"t:", &smuggled[..]].concat();
    client.ok([&b"SET"[..], &key, &smuggled]);
    assert_eq!(server.call([&b"GET"[..], &key]).bytes(), smuggled);
    // An error that quotes the client's bytes must stay one reply.
    assert!(client.call([&smuggled]).is_error());
    assert!(client.call([&b"ACL"[..], &smuggled]).is_error());
    client.fails(["SET\0", "private", "1"], "ERR");
    client.fails(["SET", "private\0t:", "1"], "NOPERM");
    client.is("DBSIZE", "1");
}

fn effects_and_replies_keep_their_order_across_connections(workers: &str) {
    let (_server, proxy) = start(workers, "");
    proxy.user("app", "~t:* +@all");
    let large = "x".repeat(2 * MEGABYTE);
    in_parallel(6, |id| {
        let mut random = Rng::with_seed(id as u64);
        let mut steps: Vec<(String, String)> = Vec::new();
        let mut step = |request: String, reply: &str| steps.push((request, reply.into()));
        for n in 1..=150 {
            step(format!("INCR t:n{id}"), &n.to_string());
            match random.u8(..40) {
                0 => {
                    step(format!("SET t:big{id} {n:03}{large}"), "OK");
                    step(format!("GETRANGE t:big{id} 0 2"), &format!("{n:03}"));
                }
                1..8 => {
                    step(format!("RPUSH t:q{id} {n}"), "1");
                    step(format!("BLPOP t:q{id} 0"), &format!("[t:q{id} {n}]"));
                    step(format!("LLEN t:q{id}"), "0");
                }
                8..16 => {
                    step(format!("WATCH t:n{id}"), "OK");
                    step("MULTI".into(), "OK");
                    step(format!("GET t:n{id}"), "QUEUED");
                    step("EXEC".into(), &format!("[{n}]"));
                }
                16..24 => {
                    step("SELECT 1".into(), "OK");
                    step(format!("MOVE t:n{id} 0"), "0");
                    step(format!("SET t:m{id} {n}"), "OK");
                    step(format!("MOVE t:m{id} 0"), "1");
                    step("SELECT 0".into(), "OK");
                    step(format!("GETDEL t:m{id}"), &n.to_string());
                }
                24..32 => step("GET private".into(), "-NOPERM"),
                _ => step("ACL WHOAMI".into(), "app"),
            }
        }
        let steps: Vec<_> = steps.iter().map(|(a, b)| (&a[..], &b[..])).collect();
        proxy.login("app", PASSWORD).pipeline(&steps);
    });
}

fn no_reply_reaches_another_client_when_clients_vanish(workers: &str) {
    let (_server, proxy) = start(workers, "");
    in_parallel(8, |id| {
        let mut random = Rng::with_seed(id as u64);
        for round in 0..60 {
            let mut client = proxy.client();
            let value = format!("{id}-{round}-{}", "v".repeat(random.usize(..20_000)));
            client.ok(format!("SET k{id} {value}"));
            let requests = encode(format!("GET k{id}")).repeat(20);
            client.write(&requests);
            client.write(&requests[..random.usize(..requests.len())]);
            for _ in 0..random.usize(..=20) {
                assert!(client.read().bytes() == value.as_bytes(), "{id}-{round}");
            }
        }
    });
}

fn no_connection_state_reaches_another_client(workers: &str) {
    let (_server, proxy) = start(workers, "");
    proxy.client().is("HSET h field value", "1");
    for state in [
        "SELECT 5",
        "HELLO 3",
        "MULTI",
        "WATCH changed",
        "SUBSCRIBE news",
        "MONITOR",
        "CLIENT TRACKING ON",
        "CLIENT REPLY OFF",
        "CLIENT SETNAME other",
        "BLPOP empty 0",
    ] {
        for stays in [true, false] {
            let mut first = proxy.client();
            first.send_all(["BLPOP empty 0.001", state]);
            first.read().is("nil");
            let _first = stays.then_some(first);
            for mut next in [proxy.client(), proxy.client()] {
                next.pipeline(&[
                    ("SET changed 1", "OK"),
                    ("BLPOP empty 0.001", "nil"),
                    ("WATCH h", "OK"),
                    ("CLIENT GETNAME", "nil"),
                    ("MULTI", "OK"),
                    ("HGETALL h", "QUEUED"),
                    ("EXEC", "[[field value]]"),
                    ("HGETALL h", "[field value]"),
                ]);
            }
        }
    }
}

fn a_request_that_timed_out_is_not_sent_again(workers: &str) {
    let (server, proxy) = start(workers, "--upstream-timeout 1s");
    let mut client = proxy.client();
    client.eventually_is("GET n", "nil");
    server.freeze();
    client.fails("INCR n", "may have");
    server.thaw();
    server.client().eventually_is("GET n", "1");
    client.eventually_is("GET n", "1");
    assert_eq!(server.calls("incr"), 1);
}

fn requests_on_a_broken_connection_are_not_sent_again(workers: &str) {
    let (server, proxy) = start(workers, "");
    let acknowledged = in_parallel(4, |id| {
        let mut client = proxy.client();
        let mut acknowledged = Vec::new();
        for round in 0..8 {
            client.eventually_is("EXISTS nothing", "0");
            let items: Vec<_> = (0..300).map(|n| format!("{id}-{round}-{n}")).collect();
            client.send_all(items.iter().map(|item| ["RPUSH", "log", item]));
            for (n, item) in items.into_iter().enumerate() {
                if n == 1 && id == 0 {
                    server.call("CLIENT KILL TYPE normal");
                }
                if !client.read().is_error() {
                    acknowledged.push(item);
                }
            }
        }
        acknowledged
    });
    let log = server.call("LRANGE log 0 -1").texts();
    let distinct: HashSet<_> = log.iter().collect();
    assert_eq!(distinct.len(), log.len(), "a write was applied twice");
    assert!(
        acknowledged
            .iter()
            .flatten()
            .all(|item| distinct.contains(item))
    );
}

fn a_client_that_does_not_read_stalls_nobody(workers: &str) {
    let (server, proxy) = start(workers, "");
    let value = "v".repeat(MEGABYTE);
    server.client().ok(["SET", "big", &value]);
    let mut idle = proxy.client();
    idle.write(encode("GET big").repeat(64));
    eventually("the requests are under way", || server.calls("get") > 0);
    for mut other in repeat_with(|| proxy.client()).take(20) {
        other.is("EXISTS big", "1");
    }
    for _ in 0..64 {
        assert!(idle.read().bytes() == value.as_bytes());
    }
}

fn buffers_shrink_when_idle(workers: &str) {
    let (_server, proxy) = start(workers, "");
    let value = "v".repeat(64 * MEGABYTE);
    let mut client = proxy.client();
    client.is("GET big", "nil");
    let before = proxy.memory();
    client.ok(["SET", "big", &value]);
    assert!(client.call("GET big").bytes() == value.as_bytes());
    eventually("the buffers have shrunk", || {
        proxy.memory() < before + 32 * MEGABYTE as u64
    });
}

fn logins_and_acl_commands_never_reach_the_upstream(workers: &str) {
    let (server, proxy) = start(workers, "--script-mirrors no");
    let mut client = proxy.client();
    let counts = || ["auth", "acl|setuser", "acl|whoami", "acl|list"].map(|c| server.calls(c));
    let before = counts();
    let seen = server.watch(|| {
        client.ok("ACL SETUSER app on >hunter2 ~* &* +@all");
        client.ok("WATCH k");
        client.ok("AUTH app hunter2");
        client
            .call("HELLO 3 AUTH app hunter2")
            .field("proto")
            .is("3");
        let queued = ["GET k", "AUTH app hunter2", "ACL WHOAMI", "ACL SETUSER b"];
        client.transaction(&queued).is("[nil OK app OK]");
        client.write("aUtH app hunter2\r\n");
        client.read().is("OK");
        client.fails("AUTH", "wrong number");
        client.fails("ACL NOSUCH hunter2", "unknown subcommand");
        assert_eq!(client.call("ACL LIST").items().len(), 3);
    });
    assert_eq!(counts(), before);
    assert!(!seen.concat().contains("hunter2"), "{seen:?}");
    server.client().is("ACL USERS", "[default]");
}

fn no_password_is_shown_anywhere(workers: &str) {
    let config =
        "requirepass secret-upstream\nmasterauth secret-primary\nslowlog-log-slower-than 0";
    let server = Server::with(Kind::Valkey91, config);
    let proxy = Proxy::to(&format!("redis://:secret-upstream@{}", server.address()))
        .policy(format!("{OPEN}user app on >secret-file ~t:* +@all"))
        .flag("workers", workers)
        .flag("loglevel", "debug")
        .flag("audit-log", "-")
        .start();
    let mut monitor = proxy.client();
    monitor.ok("MONITOR");
    let mut shown = String::new();
    let (mut admin, mut app) = (proxy.client(), proxy.login("app", "secret-file"));
    for request in [
        "AUTH app secret-wrong",
        "HELLO 3 AUTH app secret-wrong",
        "EVAL 'return 1' 0",
    ] {
        shown += &app.call(request).to_string();
    }
    for request in [
        "ACL SETUSER other on >secret-set",
        "ACL SETUSER other <secret-absent",
        "ACL SETUSER other >secret-set +nosuch",
        "CONFIG SET requirepass secret-default",
        "ACL LIST",
        "ACL GETUSER app",
        "ACL LOG",
        "CONFIG GET *",
        "CONFIG GET REQUIREPASS masterauth primaryauth",
        "SLOWLOG GET 1000",
        "CLIENT LIST",
        "INFO everything",
        "GET last",
    ] {
        shown += &admin.call(request).to_string();
    }
    while !shown.ends_with("\"last\"") {
        shown += &monitor.read().text();
    }
    shown += &proxy.log();
    let leak = shown
        .find("secret-")
        .map(|at| &shown[at.saturating_sub(80)..at + 12]);
    assert_eq!(leak, None);
}

fn a_rule_change_binds_every_later_request(workers: &str) {
    let (_server, proxy) = start(workers, "");
    let mut admin = proxy.client();
    proxy.user("app", "+get");
    let mut clients: Vec<_> = repeat_with(|| proxy.login("app", PASSWORD))
        .take(4)
        .collect();
    for round in 1..=200 {
        admin.ok(format!("ACL SETUSER app resetkeys ~k{round}"));
        for client in &mut clients {
            let (old, new) = (format!("GET k{}", round - 1), format!("GET k{round}"));
            client.pipeline(&[(&old, "-NOPERM"), (&new, "nil")]);
        }
    }
}

fn many_clients_share_few_connections(workers: &str) {
    let (server, proxy) = start(workers, "");
    proxy.user("app", "~t:* +@all");
    let mut clients: Vec<_> = repeat_with(|| proxy.login("app", PASSWORD))
        .take(300)
        .collect();
    for (n, client) in clients.iter_mut().enumerate() {
        client.send_all([
            &format!("SET t:{n} {n}"),
            "MULTI",
            &format!("GET t:{n}"),
            "EXEC",
        ]);
    }
    for (n, client) in clients.iter_mut().enumerate() {
        for expected in ["OK", "OK", "QUEUED", &format!("[{n}]")] {
            client.read().is(expected);
        }
    }
    let connections = server.stat("total_connections_received");
    println!(
        "300 clients, --workers {workers}: {} upstream connections",
        connections - 1
    );
    assert!(connections < 30, "{connections} connections");
}
