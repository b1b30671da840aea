//! Changes while the store works.

use std::fs;

use crate::support::*;
use crate::{Fleet, SEED, append_edit, http_get, revision, standing, stored, users_of};

on_every_upstream!(a_change_is_stored_before_its_ok_and_reaches_every_proxy);

fn a_change_is_stored_before_its_ok_and_reaches_every_proxy(store_kind: Kind) {
    let store = Server::with(store_kind, "requirepass store-secret");
    let fleet = Fleet::start(&format!("redis://:store-secret@{}", store.address()));
    assert!(stored(&store).starts_with("respgate-policy 2 "));
    let mut ann = fleet.proxies[2].login("ann", "secret");

    fleet.proxies[0].client().ok("ACL SETUSER bob on >hunter2");
    assert!(stored(&store).contains(" setuser resetchannels bob on #f52fbd32"));
    fleet.proxies[1].client().is("ACL DELUSER ann nobody", "1");
    ann.is_closed();
    fleet.wait_for_users(&["bob", "default"]);
    fleet.proxies[2].login("bob", "hunter2");
    assert!(
        fleet
            .proxies
            .iter()
            .all(|proxy| !proxy.log().contains("store-secret"))
    );
}

#[test]
fn no_password_reaches_the_store() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let seen = store.watch(|| {
        let proxy = crate::member(&upstream, &store.address())
            .policy(SEED)
            .start();
        let mut admin = proxy.client();
        admin.ok([
            "ACL",
            "SETUSER",
            "bob",
            ">secret1",
            ">secret 2",
            "<secret1",
            "(~a",
            "+get)",
        ]);
        admin.fails("ACL SETUSER bob secret3", "Syntax error");
        admin.fails("ACL SETUSER bob (~a >secret4)", "Syntax error");
        admin.fails("ACL SETROLE r >secret5", "Syntax error");
        admin.ok("CONFIG SET requirepass secret6");
        let before = stored(&store);
        store.call("FLUSHALL").is("OK");
        eventually("the store is restored", || !stored(&store).is_empty());
        assert_ne!(stored(&store), before);
        proxy.write_policy(format!("{OPEN}user eve >secret7\n# user old >secret8\n"));
        admin.ok("ACL LOAD");
    });
    assert!(seen.iter().any(|line| line.contains("user eve #")));
    assert_eq!(seen.iter().find(|line| line.contains("secret")), None);
}

#[test]
fn another_proxys_edit_is_audited_and_a_user_made_anew_loses_its_connections() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut ann = fleet.proxies[0].login("ann", "secret");
    append_edit(&store, 2, "deluser resetchannels ann");
    append_edit(&store, 3, "setuser resetchannels ann on nopass %25R~a +get");
    ann.is_closed();
    fleet.proxies[0]
        .wait_for_log(r#""change":"revision 2 from the policy store","edit":"deluser ann""#);
    fleet.proxies[0].wait_for_log("setuser ann on nopass %R~a +get");
}

#[test]
fn a_user_made_anew_loses_its_connections_on_a_proxy_that_reads_the_whole_policy() {
    let store = Server::start(Kind::Valkey91);
    let endpoints = [(); 2].map(|()| Endpoint::to(&store.address()));
    let fleet = Fleet::behind(&endpoints, &store, SEED);
    let (absent, mut admin) = (&fleet.proxies[0], fleet.proxies[1].client());
    let (mut ann, mut bystander) = (absent.login("ann", "secret"), absent.client());
    absent.signal(Signal::STOP);
    admin.is("ACL DELUSER ann", "1");
    admin.ok("ACL LOAD");
    absent.signal(Signal::CONT);
    fleet.wait_until_agreed();
    ann.is_closed();
    bystander.is("PING", "PONG");
    absent.login("ann", "secret").is("GET a", "nil");
}

const ANN_ANEW: &str = "ACL SETUSER ann on >other ~b +get";

/// A connection of `ann` to a proxy that has slept through `changes`, and reads them at once.
fn connection_after(
    format: &str,
    changes: impl FnOnce(&Proxy, &Server),
) -> (Client, Fleet, Server) {
    let store = Server::start(Kind::Valkey91);
    let mut fleet = Fleet::behind(&[], &store, SEED);
    let member = || fleet.member().flag("policy-store-format", format);
    fleet.proxies = in_parallel(2, |_| member().policy(SEED).start());
    let absent = &fleet.proxies[0];
    let ann = absent.login("ann", "secret");
    absent.signal(Signal::STOP);
    eventually("all its threads have stopped", || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", absent.pid())).unwrap();
        threads.all(|thread| {
            let stat = fs::read_to_string(thread.unwrap().path().join("stat"));
            stat.is_ok_and(|stat| stat.contains(") T "))
        })
    });
    changes(&fleet.proxies[1], &store);
    absent.signal(Signal::CONT);
    fleet.wait_until_agreed();
    (ann, fleet, store)
}

