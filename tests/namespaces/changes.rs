//! A user whose namespace changes, and a client that changes its namespace.

use crate::support::*;
use crate::{ALL, enforcing, keys_of, tenant};

fn log_in(client: &mut Client, user: &str) {
    client.ok(["AUTH", user, PASSWORD]);
}

for_each!([
    to_another = ("namespace=shop", "namespace=blog"),
    to_braces = ("namespace=shop", "namespace={shop}"),
    to_none = ("namespace=shop", "nonamespace"),
    from_none = ("", "namespace=shop")
]: a_change_closes_the_users_connections);

fn a_change_closes_the_users_connections((before, after): (&str, &str)) {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut idle = proxy.user("app", &format!("{ALL} {before}"));
    let [mut blocked, mut subscriber] = [(); 2].map(|()| proxy.login("app", PASSWORD));
    let mut colleague = tenant(&proxy, "shop");
    blocked.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    proxy.client().ok(format!("ACL SETUSER app {after}"));
    idle.is_closed();
    subscriber.is_closed();
    assert!(blocked.read_until_closed().iter().all(Reply::is_error));
    colleague.is("PING", "PONG");
}

#[test]
fn a_change_in_the_file_closes_them_and_another_edit_does_not() {
    let line = |rules: &str| format!("user app on nopass {ALL} {rules}");
    let (_server, proxy) = enforcing(&line("namespace=shop"));
    let load = |rules: &str| {
        proxy.write_policy(format!("{OPEN}{}\n", line(rules)));
        proxy.client().ok("ACL LOAD");
    };
    let mut app = proxy.login("app", "any");
    load("namespace=shop -del");
    app.pipeline(&[("SET k v", "OK"), ("DEL k", "-NOPERM")]);
    load("namespace=blog");
    app.is_closed();
}

#[test]
fn each_request_of_a_pipeline_runs_in_the_namespace_of_its_login() {
    let (server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "blog");
    tenant(&proxy, "shop").pipeline(&[
        ("RPUSH a 1 2", "2"),
        ("BLPOP a 0", "[a 1]"),
        ("KEYS *", "[a]"),
        (&format!("AUTH blog {PASSWORD}"), "OK"),
        ("SET b 1", "OK"),
        ("KEYS *", "[b]"),
        ("RESET", "RESET"),
        ("SET c 1", "OK"),
    ]);
    assert_eq!(keys_of(&server), ["blog:b", "c", "shop:a"]);
}

#[test]
fn auth_takes_no_subscription_along() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut blog = tenant(&proxy, "blog");
    let mut mover = tenant(&proxy, "shop").speaking(3);
    for request in ["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"] {
        mover.call(request).text();
    }
    log_in(&mut mover, "blog");
    for request in ["PUBLISH shop:news v", "SPUBLISH shop:news v"] {
        server.client().eventually_is(request, "0");
    }
    blog.is("PUBLISH news v", "0");
    mover.is("SUBSCRIBE sport", ">[subscribe sport 1]");
}

#[test]
fn auth_takes_no_watch_along() {
    let (server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "blog");
    let mut mover = tenant(&proxy, "shop");
    mover.ok("WATCH k");
    log_in(&mut mover, "blog");
    server.client().ok("MSET shop:k 1 blog:k 2");
    mover.transaction(&["GET k"]).is("[2]");
}

for_each!([of_read_keys = "", of_all_keys = "BCAST"]: auth_takes_no_tracking_along);

fn auth_takes_no_tracking_along(mode: &str) {
    let (server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "blog");
    let mut mover = tenant(&proxy, "shop").speaking(3);
    mover.pipeline(&[
        (&format!("CLIENT TRACKING on {mode}"), "OK"),
        ("GET k", "nil"),
    ]);
    log_in(&mut mover, "blog");
    server.client().ok("MSET shop:k 1 blog:k 2");
    mover.pipeline(&[("GET k", "2"), ("CLIENT GETREDIR", "-1")]);
    mover.is_silent();
}

#[test]
fn auth_into_the_same_namespace_keeps_the_watch() {
    let (server, proxy) = stack(Kind::Valkey91);
    proxy.user("colleague", &format!("namespace=shop {ALL}"));
    let mut shop = tenant(&proxy, "shop");
    shop.ok("WATCH k");
    log_in(&mut shop, "colleague");
    server.client().ok("SET shop:k 1");
    shop.transaction(&["GET k"]).is("nil");
}

#[test]
fn a_transaction_stays_in_its_namespace() {
    let (server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "blog");
    let mut shop = tenant(&proxy, "shop");
    let results = shop.transaction(&["SET a 1", &format!("AUTH blog {PASSWORD}"), "SET b 1"]);
    results.items()[1].fails("");
    shop.is("ACL WHOAMI", "shop");
    assert_eq!(keys_of(&server), ["shop:a", "shop:b"]);
}

#[test]
fn reset_into_the_default_users_namespace_takes_nothing_along() {
    let server = Server::start(Kind::Valkey91);
    let users =
        ["default", "shop"].map(|name| format!("user {name} on nopass namespace={name} {ALL}\n"));
    let proxy = Proxy::to(&server.address()).policy(users.concat()).start();
    let mut mover = proxy.login("shop", "any").speaking(3);
    mover.pipeline(&[
        ("SUBSCRIBE news", ">[subscribe news 1]"),
        ("MULTI", "OK"),
        ("SET queued 1", "QUEUED"),
        ("RESET", "RESET"),
        ("EXEC", "-ERR"),
        ("SET k 1", "OK"),
    ]);
    server.client().eventually_is("PUBLISH shop:news v", "0");
    assert_eq!(keys_of(&server), ["default:k"]);
}

for_each!([its_command = "-@all", its_keys = "resetkeys ~tmp:*"]: a_flush_stops_when_it_loses);

fn a_flush_stops_when_it_loses(rules: &str) {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address).start();
    let mut shop = tenant(&proxy, "shop");
    server.client().ok("DEBUG POPULATE 5000 shop");
    endpoint.hold_back(Some("UNLINK"));
    shop.send("FLUSHDB");
    eventually("it has begun", || endpoint.is_holding_one());
    proxy.client().ok(format!("ACL SETUSER shop {rules}"));
    endpoint.hold_back(None);
    shop.read().fails("NOPERM");
    assert_eq!(server.calls("unlink"), 1);
}
