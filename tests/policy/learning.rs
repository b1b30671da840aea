//! From a real workload to rules that allow it and little else.

mod scripts;
mod verbose;

use crate::enforcing;
use crate::support::*;

const LEARNER: &str = "~* &* +@all learn";

fn suggested(proxy: &Proxy, user: &str) -> String {
    proxy.client().call(["ACL", "SUGGEST", user]).text()
}

fn warnings(proxy: &Proxy, user: &str) -> String {
    let verbose = proxy.client().call(["ACL", "SUGGEST", user, "VERBOSE"]);
    verbose.field("warnings").texts().join("\n")
}

/// Applies the suggestion, and gives it with a space at either end.
fn enforce(proxy: &Proxy, user: &str) -> String {
    let rules = suggested(proxy, user);
    let request = ["ACL", "SETUSER", user].into_iter().chain(rules.split(' '));
    proxy
        .client()
        .ok(Vec::from_iter(request.chain(["nolearn"])));
    format!(" {rules} ")
}

#[track_caller]
fn assert_has(text: &str, present: &[&str], absent: &[&str]) {
    let is_right = present.iter().all(|part| text.contains(part))
        && !absent.iter().any(|part| text.contains(part));
    assert!(
        is_right,
        "wanted {present:?} and not {absent:?} in:\n{text}"
    );
}

/// Learns from one run, applies the suggestion, and runs again with new ids.
fn learn_and_enforce(workload: Workload) -> (Server, Proxy, String) {
    let (server, proxy) = enforcing("");
    proxy.user("app", LEARNER);
    workload.run(&proxy.url("app"), 1).success();
    let rules = enforce(&proxy, "app");
    workload.run(&proxy.url("app"), 2).success();
    proxy.client().is("ACL LOG", "[]");
    assert!(rules.matches('~').count() <= 4, "{rules}");
    (server, proxy, rules)
}

#[test]
fn a_bullmq_queue() {
    let (_server, proxy, rules) = learn_and_enforce(Workload::Queue);
    assert_has(&rules, &[" ~t:bull:mail:* "], &["script="]);
    let mut app = proxy.login("app", PASSWORD);
    for request in [
        "BZPOPMIN t:bull:other:marker 1",
        "PFADD t:bull:mail:x 1",
        "FLUSHALL",
        "SELECT 1",
    ] {
        app.fails(request, "NOPERM");
    }
}

#[test]
fn a_redis_py_cache_with_a_lock() {
    let (_server, proxy, rules) = learn_and_enforce(Workload::Cache);
    assert!(rules.contains(" %R~t:catalog:item:* "), "{rules}");
    let mut app = proxy.login("app", PASSWORD);
    for request in [
        "SET t:catalog:item:1 x",
        "GET t:catalog:price:1",
        "GET other",
        "LPUSH t:cache:page:1 x",
    ] {
        app.fails(request, "NOPERM");
    }
}

#[test]
fn channels_databases_and_odd_names_make_valid_rules() {
    let (_server, proxy) = enforcing("");
    let requests = [
        "PUBLISH room:17 hi",
        "SELECT 2",
        "SET 'a b*[' 1",
        "GET ''",
        "PSUBSCRIBE news.*",
    ];
    let run = |mut client: Client| requests.map(|request| client.call(request).text());
    let before = run(proxy.user("app", LEARNER));
    let names = r" %R~ %W~a?b\*\[ &news.* &room:* db=2 -@all ";
    assert_has(&enforce(&proxy, "app"), &[names], &[]);
    assert_eq!(run(proxy.login("app", PASSWORD)), before);
}

#[test]
fn a_name_keeps_its_stem_and_loses_what_varies() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    let result = "celery-task-meta-0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01";
    app.ok(["SET", result, "v"]);
    app.is(["GET", result], "v");
    for queue in 11..=20 {
        app.is(format!("INCR bull:mail-{queue}:1"), "1");
        app.is(format!("LRANGE bull:mail-{queue}:1:logs 0 -1"), "[]");
    }
    let names = " resetchannels ~bull:mail-*:* ~celery-task-meta-* db=0 ";
    assert_has(&enforce(&proxy, "app"), &[names], &[]);
    app.is("INCR bull:mail-47:9", "1");
    app.fails("INCR bull:billing:9", "NOPERM");
    app.fails("GET celery", "NOPERM");
}

