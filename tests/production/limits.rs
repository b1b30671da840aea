//! Each limit refuses what is over it, and nothing else.

use std::iter::repeat_with;
use std::time::Instant;

use crate::support::*;

/// Asserts that the client is closed, after at most an error.
#[track_caller]
fn is_thrown_out(mut client: Client, input: &[u8]) {
    let _ = client.try_write(input);
    let replies = client.read_until_closed();
    assert!(replies.iter().all(Reply::is_error), "{replies:?}");
}

#[test]
fn maxclients() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--maxclients 3 --workers 2");
    let mut clients: Vec<_> = repeat_with(|| proxy.client()).take(3).collect();
    for client in &mut clients {
        client.is("PING", "PONG");
    }
    let refusal = Reply::Error("ERR max number of clients reached".into());
    assert_eq!(proxy.client().read_until_closed(), [refusal]);
    clients.pop();
    eventually("there is room again", || {
        proxy
            .client()
            .try_call("PING")
            .is_ok_and(|reply| !reply.is_error())
    });
}

#[test]
fn login_timeout() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy("user app on >pw +@all")
        .flag("login-timeout", "1s")
        .start();
    let mut punctual = proxy.login("app", "pw");
    let (mut silent, mut chatty) = (proxy.client(), proxy.client());
    eventually("a client that only talks is closed", || {
        chatty.try_call("PING").is_err()
    });
    let last = Reply::Error("NOAUTH no login within --login-timeout".into());
    assert_eq!(silent.read_until_closed(), [last]);
    punctual.is("PING", "PONG");
}

#[test]
fn login_timeout_covers_a_proxy_header_and_is_in_seconds_or_off() {
    let [limited, unlimited] = ["1", "0"].map(|limit| {
        let builder = Proxy::to("unix:none").policy("user app on >pw +@all");
        let builder = builder.flag("proxy-protocol-from", "127.0.0.2");
        builder.flag("login-timeout", limit).start()
    });
    let (mut patient, started) = (unlimited.client(), Instant::now());
    Client::connect_from("127.0.0.2", limited.address()).is_closed();
    assert!(started.elapsed().as_secs() >= 1);
    patient.ok("AUTH app pw");
}

#[test]
fn proto_max_bulk_len() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--proto-max-bulk-len 1mb");
    let mut client = proxy.client();
    client.ok(["SET", "k", &"v".repeat(MEGABYTE)]);
    client.write(format!(
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n",
        MEGABYTE + 1
    ));
    client.read().fails("Protocol error");
    client.is_closed();
}

#[test]
fn a_value_of_512_mib_works_by_default() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let chunk: Vec<u8> = (0..MEGABYTE).map(|n| (n % 251) as u8).collect();
    let mut client = proxy.client();
    client.write(format!(
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n",
        512 * MEGABYTE
    ));
    for _ in 0..512 {
        client.write(&chunk);
    }
    client.write("\r\n");
    client.read().is("OK");
    let value = client.call("GET k");
    assert_eq!(value.bytes().len(), 512 * MEGABYTE);
    assert!(value.bytes().chunks(MEGABYTE).all(|part| part == chunk));
}

#[test]
fn max_arguments() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--max-arguments 100");
    let mut client = proxy.client();
    client.is(format!("DEL{}", " k".repeat(99)), "0");
    client.fails(format!("DEL{}", " k".repeat(100)), "Protocol error");
    client.is_closed();
    is_thrown_out(
        proxy.client(),
        format!("DEL{}\r\n", " k".repeat(100)).as_bytes(),
    );
}

#[test]
fn a_million_arguments_work_by_default() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let request = format!("RPUSH q{}", " v".repeat(999_998));
    proxy.client().is(request, "999998");
}

#[test]
fn client_query_buffer_limit() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--client-query-buffer-limit 1mb");
    let value = "v".repeat(MEGABYTE / 2);
    let mut client = proxy.client();
    for _ in 0..4 {
        client.ok(["SET", "k", &value]);
    }
    is_thrown_out(
        client,
        &encode(["RPUSH", "q", &value, &value, &value, &value]),
    );

    // A transaction's queue counts too.
    let mut client = proxy.client();
    client.ok("MULTI");
    for _ in 0..4 {
        let _ = client.try_call(["RPUSH", "q", &value]);
    }
    let _ = client.try_call("EXEC");
    server.client().is("EXISTS q", "0");

    let mut client = proxy.client();
    let _ = client.try_write(&encode(["RPUSH", "q", &value, &value, &value])[..MEGABYTE + 1]);
    client.read().fails("--client-query-buffer-limit");
    client.is_closed();
}

/// Asserts that a client that asks for 200 MiB and reads none of it is dropped.
#[track_caller]
fn a_hoarder_is_dropped(flags: &str) {
    let (server, proxy) = stack_with(Kind::Valkey91, flags);
    server.client().ok(["SET", "big", &"v".repeat(MEGABYTE)]);
    let (mut modest, mut hoarder) = (proxy.client(), proxy.client());
    hoarder.ok("CLIENT SETNAME hoarder");
    let deadline = Instant::now() + PATIENCE;
    while modest.call("CLIENT LIST").text().contains("hoarder") {
        assert!(
            Instant::now() < deadline && server.calls("get") < 400,
            "not dropped"
        );
        let _ = hoarder.try_write(&encode("GET big"));
        assert_eq!(modest.call("GET big").bytes().len(), MEGABYTE);
    }
    hoarder.read_until_closed();
    proxy.wait_for_log(flags.split(' ').next().unwrap());
}

