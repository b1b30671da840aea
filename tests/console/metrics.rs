//! `/metrics`, `/healthz`, `/readyz` and `ACL STATS`.

use std::io::Write;

use crate::Site;
use crate::support::*;

fn is_exposed(site: &Site, text: &str) -> bool {
    site.web().get("/metrics").body.contains(text)
}

#[test]
fn traffic_and_denials_are_counted_by_user() {
    let site = Site::start();
    let (mut root, mut shop) = (site.redis_as("root"), site.redis_as("shop"));
    shop.ok(["SET", "shop:big", &"x".repeat(50_000)]);
    (0..2).for_each(|_| drop(shop.call("GET shop:big")));
    shop.fails("GET other", "NOPERM");
    shop.fails("CONFIG GET *", "NOPERM");
    site.proxy.client().fails("AUTH shop wrong", "WRONGPASS");
    root.ok("ACL SETUSER shop shadow");
    shop.is("GET other", "nil");
    root.ok("CONFIG RESETSTAT");

    for (series, value) in [
        ("clients", 2.0),
        ("failed_logins_total", 1.0),
        (r#"user_clients{user="shop"}"#, 1.0),
        (r#"denied_total{user="shop",reason="key"}"#, 1.0),
        (r#"denied_total{user="shop",reason="command"}"#, 1.0),
        (r#"denied_total{user="shop",reason="auth"}"#, 1.0),
        (r#"shadow_denied_total{user="shop",reason="key"}"#, 1.0),
    ] {
        site.proxy.wait_for_metric(series, value);
    }
    let stats = root.call("ACL STATS shop");
    for (series, field, range) in [
        ("requests", "requests", 6..8),
        ("received_bytes", "bytes-in", 50_000..51_000),
        ("sent_bytes", "bytes-out", 100_000..101_000),
    ] {
        let figure = stats.field(field).integer();
        assert!(range.contains(&figure), "{field} is {figure}");
        site.proxy
            .wait_for_metric(&format!(r#"{series}_total{{user="shop"}}"#), figure as f64);
    }
    let answers = site.proxy.metric("upstream_latency_seconds_count");
    assert!(answers > 0.0);
    assert_eq!(
        site.proxy
            .metric(r#"upstream_latency_seconds_bucket{le="+Inf"}"#),
        answers
    );
}

#[test]
fn no_client_can_make_a_label_and_a_deleted_user_leaves_none() {
    let site = Site::start();
    site.proxy.client().fails("AUTH invented x", "WRONGPASS");
    site.web().try_log_in("invented", "x").is(401, "Wrong");
    let mut shop = site.redis_as("shop");
    shop.ok("CLIENT SETNAME invented");
    shop.fails("GET invented", "NOPERM");
    shop.fails("INVENTED", "ERR");
    assert!(!is_exposed(&site, "invented"));

    let (mut root, name) = (site.redis_as("root"), b"a}\\\xff".as_slice());
    root.ok([b"ACL".as_slice(), b"SETUSER", name, b"on", b">p"]);
    let mut odd = site.proxy.client();
    odd.ok([b"AUTH".as_slice(), name, b"p"]);
    site.proxy
        .wait_for_metric(r#"user_clients{user="a}\\\\\\xff"}"#, 1.0);

    root.is("ACL DELUSER shop", "1");
    eventually("shop is forgotten", || !is_exposed(&site, "shop"));
}

#[test]
fn reloads_are_counted() {
    let site = Site::start();
    site.redis_as("root").ok("ACL LOAD");
    site.proxy.write_policy("nonsense");
    site.proxy
        .wait_for_metric("policy_reload_failures_total", 1.0);
    site.proxy.write_policy(OPEN);
    site.proxy.wait_for_metric("policy_reloads_total", 2.0);
}

#[test]
fn readiness_follows_the_upstream_and_health_does_not() {
    let mut site = Site::start();
    let web = site.web();
    eventually("it is ready", || web.get("/readyz").status == 200);
    site.server.kill();
    eventually("it is not ready", || web.get("/readyz").status == 503);
    web.get("/healthz").is(200, "ok");
    assert_eq!(site.proxy.metric("ready"), 0.0);
    site.redis_as("shop").fails("GET shop:1", "ERR");
    assert!(site.proxy.metric("upstream_errors_total") > 0.0);
    site.server.restart();
    eventually("it is ready again", || web.get("/readyz").status == 200);
}

#[test]
fn every_metric_is_documented() {
    let manual = std::fs::read_to_string(repository("docs/observability.md")).unwrap();
    let body = Site::start().web().get("/metrics").body;
    assert!(body.ends_with("# EOF\n"));
    for line in body.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
        let name = line.replace(" counter", "_total");
        let name = name.split(' ').next().unwrap();
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn users_beyond_the_cap_are_summed_under_a_label_whose_counters_never_fall() {
    let policy =
        format!("{OPEN}user a on nopass +ping\nuser b on nopass +ping\nuser c on nopass +ping");
    let site = Site::with(|proxy| proxy.policy(policy).flag("metrics-max-users", "2"));
    let others = |name: &str, more: &str| format!(r#"{name}{{user="(other users)"{more}}}"#);
    let (denied, clients) = (
        others("denied_total", r#",reason="command""#),
        others("user_clients", ""),
    );
    let mut admin = site.proxy.client();
    let refused = |user: &str| {
        let mut client = site.proxy.login(user, "any");
        client.fails("GET k", "NOPERM");
        client
    };
    let _a = refused("a");
    assert!(!is_exposed(&site, &denied));
    let _others = [refused("b"), refused("c"), refused("c")];
    assert_eq!(site.proxy.metric(&denied), 3.0);
    assert_eq!(site.proxy.metric(&clients), 3.0);
    assert_eq!(site.proxy.metric(r#"user_clients{user="a"}"#), 1.0);
    assert!(!is_exposed(&site, r#"user_clients{user="b"}"#));
    admin.call("ACL STATS c").field("denied-command").is("2");

    // The place of a deleted user goes to a new one, and nobody moves.
    admin.is("ACL DELUSER a c", "2");
    admin.ok("ACL SETUSER d on nopass");
    let _later = [refused("b"), refused("d")];
    assert_eq!(site.proxy.metric(&denied), 4.0);
    assert_eq!(site.proxy.metric(&clients), 2.0);
    assert_eq!(site.proxy.metric(r#"user_clients{user="d"}"#), 1.0);
    assert!(!is_exposed(&site, r#"user_clients{user="b"}"#));
    admin.fails(["ACL", "SETUSER", "(other users)"], "spaces");
}

#[test]
fn a_search_bounds_the_counters_of_the_api_and_leaves_their_totals() {
    let users = (0..600).map(|n| format!("user u{n} on nopass\n"));
    let policy = crate::POLICY.to_owned() + &String::from_iter(users);
    let site = Site::with(|proxy| proxy.policy(policy));
    let mut client = site.proxy.client();
    for n in 0..600 {
        client.ok(format!("AUTH u{n} any"));
        client.fails("GET k", "NOPERM");
    }
    let root = site.web_as("root");
    for (query, count) in [("", 600), ("?search=", 500), ("?search=u59", 11)] {
        let stats = root.get(&format!("/api/stats{query}")).json();
        assert_eq!(stats["users"].as_array().unwrap().len(), count, "{query}");
        assert_eq!(stats["totals"]["denied"], 600);
    }
}

#[test]
fn scrapes_that_are_never_read_do_not_pile_up() {
    // Each scrape is larger than a socket's buffers.
    let names = Vec::from_iter((0..60).map(|n| format!("{n}{}", "u".repeat(10_000))));
    let users = names.iter().map(|name| format!("user {name} on nopass\n"));
    let site = Site::with(|proxy| proxy.policy(String::from_iter(users)));
    let mut client = site.proxy.client();
    names
        .iter()
        .for_each(|name| client.ok(["AUTH", name, "any"]));
    let (before, idler) = (site.proxy.memory(), site.web().coming_from("127.0.0.2"));
    let mut unread = Vec::from_iter((0..20).map(|_| idler.connect()));
    for socket in &mut unread {
        socket.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    }
    let size = site.web().get("/metrics").body.len() as u64;
    assert!(size > 8 << 20);
    assert!(site.proxy.peak_memory() < before + 10 * size);
}

#[test]
fn each_reason_has_its_own_figure_and_a_user_has_15_series_from_its_first_failed_login() {
    let policy = format!("{OPEN}user app on >app-secret ~a &a +@all -del db=0\n");
    let site = Site::with(|proxy| proxy.policy(policy));
    let series = || (site.web().get("/metrics").body.matches(r#"user="app""#)).count();
    assert_eq!(series(), 0);
    site.proxy.client().fails("AUTH app wrong", "WRONGPASS");
    assert_eq!(series(), 15);

    let (mut admin, mut app) = (site.proxy.client(), site.redis_as("app"));
    for (request, count) in [
        ("DEL a", 2),
        ("GET b", 3),
        ("PUBLISH b m", 4),
        ("SELECT 1", 5),
    ] {
        (0..count).for_each(|_| drop(app.fails(request, "NOPERM")));
    }
    admin.ok("ACL SETUSER app shadow");
    (0..6).for_each(|_| app.is("GET b", "nil"));
    assert_eq!(admin.info("acl_access_denied_key"), "3");
    admin.ok("CONFIG RESETSTAT");
    assert_eq!(admin.info("acl_access_denied_key"), "0");

    let (stats, all) = (admin.call("ACL STATS app"), admin.call("ACL STATS"));
    for (count, reason) in (1..).zip(["auth", "command", "key", "channel", "database"]) {
        let field = format!("denied-{reason}");
        assert_eq!(stats.field(&field).integer(), count, "{reason}");
        assert_eq!(all.field("app").field(&field).integer(), count, "{reason}");
        let series = format!(r#"denied_total{{user="app",reason="{reason}"}}"#);
        assert_eq!(site.proxy.metric(&series), count as f64, "{reason}");
    }
    stats.field("shadow-denied").is("6");
    stats.field("clients").is("1");
}

#[test]
fn connections_and_buffers_are_counted_on_both_sides() {
    let site = Site::with(|proxy| proxy.policy(crate::POLICY).flag("maxclients", "3"));
    let (proxy, own) = (&site.proxy, r#"user_own_connections{user="shop"}"#);
    let [mut root, mut first, mut second] = ["root", "shop", "shop"].map(|one| site.redis_as(one));
    proxy.client().read().fails("max number of clients");
    assert_eq!(proxy.metric("rejected_clients_total"), 1.0);

    for client in [&mut first, &mut second] {
        client.is("SUBSCRIBE shop:news", "[subscribe shop:news 1]");
    }
    root.pipeline(&[("GET k", "nil"), ("SELECT 1", "OK"), ("GET k", "nil")]);
    proxy.wait_for_metric(own, 2.0);
    proxy.wait_for_metric("upstream_own_connections", 2.0);
    proxy.wait_for_metric("upstream_shared_connections", 2.0);
    root.call("ACL STATS shop").field("own-connections").is("2");
    drop(second);
    proxy.wait_for_metric(own, 1.0);
    proxy.wait_for_metric("upstream_own_connections", 1.0);

    let is_held = || proxy.metric("buffered_bytes") >= MEGABYTE as f64;
    assert!(!is_held());
    root.write(&encode(["SET", "k", &"v".repeat(2 * MEGABYTE)])[..2 * MEGABYTE]);
    eventually("the unfinished request is counted", is_held);
    drop(root);
    eventually("it is let go", || !is_held());
}

#[test]
fn an_upstream_that_was_never_reached_is_no_primary_and_another_release_is_a_change() {
    let (port, old) = (Port::reserve(), Server::start(Kind::Redis70));
    let (endpoint, new) = (Endpoint::to(&port.address()), Server::start(Kind::Valkey91));
    let proxy = (Proxy::to(&endpoint.address).flag("http", "127.0.0.1:0")).start();
    assert_eq!(proxy.metric("upstream_is_primary"), 0.0);
    endpoint.lead_to(&[&old.address()]);
    proxy.wait_for_metric("upstream_is_primary", 1.0);

    let series =
        ["version", "commands"].map(|what| format!(r#"upstream_changes_total{{what="{what}"}}"#));
    assert_eq!(series.each_ref().map(|one| proxy.metric(one)), [0.0; 2]);
    endpoint.lead_to(&[&new.address()]);
    drop(old);
    (series.iter()).for_each(|one| proxy.wait_for_metric(one, 1.0));
}

#[test]
fn only_a_fleet_has_a_standing() {
    let alone = Site::start();
    let info = alone.redis_as("root").call("INFO respgate").text();
    assert!(
        info.contains("respgate_buffered_bytes") && !info.contains("respgate_policy_"),
        "{info}"
    );
    assert!(!is_exposed(&alone, "confirmed_age"));
    for name in [
        "store_up",
        "store_revision",
        "digest",
        "store_format",
        "store_faults_total",
    ] {
        assert_eq!(alone.proxy.metric(&format!("policy_{name}")), 0.0, "{name}");
    }
    alone
        .web_as("root")
        .get("/api/stats")
        .is(200, r#""store":null"#);

    let store = Server::start(Kind::Valkey91);
    let join = || {
        Site::with(|proxy| {
            proxy
                .policy(crate::POLICY)
                .flag("policy-store", store.address())
        })
    };
    let (writer, follower) = (join(), join());
    let mut root = follower.redis_as("root");
    assert_eq!(root.info("respgate_policy_store_format"), "2");
    assert_eq!(root.info("respgate_policy_stale"), "0");
    assert_eq!(
        follower.web_as("root").get("/api/stats").json()["store"]["format"],
        2
    );
    let reloads = || follower.proxy.metric("policy_reloads_total");
    let before = reloads();
    writer.redis_as("root").ok("ACL SETUSER bob");
    eventually("the store's change is counted", || reloads() > before);
}