#[test]
fn what_goes_with_a_command_is_granted_before_it_is_sent() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    app.ok("WATCH cart:1");
    app.transaction(&["INCR cart:1"]).is("[1]");
    app.pipeline(&[("MULTI", "OK"), ("DEL cart:1", "QUEUED"), ("DISCARD", "OK")]);
    for request in ["SSUBSCRIBE room:1", "SUBSCRIBE room:2", "PSUBSCRIBE news.*"] {
        assert!(!app.call(request).is_error());
    }
    assert_has(
        &enforce(&proxy, "app"),
        &[],
        &["+info", "+eval", "+publish"],
    );
    for request in ["SUNSUBSCRIBE", "UNSUBSCRIBE", "PUNSUBSCRIBE"] {
        assert!(!app.call(request).is_error(), "{request}");
    }
    proxy.login("app", PASSWORD).pipeline(&[
        ("CLIENT SETNAME worker", "OK"),
        ("CLIENT SETINFO lib-name test", "OK"),
        ("SELECT 0", "OK"),
        ("PING", "PONG"),
        ("WATCH cart:2", "OK"),
        ("UNWATCH", "OK"),
        ("MULTI", "OK"),
        ("DEL cart:2", "QUEUED"),
        ("DISCARD", "OK"),
        ("SELECT 1", "-NOPERM"),
    ]);
}

#[test]
fn a_client_that_connected_before_learning_began_can_connect_again() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", "~* &* +@all");
    proxy.client().ok("ACL SETUSER app learn");
    app.is("GET cart:1", "nil");
    assert_has(
        &warnings(&proxy, "app"),
        &["Restart the application", "+info: "],
        &[],
    );
    assert_has(&enforce(&proxy, "app"), &[" +echo ", " +client|id "], &[]);
    assert_eq!(proxy.login("app", PASSWORD).info("loading"), "0");
}

#[test]
fn what_reaches_every_key_does_not_open_them_to_other_commands() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    app.ok("SET cart:1 v");
    app.ok("FLUSHDB");
    let selector = "(%W~* resetchannels db=0 +flushdb)";
    assert_has(
        &warnings(&proxy, "app"),
        &[selector, "every key", "namespace="],
        &[],
    );
    assert_has(&enforce(&proxy, "app"), &[" %W~cart:* ", selector], &[]);
    app.ok("FLUSHDB");
    app.fails("SET blog:1 v", "NOPERM");
}

#[test]
fn a_role_with_a_placeholder_allows_the_patterns_inside_its_prefix() {
    let policy = "role tenant &${tenant}:* +@all\nrole plain &shop:* +@all\n\
                  deny all to subscribe on &shop:secret*";
    let (_server, proxy) = enforcing(policy);
    let (mut admin, pattern) = (proxy.client(), "PSUBSCRIBE shop:/0.celery.pidbox");
    for rules in ["&shop:* +@all", "role=plain", "role=tenant attr.tenant=sh*"] {
        proxy.user("other", rules).fails(pattern, "NOPERM");
    }
    let mut shop = proxy
        .user("shop", "role=tenant attr.tenant=shop")
        .speaking(3);
    for outside in ["*", "shop*", "shop?*", "[s]hop:*", "blog:*"] {
        shop.fails(["PSUBSCRIBE", outside], "NOPERM");
    }
    shop.is(pattern, ">[psubscribe shop:/0.celery.pidbox 1]");
    shop.is("PSUBSCRIBE shop:s*", ">[psubscribe shop:s* 2]");
    admin.is("PUBLISH shop:secret hidden", "1");
    admin.ok("ACL SETROLE tenant -flushall");
    admin.is("PUBLISH shop:sale shown", "1");
    shop.receives("pmessage shop:s* shop:sale shown");
    admin.ok("ACL SETUSER shop attr.tenant=blog");
    admin.call("PUBLISH shop:sale late");
    shop.is_closed();
}

