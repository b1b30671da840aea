//! Blocking pops that are first tried on a shared link keep all that is promised of blocking ones.

use crate::support::*;

on_every_upstream!(pops_from_a_backlog_are_as_on_a_bare_server);

fn pops_from_a_backlog_are_as_on_a_bare_server(kind: Kind) {
    let (server, proxy) = stack(kind);
    let bare = Server::start(kind);
    let mut random = fastrand::Rng::with_seed(setting("SEED", 1));
    let pops = [
        "BLPOP a b 1",
        "BRPOP a 1",
        "BRPOPLPUSH a b 1",
        "BLMOVE a b LEFT RIGHT 1",
        "BLMPOP 1 2 none a LEFT COUNT 2",
        "BZPOPMIN z 1",
        "BZPOPMAX z none 1",
        "BZMPOP 1 1 z MIN",
        "BLPOP none a 1",
        "BLPOP z 1",
        "BLPOP a -1",
        "BLPOP a 0.5",
        "BLPOP a 01",
        "BLMOVE a b UP DOWN 1",
        "BLMPOP 1 0 a LEFT",
    ];
    for (name, rules) in [("plain", "~* +@all"), ("tenant", "namespace=t ~* +@all")] {
        let protocol = if kind == Kind::Redis50 || name == "plain" {
            2
        } else {
            3
        };
        let mut clients =
            [bare.client(), proxy.user(name, rules)].map(|one| one.speaking(protocol));
        clients[0].ok("FLUSHALL");
        for n in 0..300 {
            let fill = [format!("RPUSH a {n} -{n}"), format!("ZADD z {n}.5 m{n}")];
            for request in fill.iter().map(String::as_str).chain(random.choice(pops)) {
                let [expected, actual] = clients.each_mut().map(|one| one.call(request));
                if !expected.is_error_with("unknown command") {
                    assert_eq!(actual, expected, "{request}");
                }
            }
        }
    }
    assert!(server.calls("rpop") > 0 && server.calls("zpopmin") > 0);
}

/// A worker whose next pop is tried on a shared link, where it finds nothing.
fn lucky_worker(server: &Server, proxy: &Proxy) -> Client {
    let mut worker = proxy.user("worker", "~q ~none +@all");
    let before = server.calls("lpop");
    while server.calls("lpop") == before {
        worker.pipeline(&[("RPUSH q job", "1"), ("BLPOP q 0", "[q job]")]);
    }
    worker
}

/// Returns when the proxy has read the pop.
fn hand_over(worker: &mut Client, pop: &str, admin: &mut Client) {
    let id = worker.call("CLIENT ID");
    worker.send(pop);
    eventually("the proxy has the request", || {
        let line = admin.call(format!("CLIENT LIST ID {id}")).text();
        line.contains("cmd=blpop")
    });
}

#[test]
fn a_pop_that_was_tried_in_vain_waits_unless_its_client_has_left_or_lost_its_right() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut worker = lucky_worker(&server, &proxy);
    worker.send("BLPOP q 0");
    server.wait_for_blocked(1);
    let blocked = proxy.client().call("CLIENT LIST FLAGS b").text();
    assert!(blocked.contains("user=worker"), "{blocked}");
    server.client().is("RPUSH q late", "1");
    worker.read().is("[q late]");

    for leaves in [true, false] {
        let mut worker = lucky_worker(&server, &proxy);
        let (mut admin, waits) = (proxy.client(), server.calls("blpop"));
        server.freeze();
        hand_over(&mut worker, "BLPOP q 0", &mut admin);
        match leaves {
            true => worker.close_writing(),
            false => admin.ok("ACL SETUSER worker resetkeys"),
        }
        admin.is("ACL WHOAMI", "default");
        server.thaw();
        match leaves {
            true => worker.is_closed(),
            false => worker.read().fails("NOPERM"),
        }
        assert_eq!(server.calls("blpop"), waits);
    }
}

