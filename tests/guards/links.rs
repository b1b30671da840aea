//! One user can neither use up the upstream's connections nor break a link that others need.

use crate::monitored::link_of;
use crate::support::*;
use crate::{BROAD, proxy_with};

const OUTPUT_LIMIT: &str = "client-output-buffer-limit normal 4mb 0 0";
const WITHOUT_CONFIG: &str = "rename-command CONFIG \"\"";

for_each!([one_worker = 1, two_workers = 2]: idle_own_connections_count_or_are_closed);
for_each!([
    output_limit_of_valkey_9_1 = (Kind::Valkey91, crate::links::OUTPUT_LIMIT),
    output_limit_of_redis_7_0 = (Kind::Redis70, crate::links::OUTPUT_LIMIT),
    output_limit_of_redis_5_0 = (Kind::Redis50, crate::links::OUTPUT_LIMIT),
    client_memory_of_redis_8_2 = (Kind::Redis82, "maxmemory-clients 4mb"),
    client_memory_of_redis_7_0 = (Kind::Redis70, "maxmemory-clients 4mb")
]: a_reply_that_breaks_the_upstreams_limit_harms_no_other_user);

fn idle_own_connections_count_or_are_closed(workers: usize) {
    const LIMIT: usize = 3;
    // Spares are nobody's, and their restocking would blur the count.
    let flags = format!("--max-own-connections {LIMIT} --workers {workers} --spare-connections 0");
    let (server, proxy) = stack_with(Kind::Redis70, &flags);
    proxy.user("tenant", TENANT);
    let mut clients: Vec<_> = (0..25).map(|_| proxy.login("tenant", PASSWORD)).collect();
    clients
        .iter_mut()
        .for_each(|client| client.is("GET t:k", "nil"));
    let mut direct = server.client();
    let mut connections = || direct.info("connected_clients").parse::<usize>().unwrap();
    // Each worker may have one more on its way out.
    let most = connections() + LIMIT + workers;
    for client in &mut clients {
        client.ok("WATCH t:k");
        client.ok("UNWATCH");
        let open = connections();
        assert!(open <= most, "{open} connections, where {most} may be");
    }
    clients[..LIMIT]
        .iter_mut()
        .for_each(|client| client.ok("WATCH t:k"));
    clients[LIMIT].fails("WATCH t:k", "--max-own-connections");
    proxy.user("other", BROAD).ok("WATCH k");
}

fn a_reply_that_breaks_the_upstreams_limit_harms_no_other_user((kind, config): (Kind, &str)) {
    let server = Server::with(kind, config);
    server
        .call(format!("SETRANGE t:large {} x", 8 * MEGABYTE))
        .integer();
    let proxy = proxy_with(&server, "").start();
    let (mut tenant, mut other) = (proxy.user("tenant", TENANT), proxy.user("other", BROAD));
    tenant.is("GET t:absent", "nil");
    other.is("INCR count", "1");

    // This puts the INCR behind the large reply, if they share a link.
    server.freeze();
    tenant.send("GETRANGE t:large 0 -1");
    tenant.is_silent();
    other.send("INCR count");
    other.is_silent();
    server.thaw();
    other.read().is("2");
    proxy.wait_for_log(config.split(' ').next().unwrap());
}

/// The links of two clients of one user, and of another user's client.
fn links(server: &Server, proxy: &Proxy) -> [String; 3] {
    ["first", "first", "second"].map(|name| {
        let mut client = proxy.login(name, PASSWORD).speaking(3);
        link_of(server, "get", || client.is("GET k", "nil"))
    })
}

fn with_two_users(config: &str, share_links: Option<&str>) -> (Server, Proxy) {
    let server = Server::with(Kind::Redis70, config);
    let users = ["first", "second"].map(|name| format!("user {name} on >{PASSWORD} {BROAD}"));
    let builder = proxy_with(&server, &users.join("\n"));
    let proxy = match share_links {
        Some(value) => builder.flag("share-links", value).start(),
        None => builder.start(),
    };
    (server, proxy)
}

for_each!([
    without_config = (crate::links::WITHOUT_CONFIG, None),
    auto_under_a_limit = (crate::links::OUTPUT_LIMIT, Some("auto")),
    by_flag = ("", Some("user"))
]: links_are_shared_within_a_user);
for_each!([
    by_default = ("", None),
    auto_without_a_limit = ("", Some("auto")),
    by_flag_without_config = (crate::links::WITHOUT_CONFIG, Some("all")),
    by_flag_under_a_limit = (crate::links::OUTPUT_LIMIT, Some("all"))
]: links_are_shared_by_all);

fn links_are_shared_within_a_user((config, share_links): (&str, Option<&str>)) {
    let (server, proxy) = with_two_users(config, share_links);
    let [first, again, second] = links(&server, &proxy);
    assert_eq!(first, again);
    assert_ne!(first, second);
}

fn links_are_shared_by_all((config, share_links): (&str, Option<&str>)) {
    let (server, proxy) = with_two_users(config, share_links);
    eventually("all use one link", || {
        let [first, again, second] = links(&server, &proxy);
        first == again && first == second
    });
}

#[test]
fn an_unknown_way_to_share_links_is_refused() {
    let server = Server::start(Kind::Redis70);
    let log = proxy_with(&server, "")
        .flag("share-links", "some")
        .refusal();
    assert!(log.contains("auto, all, user"), "{log}");
}

#[test]
fn a_client_whose_watch_gets_no_connection_is_closed() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--spare-connections 0 --workers 1");
    let mut client = proxy.client();
    client.is("GET k", "nil");
    server.client().ok("CONFIG SET maxclients 1");
    client.send_all(["WATCH k", "MULTI", "SET k v", "EXEC"]);
    let replies = client.read_until_closed();
    assert!(replies.iter().all(Reply::is_error), "{replies:?}");
    proxy.client().is("GET k", "nil");
}
