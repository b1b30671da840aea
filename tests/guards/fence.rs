//! What the proxy adds to find the end of a script's reply must not show, or get in the way.

use crate::monitored::{link_of, shown_during};
use crate::support::*;
use crate::{BROAD, proxy_with, since_redis_6};

const READ: &str = "EVAL \"return redis.call('GET', KEYS[1])\" 1 t:k";

on_every_upstream!(
    scripts_run_while_snapshots_fail,
    a_monitor_sees_only_what_clients_sent,
    a_busy_upstream_refuses_each_request_and_the_link_goes_on,
    a_transaction_holds_a_vetted_script_and_a_filtered_listing,
);
since_redis_6!(
    scripts_add_nothing_to_the_error_counts,
    scripts_run_for_an_upstream_user_without_echo,
    a_script_that_writes_and_then_fails_still_invalidates,
);

/// A client for each way in which a script runs: freely, vetted and, where it can, by mirror.
fn callers(server: &Server, proxy: &Proxy) -> Vec<Client> {
    server.client().ok("SET t:k own");
    let mut callers = vec![
        proxy.client(),
        proxy.user("vetted", &format!("{TENANT} script=*")),
    ];
    if server.kind >= Kind::Redis62 {
        callers.push(proxy.user("mirrored", TENANT));
    }
    for caller in &mut callers {
        caller.is(READ, "own");
    }
    callers
}

fn scripts_run_while_snapshots_fail(kind: Kind) {
    let server = Server::with(kind, "save 3600 1000000");
    let proxy = proxy_with(&server, "").start();
    let callers = callers(&server, &proxy);
    let folder = server.call("CONFIG GET dir").field("dir").text();
    std::fs::create_dir(format!("{folder}/dump.rdb")).unwrap();
    server.call("BGSAVE").text();
    eventually("the snapshot has failed", || {
        server.call("SET other 1").is_error_with("MISCONF")
    });
    for mut caller in callers {
        caller.pipeline(&[(READ, "own"); 3]);
    }
}

fn a_monitor_sees_only_what_clients_sent(kind: Kind) {
    let (server, proxy) = stack(kind);
    for mut caller in callers(&server, &proxy) {
        let shown = shown_during(&server, &mut proxy.client(), || {
            caller.pipeline(&[("EVAL 'return 1' 0", "1"), ("EVAL 'return 2' 0", "2")]);
        });
        let link = &shown.iter().find(|seen| seen.is("eval")).unwrap().link;
        let on_link = shown.iter().filter(|seen| seen.link == *link);
        let requests: Vec<_> = on_link.map(|seen| seen.words.join(" ")).collect();
        assert_eq!(requests, ["EVAL return 1 0", "EVAL return 2 0"]);
    }
}

fn a_busy_upstream_refuses_each_request_and_the_link_goes_on(kind: Kind) {
    let server = Server::with(kind, "lua-time-limit 20");
    let proxy = proxy_with(&server, "").start();
    let mut hog = proxy.user("hog", &format!("{BROAD} script=*"));
    let (mut callers, mut direct) = (callers(&server, &proxy), server.client());
    let steps = |reply| [READ, "GET t:k", READ, READ, "GET t:k"].map(|request| (request, reply));
    let link_of = |caller: &mut Client| link_of(&server, "eval", || caller.pipeline(&steps("own")));
    let links: Vec<_> = callers.iter_mut().map(link_of).collect();

    hog.send("EVAL 'while true do end' 0");
    eventually("the upstream is busy", || {
        direct.call("GET t:k").is_error_with("BUSY")
    });
    for caller in &mut callers {
        caller.pipeline(&steps("-BUSY"));
    }
    direct.ok("SCRIPT KILL");
    assert!(hog.read().is_error());
    direct.eventually_is("GET t:k", "own");
    assert_eq!(callers.iter_mut().map(link_of).collect::<Vec<_>>(), links);
}

fn a_transaction_holds_a_vetted_script_and_a_filtered_listing(kind: Kind) {
    let (server, proxy) = stack(kind);
    server.client().ok("MSET t:k own private secret");
    let mut tenant = proxy.user("tenant", &format!("{TENANT} script=*"));
    tenant.transaction(&[READ, "KEYS *"]).is("[own [t:k]]");
    tenant
        .transaction(&["KEYS *", READ, "SCAN 0 COUNT 100"])
        .is("[[t:k] own [0 [t:k]]]");
}

fn scripts_add_nothing_to_the_error_counts(kind: Kind) {
    let (server, proxy) = stack(kind);
    let callers = callers(&server, &proxy);
    server.client().ok("CONFIG RESETSTAT");
    for mut caller in callers {
        caller.pipeline(&[(READ, "own"); 3]);
        caller.transaction(&[READ]).is("[own]");
    }
    assert_eq!(server.call("INFO errorstats").text().trim(), "# Errorstats");
}

fn scripts_run_for_an_upstream_user_without_echo(kind: Kind) {
    let server = Server::with(kind, "user proxy on >password ~* &* +@all -echo");
    let proxy = Proxy::to(&format!("redis://proxy:password@{}", server.address())).start();
    for mut caller in callers(&server, &proxy) {
        caller.pipeline(&[(READ, "own"), ("GET t:k", "own"), (READ, "own")]);
        caller.transaction(&[READ]).is("[own]");
    }
}

fn a_script_that_writes_and_then_fails_still_invalidates(kind: Kind) {
    let script = "redis.call('SET', KEYS[1], 'own') return redis.call('INCR', KEYS[1])";
    let (server, proxy) = stack(kind);
    for caller in callers(&server, &proxy) {
        let mut caller = caller.speaking(3);
        caller.ok("CLIENT TRACKING ON");
        caller.is("GET t:k", "own");
        caller.send_all([&["EVAL", script, "1", "t:k"][..], &["PING"]]);
        let replies = std::iter::repeat_with(|| caller.read());
        let mut replies: Vec<_> = replies
            .take_while(|reply| reply.to_string() != "PONG")
            .collect();
        // Servers differ in which comes first.
        replies.sort();
        assert_eq!(replies.len(), 2, "{replies:?}");
        replies[0].fails("not an integer");
        replies[1].is(">[invalidate [t:k]]");
    }
}

#[test]
fn each_script_counts_as_an_echo() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.is(READ, "nil");
    let before = server.calls("echo");
    (0..3).for_each(|_| client.is(READ, "nil"));
    assert_eq!(server.calls("echo"), before + 3);
}

#[test]
fn a_script_waits_behind_its_own_users_busy_one_in_place_of_getting_busy() {
    let server = Server::with(Kind::Valkey91, "lua-time-limit 20");
    let proxy = proxy_with(&server, "").start();
    let [mut hog, mut other] =
        ["hog", "other"].map(|name| proxy.user(name, &format!("{BROAD} script=*")));
    let (mut sibling, mut direct) = (proxy.login("hog", PASSWORD), server.client());
    for client in [&mut hog, &mut other, &mut sibling] {
        client.is("EVAL 'return 1' 0", "1");
    }
    hog.send("EVAL 'while true do end' 0");
    eventually("the upstream is busy", || {
        direct.call("GET k").is_error_with("BUSY")
    });
    sibling.send("EVAL 'return 2' 0");
    other.fails("EVAL 'return 2' 0", "BUSY");
    sibling.is_silent();
    direct.ok("SCRIPT KILL");
    hog.read().fails("killed");
    sibling.read().is("2");
}