#[test]
fn a_suggestion_replaces_grants_and_roles() {
    let (_server, proxy) = enforcing("role r ~role:* +get");
    let rules = "~cart:* ~own:* +get (~selector:* +get) role=r script=* learn";
    let mut app = proxy.user("app", rules);
    app.is("GET cart:1", "nil");
    enforce(&proxy, "app");
    for key in ["own:1", "selector:1", "role:1"] {
        app.fails(["GET", key], "NOPERM");
    }
    assert_has(&proxy.client().call("ACL LIST").text(), &[], &["script="]);
}

#[test]
fn what_is_learned_outlasts_nolearn_and_goes_with_the_user() {
    let (_server, proxy) = enforcing("");
    let (mut admin, mut app) = (proxy.client(), proxy.user("app", LEARNER));
    app.is("GET cart:1", "nil");
    admin.ok("ACL SETUSER app nolearn");
    app.is("GET later:1", "nil");
    assert_has(&suggested(&proxy, "app"), &["~cart:*"], &["later"]);
    admin.is("ACL DELUSER app", "1");
    proxy.user("app", LEARNER);
    admin.fails("ACL SUGGEST app", "has recorded nothing");
}

#[test]
fn each_command_brings_just_the_companions_that_the_manual_lists() {
    let (_server, proxy) = enforcing("");
    let cluster = "asking cluster|nodes cluster|shards cluster|slots readonly";
    for (request, expected) in [
        ("TIME", "time"),
        ("WATCH k", "discard exec multi unwatch watch"),
        ("MULTI", "discard exec multi"),
        ("EVAL return 0", "eval evalsha script|exists script|load"),
        ("CLIENT TRACKING ON", "client|id client|tracking"),
        ("CLUSTER SLOTS", cluster),
        ("CLUSTER SHARDS", cluster),
        ("CLUSTER NODES", cluster),
    ] {
        proxy.user("app", LEARNER).call(request);
        let rules = suggested(&proxy, "app");
        let mut granted = Vec::from_iter(rules.split(' ').filter_map(|one| one.strip_prefix('+')));
        granted
            .retain(|name| !["ping", "select", "client|setname", "client|setinfo"].contains(name));
        assert_eq!(granted.join(" "), expected, "{request}");
        proxy.client().is("ACL DELUSER app", "1");
    }
}

#[test]
fn it_takes_48_words_to_let_a_key_be_written_that_was_only_read() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    app.is("GET u:config", "nil");
    for n in 0..47 {
        assert_eq!(suggested(&proxy, "app").matches("u:").count(), n + 1);
        let word = [n / 7, n % 7].map(|digit| ["ko", "mu", "pi", "su", "to", "li", "nu"][digit]);
        app.ok(format!("SET u:{} v", word.concat()));
    }
    assert_has(&suggested(&proxy, "app"), &[" ~u:* "], &["config"]);
}

#[test]
fn subscription_patterns_beyond_256_are_left_out_with_a_warning() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    for n in 1..=257 {
        app.call(format!("PSUBSCRIBE room:{n}:*")).text();
    }
    assert_eq!(suggested(&proxy, "app").matches(" &room:").count(), 256);
    assert_has(&warnings(&proxy, "app"), &["like 'room:257:*'"], &[]);
}

#[test]
fn shapes_beyond_512_are_widened_with_a_warning() {
    const CROWDED: &str = "too many kinds of name";
    let (_server, proxy) = enforcing("");
    // Unrelated words, which nothing but a lack of room would join.
    let name = |n: usize| {
        let syllables = ["ko", "mu", "pi", "su", "to", "li", "nu", "ra", "ve"];
        [n / 81, n / 9 % 9, n % 9].map(|at| syllables[at]).concat()
    };
    for (user, command) in [("keys", "SET"), ("channels", "PUBLISH")] {
        let mut app = proxy.user(user, LEARNER);
        (0..512).for_each(|n| drop(app.call([command, &name(n), "v"]).text()));
        assert_has(&warnings(&proxy, user), &[], &[CROWDED]);
        app.call([command, &name(512), "v"]).text();
        assert_has(&warnings(&proxy, user), &[CROWDED], &[]);
    }
}