fn make_ann_anew(proxy: &Proxy, _: &Server) {
    (proxy.client()).pipeline(&[("ACL DELUSER ann", "1"), (ANN_ANEW, "OK")]);
}

#[track_caller]
fn has_the_new_rights(ann: &mut Client) {
    ann.pipeline(&[("GET a", "-NOPERM"), ("GET b", "nil")]);
}

#[test]
fn a_user_made_anew_during_a_pause_keeps_its_connections_in_format_1_and_not_in_2() {
    has_the_new_rights(&mut connection_after("1", make_ann_anew).0);
    connection_after("2", make_ann_anew).0.is_closed();
}

#[test]
fn a_user_made_anew_keeps_its_connections_on_a_proxy_that_is_far_behind() {
    let changes = |proxy: &Proxy, store: &Server| {
        make_ann_anew(proxy, store);
        let (mut admin, value) = (proxy.client(), "v".repeat(40_000));
        (0..25).for_each(|n| admin.ok(format!("ACL SETUSER bob attr.a={n}{value}")));
        eventually("the store has forgotten the deletion", || {
            !stored(store).contains("deluser")
        });
    };
    has_the_new_rights(&mut connection_after("2", changes).0);
}

#[test]
fn a_user_made_anew_during_a_pause_keeps_its_connections_if_a_whole_policy_removed_it() {
    let changes = |proxy: &Proxy, _: &Server| {
        proxy.write_policy(OPEN);
        (proxy.client()).pipeline(&[("ACL LOAD", "OK"), (ANN_ANEW, "OK")]);
    };
    has_the_new_rights(&mut connection_after("2", changes).0);
}

#[test]
fn an_edit_means_the_same_whatever_a_proxys_settings_and_upstream() {
    let store = Server::start(Kind::Valkey91);
    let mut fleet = Fleet::start(&store.address());
    let open = fleet
        .member()
        .flag("acl-pubsub-default", "allchannels")
        .start();
    open.client().ok("ACL SETUSER wide on (+publish)");
    fleet.proxies[0]
        .client()
        .ok("ACL SETUSER narrow on (+publish)");
    // As from a proxy whose upstream has that module.
    append_edit(&store, 4, "setuser resetchannels docs +json.get");
    fleet.proxies.extend([open, fleet.member().start()]);
    fleet.wait_for_users(&["ann", "default", "docs", "narrow", "wide"]);
    fleet.wait_until_agreed();
    for proxy in &fleet.proxies {
        let channels = |user| {
            proxy
                .client()
                .call(["ACL", "GETUSER", user])
                .field("channels")
                .text()
        };
        assert_eq!([channels("wide"), channels("narrow")], ["&*", ""]);
    }
}

#[test]
fn the_digest_depends_on_the_policy_and_not_on_its_history() {
    let store = Server::start(Kind::Valkey91);
    let proxy = &Fleet::start(&store.address());
    let (proxy, digest) = (&proxy.proxies[0], |proxy| standing(proxy)[2].clone());
    let (mut admin, mut seen) = (proxy.client(), vec![digest(proxy)]);
    for edit in [
        "SETROLE r +get",
        "SETUSER bob role=r",
        "SETUSER bob >p",
        "SETROLE r ~k",
    ] {
        admin.ok(format!("ACL {edit}"));
        assert!(!seen.contains(&digest(proxy)), "{edit}");
        seen.push(digest(proxy));
    }
    let text = format!("user bob >p role=r # moved\nrole r ~k +get\n{SEED}");
    proxy.write_policy(&text);
    admin.ok("ACL LOAD");
    assert_eq!(digest(proxy), seen[4]);
    admin.is("ACL DELUSER bob bob nobody", "1");
    admin.is("ACL DELROLE r", "1");
    assert_eq!(digest(proxy), seen[0]);
    proxy.write_policy(format!("{SEED}deny all to write on ~x\n"));
    admin.ok("ACL LOAD");
    assert!(!seen.contains(&digest(proxy)));
}

