//! A change to the policy reaches the clients that it affects, and leaves the others alone.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;
use crate::{start, start_with};

const POLICY: &str = "user default on nopass ~* &* +@all
role staff ~s:* +@all -@admin
user ann on >pw role=staff
user bob on >pw ~b:* +@all -@admin
user cid on >pw ~c:* +@all -@admin
deny all to keys
";

fn rechecks(proxy: &Proxy) -> u64 {
    let (mut web, mut text) = (
        TcpStream::connect(proxy.http_address()).unwrap(),
        String::new(),
    );
    web.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    web.read_to_string(&mut text).unwrap();
    let count = |line: &str| {
        line.strip_prefix("respgate_policy_rechecks_total ")?
            .parse()
            .ok()
    };
    text.lines().find_map(count).unwrap()
}

#[test]
fn only_the_clients_of_affected_users_are_woken() {
    let (_server, proxy) = start_with(|proxy| {
        let proxy = proxy.flag("http", "127.0.0.1:0").flag("workers", "2");
        proxy.policy(POLICY)
    });
    let mut admin = proxy.client();
    let counts = [("ann", 1), ("bob", 2), ("cid", 40)];
    let login = |(user, count)| Vec::from_iter((0..count).map(|_| proxy.login(user, "pw")));
    let [_ann, mut bob, mut cid] = counts.map(login);
    let mut wakes = |request: &str, expected: u64| {
        let before = rechecks(&proxy);
        assert!(!admin.call(request).is_error(), "{request}");
        assert_eq!(rechecks(&proxy) - before, expected, "{request}");
    };
    wakes("ACL SETUSER new on >pw", 0);
    wakes("ACL SETUSER cid on", 0);
    wakes("ACL SETUSER bob -keys", 2);
    wakes("ACL SETROLE staff -keys", 1);
    wakes("ACL SAVE", 0);
    wakes("ACL LOAD", 0);
    wakes("CONFIG SET acl-pubsub-default resetchannels", 0);
    wakes("ACL SETUSER cid -keys", 40);
    cid[0].ok("AUTH bob pw");
    bob[0].is("RESET", "RESET");
    cid[1].ok("QUIT");
    cid[1].is_closed();
    wakes("ACL SETUSER cid +keys", 38);
    wakes("ACL DELUSER bob", 2);
    cid[0].is_closed();
    bob[1].is_closed();
    bob[0].is("ACL WHOAMI", "default");
}

/// The upstream's connections that are logged in as a mirror user, by id and name.
fn mirror_links(server: &Server) -> Vec<String> {
    let list = server.call("CLIENT LIST").text();
    let mirrored = list.lines().filter(|line| line.contains("user=respgate-"));
    let identify = |line: &str| {
        let fields = line.split(' ');
        Vec::from_iter(fields.filter(|f| f.starts_with("id=") || f.starts_with("user="))).join(" ")
    };
    mirrored.map(identify).collect()
}

#[test]
fn others_keep_their_mirrors_links_and_counters() {
    let (server, proxy) = start(POLICY);
    let (mut admin, mut bob, mut cid) = (
        proxy.client(),
        proxy.login("bob", "pw"),
        proxy.login("cid", "pw"),
    );
    let script = ["EVAL", "return redis.call('EXISTS', ARGV[1])", "0"];
    cid.is([&script[..], &["c:k"]].concat(), "0");
    let kept = mirror_links(&server);
    assert_eq!(kept.len(), 1);

    let moved = format!("# Every line moves.\n{POLICY}deny user=bob to del\n");
    proxy.write_policy(moved);
    for change in [
        "ACL LOAD",
        "ACL SETUSER bob ~x",
        "ACL SAVE",
        "ACL DELUSER bob",
    ] {
        bob.is([&script[..], &["b:k"]].concat(), "0");
        assert!(!admin.call(change).is_error());
    }
    // Links are closed in the same round, so one that was to go with bob's has gone by then.
    eventually("bob's mirrors are gone", || {
        mirror_links(&server).len() < 2 && server.call("ACL USERS").items().len() < 3
    });
    assert_eq!(mirror_links(&server), kept);
    cid.is([&script[..], &["c:k"]].concat(), "0");
    assert_eq!(mirror_links(&server), kept);
    admin.call("ACL STATS cid").field("requests").is("3");
}

#[test]
fn a_rule_that_has_only_moved_is_cited_by_its_new_line() {
    let (_server, proxy) = start_with(|proxy| proxy.policy(POLICY).flag("audit-log", "-"));
    let (mut admin, mut cid) = (proxy.client(), proxy.login("cid", "pw"));
    let mut is_cited = |line: usize| {
        cid.fails("KEYS *", "NOPERM");
        let citation = format!("users.acl:{line} deny all");
        eventually(&citation, || proxy.stdout().contains(&citation));
    };
    is_cited(6);
    admin.is("ACL DELUSER bob", "1");
    admin.ok("ACL SAVE");
    is_cited(5);
}

#[test]
fn every_blocked_request_has_ended_when_a_change_to_many_is_answered() {
    const CLIENTS: usize = 60;
    let (server, proxy) = start_with(|proxy| proxy.policy(POLICY).flag("workers", "2"));
    let mut admin = proxy.client();
    let mut clients =
        Vec::from_iter((0..CLIENTS).map(|n| proxy.user(&format!("u{n}"), "role=staff")));
    admin.ok("ACL SAVE");
    let saved = std::fs::read_to_string(proxy.policy_path()).unwrap();
    for (change, rule) in [
        ("ACL SETROLE staff -blpop", ""),
        ("ACL LOAD", "deny all to blpop"),
        (
            "ACL LOAD",
            "group g = user=u* and not tls\ndeny g to all on ~s:q",
        ),
    ] {
        proxy.write_policy(&saved);
        admin.ok("ACL LOAD");
        clients
            .iter_mut()
            .for_each(|client| client.send("BLPOP s:q 0"));
        server.wait_for_blocked(CLIENTS as i64);
        proxy.write_policy(format!("{saved}{rule}"));
        admin.ok(change);
        assert_eq!(server.stat("blocked_clients"), 0, "{change} {rule}");
        clients
            .iter_mut()
            .for_each(|client| client.read().fails("NOPERM"));
    }
}

#[test]
fn a_revocation_reaches_a_monitor_that_the_upstream_has_yet_to_confirm() {
    let (server, proxy) = start(format!("{OPEN}user eve on >pw ~* &* +@all\n"));
    let (mut admin, mut eve) = (proxy.client(), proxy.login("eve", "pw"));
    let requests = |admin: &mut Client| {
        let stats = admin.call("ACL STATS");
        stats.field("eve").field("requests").integer()
    };
    eve.is("GET k", "nil");
    let before = requests(&mut admin);
    server.freeze();
    eve.send("MONITOR");
    eventually("it is on its way", || requests(&mut admin) > before);
    admin.ok("ACL SETUSER eve -monitor");
    server.thaw();
    eve.read().is("OK");
    admin.ok("SET k secret");
    assert!(eve.try_read().is_err(), "it still monitors");
    eve.is_closed();
}
