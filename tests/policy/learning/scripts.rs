//! What scripts call is learned, and they stay on mirrors.

use sha1::{Digest, Sha1};

use super::{LEARNER, assert_has, enforce, suggested, warnings};
use crate::enforcing;
use crate::support::*;

const DELETE: &str = "return redis.call('del',ARGV[1])";

fn sha1_of(script: &str) -> String {
    hex::encode(Sha1::digest(script))
}

fn monitors(server: &Server) -> usize {
    server.call("CLIENT LIST").text().matches("flags=O").count()
}

on_every_upstream!(
    a_script_keeps_its_own_keys_and_loses_a_neighbours,
    a_script_that_is_learned_from_answers_as_ever,
);

fn a_script_keeps_its_own_keys_and_loses_a_neighbours(kind: Kind) {
    let (server, proxy) = stack(kind);
    let (mut app, sha1) = (proxy.user("app", LEARNER), sha1_of(DELETE));
    // Its text never passes the proxy.
    server.client().is(["SCRIPT", "LOAD", DELETE], &sha1);
    app.is(["EVALSHA", &sha1, "0", "shop:1"], "0");
    let (warnings, rules) = (warnings(&proxy, "app"), enforce(&proxy, "app"));
    server.client().ok("MSET shop:2 v blog:1 v");
    server.client().ok("SCRIPT FLUSH");
    app.fails(["EVALSHA", &sha1, "0", "shop:2"], "NOSCRIPT");
    app.is(["SCRIPT", "EXISTS", &sha1], "[0]");
    app.is(["SCRIPT", "LOAD", DELETE], &sha1);
    app.is(["EVAL", DELETE, "0", "shop:2"], "1");
    if kind == Kind::Redis50 {
        let vetting = format!("script={sha1}: it must be vetted");
        assert_has(&warnings, &[&vetting, "no mirror", "every key"], &[]);
        return assert_eq!(server.calls("monitor"), 0);
    }
    assert_has(&rules, &[" ~shop:* ", " +del "], &["script=", "+@"]);
    assert_eq!(warnings, "");
    assert!(app.call(["EVALSHA", &sha1, "0", "blog:1"]).is_error());
    server.client().is("GET blog:1", "v");
}

fn a_script_that_is_learned_from_answers_as_ever(kind: Kind) {
    let (server, proxy) = stack(kind);
    let scripts = [
        "return {1, 'a', false, {ok = 'b'}, {err = 'c'}, 2.5}",
        "redis.call('set', 'a', 'x')\n\nreturn redis.call('incr', 'a')",
        "\nerror('line two')",
        "return nil +",
        "#!lua \"a\\r\\n-b\\r\\n*2\"\nreturn 1",
        "return {#KEYS, #ARGV, redis.sha1hex(ARGV[1])}",
    ];
    let transcript = |mut client: Client| {
        server.client().ok("SCRIPT FLUSH");
        let mut requests = Vec::new();
        for (script, sha1) in scripts.map(|script| (script.to_owned(), sha1_of(script))) {
            let call =
                |name: &str, word: &str| [name, word, "1", "k", "v"].map(String::from).into();
            let exists = vec!["SCRIPT".into(), "EXISTS".into(), sha1.clone()];
            let (by_sha1, by_text): (Vec<_>, _) = (call("EVALSHA", &sha1), call("EVAL", &script));
            requests.extend([by_sha1.clone(), exists.clone(), by_text.clone(), exists]);
            requests.extend([vec!["MULTI".into()], by_text, by_sha1, vec!["EXEC".into()]]);
        }
        client.send_all(&requests);
        Vec::from_iter(requests.iter().map(|_| client.read()))
    };
    let usual = transcript(proxy.user("usual", "~* &* +@all"));
    assert_eq!(transcript(proxy.user("app", LEARNER)), usual);
}