#[test]
fn edits_cannot_grow_the_policy_beyond_its_limit() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let member = || crate::member(&upstream, &store.address()).flag("max-policy-size", "1kb");
    let proxy = member().policy(SEED).start();
    let (mut admin, long) = (proxy.client(), "k".repeat(500));
    (0..5).for_each(|_| admin.ok(format!("ACL SETUSER bob ~{long}")));
    admin.fails(format!("ACL SETUSER eve ~{long}"), "--max-policy-size");
    admin.is("ACL DELUSER bob", "1");
    admin.ok(format!("ACL SETUSER eve ~{long}"));
    assert_eq!(users_of(&member().start()), ["ann", "default", "eve"]);
}

#[test]
fn a_revocation_holds_at_once_where_it_was_made_and_reaches_every_open_connection() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let log_in = |proxy: &Proxy| proxy.login("ann", "secret");
    let mut anns: Vec<_> = fleet.proxies.iter().map(log_in).collect();
    let mut admin = fleet.proxies[0].client();
    for (rule, is_refused) in [("-get", true), ("+get", false)].repeat(10) {
        admin.ok(["ACL", "SETUSER", "ann", rule]);
        assert_eq!(anns[0].call("GET a").is_error(), is_refused);
        for ann in &mut anns {
            eventually("it arrives", || ann.call("GET a").is_error() == is_refused);
        }
    }
}

#[test]
fn concurrent_changes_are_all_kept() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    in_parallel(6, |writer| {
        let mut admin = fleet.proxies[writer % 3].client();
        (0..20).for_each(|n| admin.ok(format!("ACL SETUSER ann ~key-{writer}-{n}")));
    });
    fleet.wait_until_agreed();
    for proxy in &fleet.proxies {
        assert_eq!(revision(proxy), 121);
        eventually("every key is granted", || {
            let ann = proxy.client().call("ACL GETUSER ann");
            ann.field("keys").text().matches("~key-").count() == 120
        });
    }
}

#[test]
fn a_refused_change_stores_nothing() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let before = stored(&store);
    let mut admin = fleet.proxies[0].client();
    admin.fails(
        "ACL SETUSER bob +nosuch",
        "ERR Error in ACL SETUSER modifier",
    );
    store.call("CONFIG SET maxmemory 1").is("OK");
    admin.fails("ACL SETUSER bob", "OOM");
    assert_eq!(stored(&store), before);
    admin.is("ACL USERS", "[ann default]");
    store.call("CONFIG SET maxmemory 0").is("OK");
    admin.ok("ACL SETUSER bob");
}

#[test]
fn changes_arrive_without_notifications() {
    let store = Server::with(
        Kind::Valkey91,
        "rename-command PUBLISH \"\"\nrename-command SUBSCRIBE \"\"",
    );
    let fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    fleet.wait_for_users(&["default"]);
}

#[test]
fn a_file_only_seeds_until_it_is_loaded_and_save_writes_the_stores_policy() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let newcomer = fleet
        .member()
        .policy(format!("{OPEN}user bob on\n"))
        .start();
    assert_eq!(users_of(&newcomer), ["ann", "default"]);
    assert_eq!(users_of(&fleet.member().start()), ["ann", "default"]);

    newcomer.signal(Signal::HUP);
    fleet.proxies[0].client().ok("ACL SETUSER eve");
    fleet.proxies[1].client().ok("ACL SAVE");
    let saved = fs::read_to_string(fleet.proxies[1].policy_path()).unwrap();
    assert!(
        saved.starts_with("# The fleet\n") && saved.contains("user eve "),
        "{saved}"
    );

    newcomer.client().ok("ACL LOAD");
    fleet.wait_for_users(&["bob", "default"]);
    newcomer.write_policy("");
    newcomer.client().fails("ACL LOAD", "is empty");
}

#[test]
fn a_start_that_cannot_learn_the_policy_fails() {
    let upstream = Server::start(Kind::Valkey91);
    let (empty, nothing) = (Server::start(Kind::Valkey91), Port::reserve());
    let (locked, damaged) = (
        Server::with(Kind::Valkey91, "requirepass x"),
        Server::start(Kind::Valkey91),
    );
    damaged.call(["SET", crate::KEY, "junk"]).is("OK");
    let replica = Server::with(
        Kind::Valkey91,
        &format!("replicaof 127.0.0.1 {}", nothing.number),
    );
    let cases = [
        (empty.address(), "give --acl-file to seed it"),
        (nothing.address(), "the policy store is unavailable"),
        (locked.address(), "needs a password"),
        (damaged.address(), "is damaged"),
        (replica.address(), "is a replica"),
    ];
    in_parallel(cases.len(), |case| {
        let (store, cause) = &cases[case];
        let proxy = Proxy::to(&upstream.address()).flag("policy-store", store);
        let log = if case == 0 { proxy } else { proxy.policy(SEED) }.refusal();
        assert!(log.contains(cause), "{log}");
    });
}

