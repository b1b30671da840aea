//! Errors, `explain`, `ACL DRYRUN`, `ACL EXPLAIN` and `ACL SUGGEST` take and give the client's names.

use crate::support::*;
use crate::{ALL, assert_has, enforcing, offline, tenant_with};

const USER: &str = "user app on nopass namespace=shop ~cart:* &news +@all";

#[test]
fn a_denial_does_not_show_the_prefix() {
    let (_server, proxy) = enforcing(USER);
    let mut app = proxy.login("app", "any");
    for request in [
        "GET order:1",
        "PUBLISH sport v",
        "EVAL \"return redis.call('get', 'order:1')\" 0",
    ] {
        let error = app.fails(request, "permissions");
        assert!(!error.contains("shop"), "{error}");
    }
}

#[test]
fn dryrun_gives_the_verdict_that_the_request_would_get() {
    let (_server, proxy) = enforcing(USER);
    let mut admin = proxy.client();
    admin.ok("ACL DRYRUN app GET cart:1");
    admin.ok("ACL DRYRUN app PUBLISH news v");
    for (request, cause) in [
        ("GET order:1", "'order:1'"),
        ("GET shop:cart:1", "'shop:cart:1'"),
        ("PUBLISH sport v", "'sport'"),
        ("SWAPDB 0 1", "swapdb"),
        ("FLUSHDB", "flushdb"),
    ] {
        assert_has(
            &admin.call(format!("ACL DRYRUN app {request}")).text(),
            &[cause],
        );
    }
}

#[test]
fn acl_explain_shows_both_names() {
    let (_server, proxy) = enforcing(USER);
    let explanation = proxy.client().call("ACL EXPLAIN app GET cart:1").text();
    assert_has(&explanation, &["allowed", "'cart:1'", "'shop:cart:1'"]);
}

#[test]
fn explain_shows_both_names_and_a_fix_that_works() {
    let explain =
        |policy: &str| offline(policy, "explain --acl-file f.acl --user app -- GET order:1");
    let (code, output) = explain(USER);
    assert_eq!(code, 1, "{output}");
    assert_has(&output, &["'order:1'", "'shop:order:1'"]);
    let (_, rest) = output.split_once("ACL SETUSER app ").expect(&output);
    let (code, output) = explain(&format!("{USER} {}", rest.lines().next().unwrap()));
    assert_eq!(code, 0, "{output}");
}

#[test]
fn explain_blames_the_namespace_for_what_no_grant_can_allow() {
    let (code, output) = offline(USER, "explain --acl-file f.acl --user app -- SWAPDB 0 1");
    assert_eq!(code, 1, "{output}");
    assert_has(&output, &["namespace"]);
    assert!(!output.contains("+swapdb"), "{output}");
}

#[test]
fn a_suggestion_has_the_clients_names_and_keeps_the_namespace() {
    let (server, proxy) = enforcing("");
    let script = "return redis.call('get', KEYS[1])";
    let work = |mut client: Client, id: u32| {
        client.ok(format!("SET cart:{id} v"));
        client.is(format!("PUBLISH room:{id} hi"), "0");
        client.is(["EVAL", script, "1", &format!("cart:{id}")], "v");
    };
    work(tenant_with(&proxy, "shop", &format!("{ALL} learn")), 17);
    let mut admin = proxy.client();
    let rules = admin.call("ACL SUGGEST shop").text();
    assert_has(&rules, &[" ~cart:* ", "&room:* ", " +get "]);
    assert!(
        !rules.contains("shop:") && !rules.contains("script="),
        "{rules}"
    );
    admin.ok(format!("ACL SETUSER shop {rules} nolearn"));
    work(proxy.login("shop", PASSWORD), 18);
    proxy
        .login("shop", PASSWORD)
        .fails("SET order:1 v", "NOPERM");
    server.client().is("GET shop:cart:18", "v");
}