#[test]
fn a_tried_pop_outlasts_the_upstream_timeout_and_loses_no_element() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let (mut worker, mut other) = (lucky_worker(&server, &proxy), proxy.client());
    other.is("RPUSH q job", "1");
    let waits = server.calls("blpop");
    server.freeze();
    worker.send("BLPOP q 0");
    for _ in 0..2 {
        other.fails("GET k", "upstream");
    }
    server.thaw();
    worker.read().is("[q job]");
    assert_eq!(server.calls("blpop"), waits);
    worker.is("BLPOP q 1", "nil");
}

#[test]
fn a_pop_is_not_tried_after_a_revocation_for_which_congestion_held_it_back() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--maxmemory-clients 32mb");
    let (mut worker, mut admin) = (lucky_worker(&server, &proxy), proxy.client());
    let (tries, value) = (server.calls("lpop"), "v".repeat(400 << 10));
    server.freeze();
    let mut writers: Vec<_> = (0..40).map(|_| proxy.client()).collect();
    for writer in &mut writers {
        let id = writer.call("CLIENT ID");
        writer.send(["SET", "large", &value]);
        eventually("the proxy has the value", || {
            let line = admin.call(format!("CLIENT LIST ID {id}")).text();
            line.contains("cmd=set")
        });
    }
    hand_over(&mut worker, "BLPOP q 0", &mut admin);
    admin.ok("ACL SETUSER worker resetkeys");
    server.thaw();
    assert!(worker.read().to_string().starts_with('-'));
    writers.iter_mut().for_each(|one| one.read().is("OK"));
    assert_eq!(server.calls("lpop"), tries);
}

#[test]
fn a_cluster_is_not_asked_again_for_a_worker_that_has_left_or_lost_its_right() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let (node, slot) = (
        &cluster.nodes[Cluster::first_owner("q")],
        Cluster::slot("q"),
    );
    for leaves in [true, false] {
        let (mut worker, mut admin) = (lucky_worker(node, &proxy), proxy.client());
        admin.is("RPUSH q job", "1");
        node.client().ok("CONFIG RESETSTAT");
        node.client().ok(format!("CLUSTER DELSLOTS {slot}"));
        worker.send("BLPOP q 0");
        eventually("the pop has bounced a few times", || {
            let errors = node.call("INFO errorstats").text();
            let count = errors
                .split_once("CLUSTERDOWN:count=")
                .map(|(_, rest)| rest);
            count.is_some_and(|count| !count.starts_with("1\r") && !count.starts_with("2\r"))
        });
        if leaves {
            worker.close_writing();
            assert_eq!(worker.read_until_closed(), []);
        } else {
            admin.ok("ACL SETUSER worker resetkeys");
        }
        node.client().ok(format!("CLUSTER ADDSLOTS {slot}"));
        if !leaves {
            worker.read().fails("NOPERM");
        }
        admin.eventually_is("LPOP q", "job");
    }
}

#[test]
fn a_revocation_is_not_answered_before_a_pop_that_is_being_tried() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut worker, mut admin) = (lucky_worker(&server, &proxy), proxy.client());
    let mut other = proxy.client();
    server.freeze();
    hand_over(&mut worker, "BLPOP q 0", &mut admin);
    admin.send("ACL SETUSER worker resetkeys");
    eventually("the change is in force", || {
        other.call("ACL DRYRUN worker LPOP q").text() != "OK"
    });
    admin.is_silent();
    server.thaw();
    admin.read().is("OK");
    worker.read().fails("NOPERM");
}

#[test]
fn a_worker_that_leaves_during_a_stalled_try_is_let_go_and_takes_no_element() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let (mut worker, mut admin) = (lucky_worker(&server, &proxy), proxy.client());
    admin.is("RPUSH q job", "1");
    server.client().ok("CLIENT PAUSE 600000 WRITE");
    worker.send("BLPOP q 0");
    server.wait_for_blocked(1);
    drop(worker);
    admin.eventually_is("CLIENT LIST USER worker", "");
    server.wait_for_blocked(0);
    server.client().ok("CLIENT UNPAUSE");
    admin.is("LPOP q", "job");
}