#[test]
fn the_stored_policy_means_the_same_whatever_a_proxys_channel_default() {
    for (seeder, joiner, may_publish) in [
        ("resetchannels", "allchannels", false),
        ("allchannels", "resetchannels", true),
    ] {
        let [store, upstream] = [(); 2].map(|()| Server::start(Kind::Valkey91));
        let proxies = [seeder, joiner].map(|default| {
            Proxy::to(&upstream.address())
                .policy(format!("{OPEN}user bob on nopass +publish\n"))
                .flag("policy-store", store.address())
                .flag("acl-pubsub-default", default)
                .start()
        });
        for editor in &proxies {
            for proxy in &proxies {
                let published = proxy.login("bob", "any").call("PUBLISH c m");
                assert_eq!(!published.is_error(), may_publish, "seeded with {seeder}");
            }
            editor.client().ok("ACL SETUSER other on");
        }
    }
}

#[test]
fn a_changed_file_is_published_neither_by_itself_nor_at_sighup() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let proxy = crate::member(&upstream, &store.address())
        .policy(SEED)
        .start();
    let before = stored(&store);
    proxy.write_policy(format!("{OPEN}user bob on\n"));
    proxy.signal(Signal::HUP);
    // Five polls of the store take longer than a file's reload would.
    let polls = store.calls("watch");
    eventually("it has polled", || store.calls("watch") > polls + 5);
    assert_eq!(stored(&store), before);
    assert_eq!(users_of(&proxy), ["ann", "default"]);
}

#[test]
fn a_change_is_announced_and_logs_and_clients_stay_with_their_proxy() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut ann = fleet.proxies[0].login("ann", "secret");
    ann.fails("GET b", "NOPERM");
    let mut listener = store.client();
    listener.call(["SUBSCRIBE", crate::KEY]).text();
    fleet.proxies[0].client().ok("ACL SETUSER bob");
    listener.read().items()[0].is("message");
    fleet.wait_until_agreed();
    for (proxy, count) in fleet.proxies.iter().zip([1, 0, 0]) {
        let mut admin = proxy.client();
        assert_eq!(admin.call("ACL LOG").items().len(), count);
        assert_eq!(
            admin.call("CLIENT LIST USER ann").text().lines().count(),
            count
        );
    }
    store.client().eventually_is("KEYS *", "[respgate:policy]");
}

#[test]
fn a_fleet_that_has_locked_everyone_out_starts_anew_from_a_file() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let start = || {
        crate::member(&upstream, &store.address())
            .policy(SEED)
            .start()
    };
    start().client().ok("ACL SETUSER default -@all");
    start().client().fails("ACL USERS", "NOPERM");
    store.call(["DEL", crate::KEY]).is("1");
    assert_eq!(users_of(&start()), ["ann", "default"]);
}

#[test]
fn a_rule_is_cited_by_its_line_in_the_stored_text() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let member = crate::member(&upstream, &store.address());
    let proxy = member
        .policy(format!("{SEED}deny user=ann to get\n"))
        .start();
    proxy.client().ok("ACL SETUSER abe");
    proxy.login("ann", "secret").fails("GET a", "NOPERM");
    proxy.wait_for_log("policy-store:4 deny user=ann");
}

#[test]
fn proxies_that_began_with_different_snapshots_differ_in_lines_and_in_the_order_of_users() {
    let store = Server::start(Kind::Valkey91);
    let mut fleet = Fleet::behind(&[], &store, SEED);
    let policy = format!("{SEED}user eve\ndeny user=ann to get\n");
    fleet.proxies.push(fleet.member().policy(policy).start());
    let mut admin = fleet.proxies[0].client();
    admin.is("ACL DELUSER eve", "1");
    admin.ok(format!("ACL SETUSER zed ~{}", "k".repeat(70_000)));
    eventually("there is a new snapshot", || {
        stored(&store).contains("\nuser zed ")
    });
    admin.ok("ACL SETUSER bob");
    fleet.proxies.push(fleet.member().start());
    fleet.wait_until_agreed();

    for (proxy, (line, is_bob_first)) in fleet.proxies.iter().zip([(5, true), (4, false)]) {
        proxy.login("ann", "secret").fails("GET a", "NOPERM");
        proxy.wait_for_log(&format!("policy-store:{line} deny user=ann"));
        let draft = http_get(proxy, "/api/policy").1;
        let [bob, zed] = ["user bob ", "user zed "].map(|user| draft.find(user).unwrap());
        assert_eq!(bob < zed, is_bob_first);
    }
}
