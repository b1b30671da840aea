//! `ACL SUGGEST user VERBOSE`.

use std::time::{Duration, SystemTime};

use super::{LEARNER, assert_has, enforce, suggested, warnings};
use crate::enforcing;
use crate::support::*;

fn details_of(verbose: &Reply, rule: &str) -> String {
    let mut rules = verbose.field("details").items().iter();
    let found = rules.find(|details| details.field("rule").text() == rule);
    let found = found.unwrap_or_else(|| panic!("no {rule} in {verbose}"));
    ["requests", "names", "sample"]
        .map(|name| found.field(name).text())
        .join(" ")
}

in_both_protocols!(it_says_what_each_rule_rests_on_and_when_learning_has_settled);

fn it_says_what_each_rule_rests_on_and_when_learning_has_settled(protocol: u8) {
    let (_server, proxy) = enforcing("");
    let (mut admin, mut app) = (
        proxy.client().speaking(protocol),
        proxy.user("app", LEARNER),
    );
    admin.fails("ACL SUGGEST app VERBOSE", "has recorded nothing");
    admin.fails("ACL SUGGEST nobody VERBOSE", "not found");
    app.is("MGET cart:1 cart:2 cart:1:note", "[nil nil nil]");
    for n in 0..30 {
        app.is(format!("GET cart:{}", n % 10), "nil");
    }
    admin.fails("ACL SUGGEST app LOUD", "syntax error");
    admin.fails("ACL SUGGEST app VERBOSE LOUD", "syntax error");
    let settled = admin.call("ACL SUGGEST app verbose");
    settled.field("rules").is(&suggested(&proxy, "app"));
    settled.field("warnings").is("[]");
    settled.field("requests").is("31");
    settled.field("requests-since-new").is("29");
    assert_eq!(details_of(&settled, "%R~cart:*"), "31 11 cart:1");
    assert_eq!(details_of(&settled, "+get"), "30 10 cart:0");
    assert_eq!(details_of(&settled, "+ping"), "0 0 nil");

    app.is("GET cart:77", "nil");
    let later = admin.transaction(&["ACL SUGGEST app VERBOSE"]);
    assert_eq!(
        later.items()[0].field("last-new"),
        settled.field("last-new")
    );
    app.ok("SET cart:77 v");
    let unsettled = admin.call("ACL SUGGEST app VERBOSE");
    unsettled.field("requests-since-new").is("0");
}

#[test]
fn it_warns_of_what_is_wide_dangerous_or_may_not_last() {
    let (_server, proxy) = enforcing("");
    for (request, parts) in [
        (
            "GET V1StGXR8_Z5jdHi6B-myT",
            &["%R~*: ", "no literal stem", "namespace="][..],
        ),
        ("GET 17", &["%R~[0-9]*: ", "no literal stem", "namespace="]),
        ("PSUBSCRIBE *", &["&*: ", "every channel", "namespace="]),
        ("KEYS cart:*", &["+keys: ", "@dangerous"]),
        ("CONFIG SET maxmemory 0", &["+config|set): ", "every key"]),
        ("CLIENT TRACKING ON BCAST", &["alldbs: "]),
        (
            "SET worker:web-a:heartbeat 1",
            &["%W~worker:web-a:heartbeat: ", "host name"],
        ),
        (
            "SET ash:4127:0a1b2c3d4e5f 1",
            &["%W~ash:*:*: ", "host name"],
        ),
        (
            "MGET org:7:item:1 org:7:item:2",
            &["%R~org:7:item:*: 7 ", "never varied"],
        ),
        ("PSUBSCRIBE room:17:*", &["&room:17:*: ", "another id"]),
        (
            "PSUBSCRIBE 'a b*'",
            &["will be refused for patterns like 'a b*'"],
        ),
        ("NEWER-COMMAND x", &["'NEWER-COMMAND' will be refused"]),
    ] {
        proxy.user("app", LEARNER).call(request);
        assert_has(&warnings(&proxy, "app"), parts, &[]);
        proxy.client().is("ACL DELUSER app", "1");
    }
}

#[test]
fn a_hostile_name_stays_one_printable_pattern() {
    let (_server, proxy) = enforcing("");
    let mut app = proxy.user("app", LEARNER);
    let names = [
        "x +@all",
        "y\r\n+acl",
        "z\x1b[2J",
        "w\u{202e}\0",
        "v) (~* +@all",
        "u'\"",
    ];
    let mut work = || {
        for name in names {
            app.is(["GET", name], "nil");
            app.is(
                [
                    "EVAL",
                    "return redis.call('get', 'lua:' .. ARGV[1])",
                    "0",
                    name,
                ],
                "nil",
            );
        }
    };
    work();
    let verbose = proxy.client().call("ACL SUGGEST app VERBOSE").text();
    assert!(
        verbose.bytes().all(|byte| (b' '..=b'~').contains(&byte)),
        "{verbose:?}"
    );
    assert_has(
        &enforce(&proxy, "app"),
        &[],
        &[" +@all", " +acl", " (", " ~*"],
    );
    work();
    app.fails("GET blog:1", "NOPERM");
}

#[test]
fn it_gives_times_reasons_and_notes_and_counts_a_scripts_call() {
    let (_server, proxy) = enforcing("");
    let before = SystemTime::now() - Duration::from_millis(1);
    let mut app = proxy.user("app", LEARNER);
    app.is(["EVAL", "return redis.call('get', '17')", "0"], "nil");
    let verbose = wait_for("a second has passed with nothing new", || {
        let verbose = proxy.client().call("ACL SUGGEST app VERBOSE");
        (verbose.field("seconds-since-new").integer() > 0).then_some(verbose)
    });
    verbose.field("requests").is("2");
    assert_has(&verbose.field("notes").text(), &["namespace="], &[]);
    let time = |of: &Reply, name| humantime::parse_rfc3339(&of.field(name).text()).unwrap();
    let (began, last_new) = (time(&verbose, "began"), time(&verbose, "last-new"));
    assert!([before, began, last_new, SystemTime::now()].is_sorted());

    let details = |rule: &str| {
        let mut all = verbose.field("details").items().iter();
        all.find(|one| one.field("rule").text() == rule)
            .expect(rule)
    };
    details("+get").field("reason").is("called by a script");
    details("+evalsha").field("reason").is("goes with EVAL");
    let keys = details("%R~[0-9]*");
    keys.field("reason").is("keys used");
    assert_eq!(time(keys, "last-new"), last_new);
    assert_has(&keys.field("warnings").text(), &["no literal stem"], &[]);
}