#[test]
fn a_worker_that_half_closes_gets_the_element_of_a_later_key() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut worker, mut admin) = (lucky_worker(&server, &proxy), proxy.client());
    admin.is("RPUSH q job", "1");
    server.freeze();
    hand_over(&mut worker, "BLPOP none q 0", &mut admin);
    worker.send("LLEN q");
    worker.close_writing();
    admin.is("ACL WHOAMI", "default");
    server.thaw();
    worker.read().is("[q job]");
    worker.read().is("0");
    worker.is_closed();
}

#[test]
fn one_that_half_closes_keeps_its_element_while_another_waits_behind_it() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let mut workers = [(); 2].map(|()| lucky_worker(&server, &proxy));
    let mut admin = proxy.client();
    admin.is("RPUSH q first second", "2");
    server.freeze();
    for worker in &mut workers {
        hand_over(worker, "BLPOP q 0", &mut admin);
    }
    workers[0].close_writing();
    for _ in 0..2 {
        admin.fails("GET k", "upstream");
    }
    server.thaw();
    workers[0].read().is("[q first]");
    workers[1].read().is("[q second]");
}

#[test]
fn no_try_waits_for_a_link_to_be_set_up() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut worker, mut admin) = (lucky_worker(&server, &proxy), proxy.client());
    let tries = server.calls("lpop");
    worker.pipeline(&[("SELECT 1", "OK"), ("LLEN q", "0")]);
    server.freeze();
    hand_over(&mut worker, "BLPOP q 0", &mut admin);
    admin.ok("ACL SETUSER worker resetkeys");
    server.thaw();
    worker.read().fails("NOPERM");
    assert_eq!(server.calls("lpop"), tries);
}

#[test]
fn one_pop_leaves_nothing_to_the_next() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut worker = lucky_worker(&server, &proxy);
    worker.is("RPUSH q a-long-one short", "2");
    worker.send_all(["CLIENT REPLY SKIP", "BLPOP q 0"]);
    worker.pipeline(&[
        ("BLPOP q 0", "[q short]"),
        ("WATCH q", "OK"),
        ("BLPOP none 0.01", "nil"),
        ("ACL WHOAMI", "worker"),
    ]);
}

#[test]
fn a_worker_that_half_closes_during_a_stalled_try_gets_an_error() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut worker = lucky_worker(&server, &proxy);
    server.client().ok("CLIENT PAUSE 600000 WRITE");
    worker.send("BLPOP q 0");
    server.wait_for_blocked(1);
    worker.close_writing();
    worker.read().fails("may have been executed");
    worker.is_closed();
}

#[test]
fn a_stalled_try_can_take_an_element_just_after_its_worker_has_left() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut direct, mut admin) = (server.client(), proxy.client());
    // On a busy machine an attempt can miss the second in which this happens.
    eventually("an element is taken for nobody", || {
        let mut worker = lucky_worker(&server, &proxy);
        direct.is("RPUSH q job", "1");
        direct.ok("CLIENT PAUSE 600000 WRITE");
        worker.send("BLPOP q 0");
        server.wait_for_blocked(1);
        drop(worker);
        // A real BLPOP would be gone from the upstream after this.
        admin.is("LLEN q", "1");
        admin.is_silent();
        direct.ok("CLIENT UNPAUSE");
        admin.eventually_is("CLIENT LIST USER worker", "");
        direct.call("LPOP q").is_nil()
    });
}

#[test]
fn it_can_do_so_later_if_another_try_is_held_up_with_it() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let [mut leaver, mut stayer] = [(); 2].map(|()| lucky_worker(&server, &proxy));
    let (mut direct, mut admin) = (server.client(), proxy.client());
    direct.is("RPUSH q first second", "2");
    direct.ok("CLIENT PAUSE 600000 WRITE");
    hand_over(&mut leaver, "BLPOP q 0", &mut admin);
    hand_over(&mut stayer, "BLPOP q 0", &mut admin);
    drop(leaver);
    // Each takes a second.
    for _ in 0..2 {
        admin.fails("SET k v", "upstream");
    }
    direct.ok("CLIENT UNPAUSE");
    stayer.read().is("[q second]");
    direct.is("LLEN q", "0");
}
