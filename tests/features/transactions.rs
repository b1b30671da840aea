//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.

use crate::support::*;

in_both_protocols!(
    exec_runs_what_was_queued,
    misuse_gets_redis_errors,
    only_the_watching_client_fails,
    a_watch_ends_with_unwatch_discard_exec_or_reset,
    commands_of_the_proxy_take_effect_at_exec,
    blocking_commands_do_not_block_inside,
);
on_every_upstream!(
    check_and_set_loses_no_update,
    transactions_are_atomic,
    a_mistake_aborts_only_where_the_upstream_would
);

fn exec_runs_what_was_queued(protocol: u8) {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~t:* +@all").speaking(protocol);
    client.pipeline(&[("MULTI", "OK"), ("SET t:k a", "QUEUED")]);
    server.client().is("GET t:k", "nil");
    client.pipeline(&[
        ("INCR t:k", "QUEUED"),
        ("GET t:k", "QUEUED"),
        (
            "EXEC",
            "[OK -ERR value is not an integer or out of range a]",
        ),
        ("MULTI", "OK"),
        ("SET t:k b", "QUEUED"),
        ("DISCARD", "OK"),
        ("GET t:k", "a"),
        ("MULTI", "OK"),
        ("EXEC", "[]"),
    ]);
}

fn misuse_gets_redis_errors(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(protocol);
    client.is("EXEC", "-ERR EXEC without MULTI");
    client.is("DISCARD", "-ERR DISCARD without MULTI");
    for mistake in ["GET", "NOSUCH", "CLIENT NOSUCH", "SAVE", "MULTI", "WATCH k"] {
        client.pipeline(&[
            ("MULTI", "OK"),
            ("SET k v", "QUEUED"),
            (mistake, "-ERR"),
            (
                "EXEC",
                "-EXECABORT Transaction discarded because of previous errors.",
            ),
            ("GET k", "nil"),
        ]);
    }
}

fn a_mistake_aborts_only_where_the_upstream_would(kind: Kind) {
    let (server, proxy) = stack(kind);
    // Old servers word the errors about arguments in their own way.
    for (mistake, is_worded_alike) in [
        ("WATCH k", true),
        ("MULTI", true),
        ("SAVE", true),
        ("CLIENT REPLY ON", true),
        ("UNWATCH", true),
        ("WATCH", true),
        ("MULTI x", true),
        ("DISCARD x", true),
        ("NOSUCH", false),
        ("CLIENT NOSUCH", false),
        ("CLIENT SETNAME", false),
        ("OBJECT ENCODING", false),
    ] {
        let [expected, found] = [server.client(), proxy.client()].map(|mut client| {
            let requests = [
                "SET n 0", "MULTI", mistake, "INCR n", mistake, "INCR n", "EXEC", "GET n",
            ];
            let replies = requests.map(|request| client.call(request));
            Reply::Array(replies.into())
        });
        match is_worded_alike {
            true => assert_eq!(found, expected, "{mistake}"),
            false => assert_eq!(outline(&found), outline(&expected), "{mistake}"),
        }
    }
    for mistake in [
        "CLIENT REPLY OFF",
        "CLIENT REPLY SKIP",
        "SHUTDOWN",
        "SYNC",
        "PSYNC ? -1",
    ] {
        proxy.client().pipeline(&[
            ("MULTI", "OK"),
            (mistake, "-ERR Command"),
            ("EXEC", "-EXECABORT"),
        ]);
    }
}

/// A reply with only the codes of its errors.
fn outline(reply: &Reply) -> String {
    match reply {
        Reply::Array(items) => format!("{:?}", Vec::from_iter(items.iter().map(outline))),
        Reply::Error(text) => text.split(' ').take(1).collect(),
        other => other.to_string(),
    }
}

#[test]
fn a_stray_watch_watches_nothing_and_a_denied_one_aborts() {
    let (server, proxy) = stack(Kind::Redis70);
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.pipeline(&[
        ("MULTI", "OK"),
        ("WATCH t:k", "-ERR WATCH inside"),
        ("INCR t:n", "QUEUED"),
    ]);
    server.client().ok("SET t:k changed");
    tenant.is("EXEC", "[1]");
    tenant.pipeline(&[
        ("MULTI", "OK"),
        ("WATCH private", "-NOPERM"),
        ("EXEC", "-EXECABORT"),
    ]);
}