#[test]
fn calls_are_learned_from_transactions_functions_and_scripts_that_fail() {
    let (server, proxy) = enforcing("");
    let library = "#!lua name=l\n\
        redis.register_function('f', function(_, args) return redis.call('hlen', args[1]) end)";
    server.client().is(["FUNCTION", "LOAD", library], "l");
    let mut app = proxy.user("app", LEARNER);
    let mut work = |id: u32| {
        app.is(format!("FCALL f 0 function:{id}"), "0");
        let failing = "_G.redis['call']('zadd', ARGV[1], 1, 'a') error('late')";
        app.fails(["EVAL", failing, "0", &format!("failing:{id}")], "late");
        let [first, second] = ["'rpush', 'first:'", "'publish', 'second:'"]
            .map(|call| format!(r#"EVAL "return redis.call({call} .. ARGV[1], 'v')" 0 {id}"#));
        app.transaction(&[&first, "GET between:1", &second])
            .is("[1 nil 0]");
    };
    work(1);
    let names = " %R~between:* ~failing:* ~first:* %R~function:* &second:* ";
    assert_has(
        &enforce(&proxy, "app"),
        &[names],
        &["script=", "function=", "+@"],
    );
    work(2);
    app.fails("FCALL f 0 blog:1", "key");
}

#[test]
fn a_branch_that_has_not_run_yet_will_be_allowed() {
    let (_server, proxy) = enforcing("");
    let script = "local rcall = redis.call if ARGV[1] == 'rare' then return rcall(\"HSET\", KEYS[1], 'a', 1) \
                  elseif ARGV[1] == 'wipe' then rcall('flushall') end";
    let mut app = proxy.user("app", LEARNER);
    app.is(["SCRIPT", "LOAD", script], &sha1_of(script));
    app.is(["EVALSHA", &sha1_of(script), "1", "job:1", "usual"], "nil");
    assert_has(&enforce(&proxy, "app"), &[" +hset "], &["flushall"]);
    app.is(["EVAL", script, "1", "job:2", "rare"], "1");
}

#[test]
fn only_the_script_that_lists_keys_is_vetted_and_the_suggestion_says_why() {
    let (_server, proxy) = enforcing("");
    let listing = "return redis.call('keys', ARGV[1])";
    for (user, rules) in [("app", ""), ("shop", "namespace=shop script=*")] {
        let mut app = proxy.user(user, &format!("{LEARNER} {rules}"));
        let mut work = || {
            app.is(["EVAL", listing, "0", "cart:*"], "[]");
            app.is(["EVAL", DELETE, "0", "cart:1"], "0");
        };
        work();
        let rule = format!("script={}", sha1_of(listing));
        assert_has(
            &warnings(&proxy, user),
            &[&rule, "calls KEYS", "every key"],
            &[],
        );
        let absent = [&sha1_of(DELETE), "+keys", "shop:"];
        assert_has(&enforce(&proxy, user), &[&rule, " ~cart:* "], &absent);
        work();
        app.fails(["EVAL", DELETE, "0", "blog:1"], "key");
    }
}

#[test]
fn a_script_is_vetted_only_if_a_mirror_cannot_run_the_rest_of_its_transaction() {
    let (_server, proxy) = enforcing("");
    let script = format!(r#"EVAL "{DELETE}" 0 cart:1"#);
    for (other, is_vetted) in [
        ("SORT cart:2", true),
        ("PING", false),
        ("CLIENT SETNAME a", false),
        ("SCRIPT LOAD return", false),
    ] {
        let mut app = proxy.user("app", LEARNER);
        let before = app.transaction(&[&script, other]);
        let warnings = warnings(&proxy, "app");
        assert_eq!(
            warnings.contains("shares a transaction with"),
            is_vetted,
            "{warnings}"
        );
        enforce(&proxy, "app");
        assert_eq!(app.transaction(&[&script, other]), before);
        proxy.client().is("ACL DELUSER app", "1");
    }
}

#[test]
fn reading_and_writing_are_joined_where_that_saves_a_script_from_being_vetted() {
    let (_server, proxy) = stack(Kind::Redis62);
    let mut app = proxy.user("app", LEARNER);
    app.is("GET price:1", "nil");
    app.is(["EVAL", DELETE, "0", "cart:1"], "0");
    assert_has(
        &enforce(&proxy, "app"),
        &[" ~cart:* ~price:* "],
        &["script="],
    );
    app.is(["EVAL", DELETE, "0", "cart:2"], "0");
}

#[test]
fn over_a_cluster_every_nodes_scripts_are_learned() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let script = "return redis.call('incr', KEYS[1] .. ':' .. ARGV[1])";
    let stems = ["{a}", "{b}", "{c}"];
    assert_eq!(stems.map(Cluster::first_owner), [2, 0, 1]);
    for (user, rules) in [
        ("app", ""),
        ("shop", "namespace=shop"),
        ("blog", "namespace={blog}"),
    ] {
        let mut app = proxy.user(user, &format!("{LEARNER} {rules}"));
        app.is(["SCRIPT", "LOAD", script], &sha1_of(script));
        let mut work = |id: u32| {
            for stem in stems {
                let call = |name: &str| format!("EVALSHA {} 1 {stem} {name}:{id}", sha1_of(script));
                app.is(call("alone"), "1");
                app.transaction(&[&call("queued")]).is("[1]");
            }
        };
        work(1);
        assert_has(
            &enforce(&proxy, user),
            &[" ~{a}:alone:* ~{a}:queued:* "],
            &["script=", "+@"],
        );
        work(2);
        app.fails(["EVAL", script, "1", "{a}", "other"], "key");
    }
}

/// On a Unix socket, `MONITOR` shows one address for all connections.
#[test]
fn nobody_is_suggested_what_anothers_script_has_called() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket").display().to_string();
    let _server = Server::with(Kind::Redis70, &format!("unixsocket {socket}"));
    let proxy = Proxy::to(&format!("unix://{socket}"))
        .flag("workers", "2")
        .start();
    let users = [("ann", LEARNER), ("bob", LEARNER), ("eve", "~* &* +@all")];
    // It calls what looks like a fence, and then what looks like a line of its own.
    let script = "redis.call('echo', 'respgate:fence:0/' .. string.rep('0', 32)) \
                  redis.call('echo', '\"\\r\\n+1.0 [0 lua] \"get\" \"forged') \
                  return redis.call('get', ARGV[1])";
    in_parallel(users.len(), |index| {
        let (name, rules) = users[index];
        let (mut client, key) = (proxy.user(name, rules), format!("{name}:1"));
        // Long requests end at any point of the server's reads.
        let request = |n: usize| ["EVAL", script, "0", &key, &"x".repeat(n * 53)].map(String::from);
        client.send_all((0..150).map(request));
        (0..150).for_each(|_| client.read().is("nil"));
    });
    for name in ["ann", "bob"] {
        assert_has(
            &suggested(&proxy, name),
            &[&format!("resetchannels %R~{name}:* db=0")],
            &[],
        );
    }
}

#[test]
fn the_upstream_is_watched_only_while_a_learners_scripts_run_and_again_after_a_restart() {
    let (mut server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    app.is("GET cart:1", "nil");
    proxy.client().is(["EVAL", DELETE, "0", "other:1"], "0");
    assert_eq!(server.calls("monitor"), 0);
    app.is(["EVAL", DELETE, "0", "first:1"], "0");
    assert_eq!(monitors(&server), 1);
    assert_has(&suggested(&proxy, "app"), &["~first:*"], &["other"]);
    server.restart();
    app.eventually_is("GET cart:1", "nil");
    app.is(["EVAL", DELETE, "0", "second:1"], "0");
    eventually("nothing is watched", || monitors(&server) == 0);
    assert_has(&suggested(&proxy, "app"), &["~second:*"], &[]);
}

#[test]
fn on_a_busy_server_watching_pauses_but_a_new_script_is_not_missed() {
    let (server, proxy) = enforcing("");
    let (mut app, mut neighbour) = (proxy.user("app", LEARNER), server.client());
    let value = "v".repeat(MEGABYTE);
    eventually("watching has paused", || {
        app.is(["EVAL", DELETE, "0", "usual:1"], "0");
        neighbour.ok(["SET", "large", &value]);
        monitors(&server) == 0
    });
    // The server can see the connection close before the proxy has noted the pause.
    std::thread::sleep(std::time::Duration::from_millis(300));
    app.is(
        [
            "EVAL",
            "return redis.call('get', ARGV[1])",
            "0",
            "nightly:1",
        ],
        "nil",
    );
    assert_has(&suggested(&proxy, "app"), &["~nightly:* ~usual:*"], &[]);
}

#[test]
fn the_last_call_of_a_long_run_is_learned() {
    let (_server, proxy) = enforcing("");
    let script =
        "for n = 1, 10000 do redis.call('get', 'item:' .. n) end return redis.call('incr', 'done')";
    proxy.user("app", LEARNER).is(["EVAL", script, "0"], "1");
    assert_has(&suggested(&proxy, "app"), &[" ~done %R~item:* "], &[]);
}

#[test]
fn without_monitor_a_script_is_still_confined_and_the_suggestion_says_what_it_lacks() {
    let server = Server::with(Kind::Redis70, "rename-command MONITOR \"\"");
    let proxy = Proxy::to(&server.address()).start();
    let script = "return redis.call('incr', KEYS[1])";
    server
        .client()
        .is(["SCRIPT", "LOAD", script], &sha1_of(script));
    let mut app = proxy.user("app", LEARNER);
    app.is(["EVALSHA", &sha1_of(script), "1", "count:1"], "1");
    assert_has(
        &warnings(&proxy, "app"),
        &["never seen to run", "refuses MONITOR", "+@write: "],
        &[],
    );
    proxy.wait_for_log("cannot learn what scripts call");
    assert_has(&enforce(&proxy, "app"), &[" ~count:* "], &["script="]);
    app.is(["EVALSHA", &sha1_of(script), "1", "count:2"], "1");
    app.fails(["EVAL", DELETE, "0", "blog:1"], "key");
    app.fails("FLUSHALL", "NOPERM");
}

#[test]
fn a_few_runs_that_were_missed_are_warned_of() {
    let server = Server::start(Kind::Redis70);
    let proxy = Proxy::to(&server.address()).start();
    let mut app = proxy.user("app", LEARNER);
    (0..20).for_each(|_| app.is(["EVAL", DELETE, "0", "usual:1"], "0"));
    assert_eq!(warnings(&proxy, "app"), "");
    server.client().ok("ACL SETUSER default -monitor");
    let clients = server.call("CLIENT LIST").text();
    let monitor = clients.lines().find(|line| line.contains("flags=O"));
    if let Some(id) = monitor.and_then(|line| line.strip_prefix("id=")?.split(' ').next()) {
        server.call(format!("CLIENT KILL ID {id}"));
    }
    app.is(["EVAL", "return 1", "0"], "1");
    proxy.wait_for_log("cannot learn what scripts call");
    app.is(["EVAL", DELETE, "0", "nightly:1"], "0");
    assert_has(
        &warnings(&proxy, "app"),
        &["only 20 of its 21 runs (the upstream refuses MONITOR"],
        &[],
    );
}

#[test]
fn in_shadow_mode_the_calls_that_leave_no_record_are_learned() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", "~cart:* +eval shadow learn");
    app.is(["EVAL", DELETE, "0", "missed:1"], "0");
    assert_has(&suggested(&proxy, "app"), &[" ~missed:* ", " +del "], &[]);
}

#[test]
fn without_monitor_a_script_gets_its_declared_keys_and_the_commands_in_its_text() {
    let server = Server::with(Kind::Redis70, "rename-command MONITOR \"\"");
    let proxy = Proxy::to(&server.address()).start();
    let request = ["EVAL", DELETE, "1", "declared:1", "hidden:1"];
    proxy.user("app", LEARNER).is(request, "0");
    let absent = ["hidden", "+@", "script="];
    assert_has(
        &suggested(&proxy, "app"),
        &[" ~declared:* ", " +del "],
        &absent,
    );
}

#[test]
fn without_mirrors_functions_are_vetted_by_name_and_scripts_beyond_256_as_one() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--script-mirrors no");
    let library = "#!lua name=l\nredis.register_function('f', function() return 0 end)";
    server.client().is(["FUNCTION", "LOAD", library], "l");
    let mut app = proxy.user("app", LEARNER);
    app.is("FCALL f 0", "0");
    let mut run = |n: u32| app.is(format!("EVAL 'return {n}' 0"), &n.to_string());
    (2..=256).for_each(&mut run);
    assert_has(&suggested(&proxy, "app"), &[" function=f"], &["script=*"]);
    (257..260).for_each(&mut run);
    let rules = suggested(&proxy, "app");
    assert_has(&rules, &[" script=*"], &[]);
    assert_eq!(rules.matches(" script=").count(), 256);
}

#[test]
fn watching_does_not_pause_within_its_first_16_mib() {
    let (server, proxy) = enforcing("");
    let (mut app, mut neighbour) = (proxy.user("app", LEARNER), server.client());
    let value = "v".repeat(MEGABYTE);
    // By now the script is familiar, so it would end no pause.
    (0..16).for_each(|_| app.is(["EVAL", DELETE, "0", "usual:1"], "0"));
    for _ in 0..15 {
        neighbour.ok(["SET", "large", &value]);
        app.is(["EVAL", DELETE, "0", "usual:1"], "0");
    }
    app.is(["EVAL", DELETE, "0", "late:1"], "0");
    eventually("the last run has been watched", || {
        suggested(&proxy, "app").contains("~late:")
    });
}
