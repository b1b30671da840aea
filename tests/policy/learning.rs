//! From a real workload to rules that allow it and little else.

use crate::enforcing;
use crate::support::*;

/// Learns from one run, applies the suggestion, and runs again with new ids.
fn learn_and_enforce(workload: Workload) -> (Server, Proxy, String) {
    let (server, proxy) = enforcing("");
    proxy.user("app", "~* &* +@all learn");
    workload.run(&proxy.url("app"), 1).success();
    let mut admin = proxy.client();
    let rules = admin.call("ACL SUGGEST app").text();
    println!("{rules}");
    admin.ok(format!("ACL SETUSER app {rules} nolearn"));
    workload.run(&proxy.url("app"), 2).success();
    admin.is("ACL LOG", "[]");
    assert!(rules.matches('~').count() <= 4, "{rules}");
    (server, proxy, rules)
}

#[test]
fn a_bullmq_queue() {
    let (_server, proxy, rules) = learn_and_enforce(Workload::Queue);
    assert!(
        rules.contains(" ~t:bull:mail:* ") && rules.contains(" script="),
        "{rules}"
    );
    let mut app = proxy.login("app", PASSWORD);
    for request in [
        "BZPOPMIN t:bull:other:marker 1",
        "SADD t:bull:mail:x 1",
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
    let mut admin = proxy.client();
    let requests = [
        "PUBLISH room:17 hi",
        "SELECT 2",
        "SET 'a b*[' 1",
        "GET ''",
        "PSUBSCRIBE news.*",
    ];
    let run = |mut client: Client| requests.map(|request| client.call(request).text());
    let before = run(proxy.user("app", "~* &* +@all learn"));
    let rules = admin.call("ACL SUGGEST app").text();
    assert!(
        rules.ends_with(
            r"%R~ %W~a?b\*\[ &news.* &room:* db=2 -@all +get +psubscribe +publish +select +set"
        ),
        "{rules}"
    );
    admin.ok(format!("ACL SETUSER app {rules}"));
    assert_eq!(run(proxy.login("app", PASSWORD)), before);
}