#[test]
fn a_mistake_in_a_denied_command_aborts_over_an_old_server_too() {
    let server = Server::start(Kind::Redis62);
    let policy = format!("{OPEN}deny user=guarded to config\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    for (user, rules, mistakes) in [
        (
            "limited",
            "~* +@all -config",
            ["CONFIG GET", "CONFIG NOSUCH"],
        ),
        ("guarded", "~* +@all", ["CONFIG GET", "CONFIG NOSUCH"]),
        (
            "shop",
            "namespace=shop ~* +@all",
            ["CONFIG SET k", "SCRIPT KILL x"],
        ),
    ] {
        let mut client = proxy.user(user, rules);
        for mistake in mistakes {
            client.pipeline(&[
                ("MULTI", "OK"),
                (mistake, "-ERR"),
                ("INCR n", "QUEUED"),
                ("EXEC", "-EXECABORT"),
            ]);
        }
        let reply = client.transaction(&["OBJECT ENCODING", "GET n"]);
        reply.is("[-ERR wrong number of arguments for 'object|encoding' command nil]");
    }
}

fn only_the_watching_client_fails(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let [mut watcher, mut other] = [(); 2].map(|()| proxy.client().speaking(protocol));
    watcher.ok("WATCH k");
    other.ok("SET k changed");
    other.transaction(&["INCR n"]).is("[1]");
    let aborted = Reply::Nil(if protocol == 2 { '*' } else { '_' });
    assert_eq!(watcher.transaction(&["INCR n"]), aborted);
    watcher.transaction(&["INCR n"]).is("[2]");
}

fn a_watch_ends_with_unwatch_discard_exec_or_reset(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    for ending in [
        &[("UNWATCH", "OK")][..],
        &[("MULTI", "OK"), ("DISCARD", "OK")],
        &[("MULTI", "OK"), ("EXEC", "[]")],
        &[("MULTI", "OK"), ("GET", "-ERR"), ("EXEC", "-EXECABORT")],
        &[("RESET", "RESET")],
    ] {
        let mut client = proxy.client().speaking(protocol);
        client.ok("WATCH k");
        client.pipeline(ending);
        proxy.client().ok("SET k changed");
        client.ok("WATCH other");
        client.transaction(&["GET k"]).is("[changed]");
    }
}

#[test]
fn a_watch_outlasts_select_and_hello() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.pipeline(&[("WATCH k", "OK"), ("SELECT 1", "OK")]);
    let mut client = client.speaking(3);
    proxy.client().ok("SET k changed");
    client.is("GET k", "nil");
    client.transaction(&["PING"]).is("nil");
}

fn commands_of_the_proxy_take_effect_at_exec(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(protocol);
    client.pipeline(&[
        ("MULTI", "OK"),
        ("SELECT 1", "QUEUED"),
        ("ACL SETUSER dropped", "QUEUED"),
        ("CLIENT SETNAME dropped", "QUEUED"),
        ("DISCARD", "OK"),
        ("ACL USERS", "[default]"),
        ("CLIENT GETNAME", "nil"),
    ]);
    let reply = client.transaction(&[
        "SET k zero",
        "SELECT 1",
        "SET k one",
        "CLIENT SETNAME worker",
        "ACL SETUSER app on >pw ~* &* +@all",
        "AUTH app pw",
        "ACL WHOAMI",
        "PING",
    ]);
    reply.is("[OK OK OK OK OK OK app PONG]");
    client.pipeline(&[
        ("GET k", "one"),
        ("CLIENT GETNAME", "worker"),
        ("ACL WHOAMI", "app"),
    ]);
    proxy.client().is("GET k", "zero");
}

#[test]
fn subscribe_inside_a_transaction_subscribes_at_exec() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    let reply = client.transaction(&["SET k v", "SUBSCRIBE news"]);
    reply.is("[OK [subscribe news 1]]");
    proxy.client().is("PUBLISH news hello", "1");
    client.receives("message news hello");
    client.fails("GET k", "allowed in this context");
}

fn blocking_commands_do_not_block_inside(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(protocol);
    let queued = ["BLPOP q 0", "XREAD BLOCK 0 STREAMS s $", "WAIT 1 0"];
    client.transaction(&queued).is("[nil nil 0]");
}