#[test]
fn client_output_buffer_limit() {
    a_hoarder_is_dropped("--client-output-buffer-limit 4mb");
}

#[test]
fn maxmemory_clients() {
    a_hoarder_is_dropped("--maxmemory-clients 12mb");
}

#[test]
fn the_largest_client_goes_first_unless_it_asks_to_be_spared() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--maxmemory-clients 32mb");
    let value = "v".repeat(MEGABYTE / 4);
    let holding = |mut client: Client, count| {
        let _ = client.try_call("MULTI");
        (0..count).for_each(|_| drop(client.try_call(["SET", "k", &value])));
        client
    };
    for (switch, stays) in [("OFF", false), ("ON", true)] {
        let mut largest = proxy.client();
        largest.ok(["CLIENT", "NO-EVICT", switch]);
        let mut largest = holding(largest, 28);
        let _others = [(); 20].map(|()| holding(proxy.client(), 7));
        let reply = largest.try_call("DISCARD");
        assert_eq!(
            reply.is_ok_and(|reply| !reply.is_error()),
            stays,
            "{switch}"
        );
    }
}

#[test]
fn pubsub_output_buffer_limit() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--pubsub-output-buffer-limit 1mb");
    let [mut reading, mut idle] = [(); 2].map(|()| proxy.client());
    reading.is("SUBSCRIBE news", "[subscribe news 1]");
    idle.is("SUBSCRIBE news", "[subscribe news 1]");
    let (mut publisher, message) = (server.client(), "m".repeat(MEGABYTE / 8));
    for _ in 0..160 {
        publisher.call(["PUBLISH", "news", &message]);
        reading.read();
    }
    publisher.eventually_is("PUBSUB NUMSUB news", "[news 1]");
    idle.read_until_closed();
    proxy.wait_for_log("larger than --pubsub-output-buffer-limit");
}

#[test]
fn a_monitor_has_a_subscribers_limit() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--pubsub-output-buffer-limit 1mb");
    let (mut monitor, mut direct) = (proxy.client(), server.client());
    monitor.ok("MONITOR");
    let value = "v".repeat(MEGABYTE / 2);
    (0..48).for_each(|_| direct.ok(["SET", "k", &value]));
    proxy.wait_for_log("larger than --pubsub-output-buffer-limit");
    monitor.read_until_closed();
}

#[test]
fn the_scripts_of_all_namespaces_take_an_eighth_of_maxmemory_clients() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--maxmemory-clients 4mb");
    let kept = ["a", "b", "c"].map(|name| {
        let mut tenant = proxy.user(name, &format!("namespace={name} ~* +@all"));
        let script = |n| format!("return {n} --{}", "x".repeat(16 << 10));
        let digests = (0..32).map(|n| tenant.call(["SCRIPT", "LOAD", &script(n)]).to_string());
        let request = format!("SCRIPT EXISTS {}", Vec::from_iter(digests).join(" "));
        (tenant, request)
    });
    let count = |(mut tenant, request): (Client, String)| -> i64 {
        tenant
            .call(request)
            .items()
            .iter()
            .map(Reply::integer)
            .sum()
    };
    let total: i64 = kept.map(count).iter().sum();
    // With its preamble each takes about 26 KiB, of 512.
    assert!((17..=21).contains(&total), "{total}");
}

#[test]
fn max_own_connections() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--max-own-connections 2 --workers 2");
    let mut third = proxy.user("app", "~* &* +@all");
    let [mut blocked, mut subscriber] = [(); 2].map(|()| proxy.login("app", PASSWORD));
    blocked.send("BLPOP q 0");
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    server.wait_for_blocked(1);
    third.fails("BLPOP q 0", "connections");
    third.fails("WATCH k", "connections");
    proxy.client().ok("WATCH k");

    third.is("RPUSH q job", "1");
    blocked.read().is("[q job]");
    third.eventually_is("BLPOP q 0.001", "nil");
}

#[test]
fn max_policy_size() {
    let server = Server::start(Kind::Valkey91);
    let with = |policy: &str| {
        Proxy::to(&server.address())
            .policy(policy)
            .flag("max-policy-size", "1kb")
    };
    let oversized = format!("{OPEN}user big ~{}\n", "k".repeat(2000));
    let log = with(&oversized).refusal();
    assert!(
        log.contains("users.acl") && log.contains("max-policy-size"),
        "{log}"
    );

    let proxy = with(OPEN).start();
    proxy.write_policy(oversized);
    proxy
        .client()
        .pipeline(&[("ACL LOAD", "-ERR"), ("ACL USERS", "[default]")]);
}

#[test]
fn shutdown_timeout() {
    let (server, mut proxy) = stack_with(Kind::Valkey91, "--shutdown-timeout 300ms");
    let mut blocked = proxy.client();
    blocked.send("BLPOP q 0");
    server.wait_for_blocked(1);
    proxy.signal(Signal::TERM);
    assert!(blocked.read().is_error());
    blocked.is_closed();
    proxy.wait().success();
}