fn check_and_set_loses_no_update(kind: Kind) {
    let (server, proxy) = stack(kind);
    server.client().ok("SET n 0");
    in_parallel(4, |_| {
        let mut client = proxy.client();
        let mut done = 0;
        while done < 25 {
            client.ok("WATCH n");
            let next = client.call("GET n").text().parse::<u32>().unwrap() + 1;
            done += u32::from(!client.transaction(&[&format!("SET n {next}")]).is_nil());
        }
    });
    server.client().is("GET n", "100");
}

fn transactions_are_atomic(kind: Kind) {
    let (_server, proxy) = stack(kind);
    in_parallel(4, |_| {
        let mut client = proxy.client();
        for _ in 0..50 {
            client
                .transaction(&["INCR n", "ACL WHOAMI", "DECR n"])
                .is("[1 default 0]");
        }
    });
}

#[test]
fn a_write_that_the_upstream_will_not_queue_aborts_the_transaction() {
    let (server, proxy) = stack(Kind::Valkey91);
    server.client().ok("CONFIG SET maxmemory 1");
    let mut client = proxy.client();
    for local in ["PING", "CLIENT SETNAME never", "SELECT 1"] {
        let reply = client.transaction(&[local, "SET k v"]);
        reply.fails("EXECABORT");
        reply.fails("OOM");
    }
    client.is("CLIENT GETNAME", "nil");
    server.client().ok("CONFIG SET maxmemory 0");
    client.ok("SET k v");
    server.client().is("GET k", "v");
}

#[test]
fn a_transaction_keeps_nothing_of_the_one_before() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~t:* +@all");
    for (first, ending) in [
        ("INCR t:n", ("EXEC", "[1 2 3]")),
        ("SELECT 1", ("DISCARD", "OK")),
        ("GET private", ("EXEC", "-EXECABORT")),
    ] {
        let receipt = if first == "GET private" {
            "-NOPERM"
        } else {
            "QUEUED"
        };
        let incr = ("INCR t:n", "QUEUED");
        client.pipeline(&[
            ("MULTI", "OK"),
            (first, receipt),
            incr,
            incr,
            ending,
            ("MULTI", "OK"),
            ("EXEC", "[]"),
            ("MULTI", "OK"),
            ("GET t:n", "QUEUED"),
            ("EXEC", "[3]"),
        ]);
    }
}

#[test]
fn where_command_is_disabled_mistakes_abort_as_on_valkey() {
    let server = Server::with(Kind::Redis62, "rename-command COMMAND \"\"");
    let proxy = Proxy::to(&server.address()).start();
    for mistake in ["WATCH k", "MULTI", "CLIENT NOSUCH"] {
        (proxy.client()).pipeline(&[("MULTI", "OK"), (mistake, "-ERR"), ("EXEC", "-EXECABORT")]);
    }
}

on_every_upstream!(
    a_refused_exec_ends_the_transaction,
    replconf_ack_is_refused_inside
);

fn a_refused_exec_ends_the_transaction(kind: Kind) {
    let (_server, proxy) = stack(kind);
    proxy.user("app", "~* +@all -exec").pipeline(&[
        ("MULTI", "OK"),
        ("SET k v", "QUEUED"),
        ("EXEC", "-EXECABORT"),
        ("GET k", "nil"),
    ]);
}

fn replconf_ack_is_refused_inside(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let reply = proxy.client().transaction(&["REPLCONF ACK 1", "INCR n"]);
    reply.is("[-ERR REPLCONF ACK is not allowed inside a transaction 1]");
}

for_each!([redis_7_0 = Kind::Redis70, redis_5_0 = Kind::Redis50]: a_message_among_the_replies_makes_them_an_error);

fn a_message_among_the_replies_makes_them_an_error(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut client = proxy.client();
    let reply = client.transaction(&["SUBSCRIBE c", "PUBLISH c x", "INCR n"]);
    reply.fails("may have been executed");
    client.is("GET n", "1");

    // Only in RESP3 can a subscriber begin a transaction.
    if kind == Kind::Redis70 {
        let mut subscriber = proxy.client().speaking(3);
        subscriber.is("SUBSCRIBE d", ">[subscribe d 1]");
        let reply = subscriber.transaction(&["HELLO 2", "PUBLISH d x", "INCR n"]);
        reply.fails("may have been executed");
        subscriber.is_closed();
    }
}
