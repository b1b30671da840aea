//! Rule changes reach open connections.

use crate::support::*;

on_every_upstream!(
    a_denial_while_queueing_aborts_the_transaction,
    rights_are_checked_again_at_exec,
    a_blocked_client_that_loses_its_key_takes_nothing,
    deleting_a_user_closes_its_clients,
);
in_both_protocols!(a_subscription_never_survives_the_loss_of_its_channel);

fn a_denial_while_queueing_aborts_the_transaction(kind: Kind) {
    let (_server, proxy) = stack(kind);
    proxy.user("app", "~k +@all").pipeline(&[
        ("MULTI", "OK"),
        ("SET k 1", "QUEUED"),
        ("SET private 1", "-NOPERM"),
        ("EXEC", "-EXECABORT"),
        ("DBSIZE", "0"),
    ]);
}

fn rights_are_checked_again_at_exec(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut client = proxy.user("app", "~k ~kept +@all");
    client.pipeline(&[
        ("MULTI", "OK"),
        ("SET k 1", "QUEUED"),
        ("INCR kept", "QUEUED"),
    ]);
    proxy.client().ok("ACL SETUSER app resetkeys ~kept");
    let reply = client.call("EXEC");
    reply.items()[0].fails("NOPERM ACLs rules changed");
    reply.items()[1].is("1");
    server.client().is("GET k", "nil");
}

#[test]
fn a_login_inside_a_transaction_binds_the_rest_of_it() {
    let (server, proxy) = stack(Kind::Valkey91);
    proxy.client().ok("ACL SETUSER weak on >pw ~t:* +@all");
    let reply = proxy
        .client()
        .transaction(&["AUTH weak pw", "SET private 1"]);
    reply.items()[1].fails("NOPERM");
    server.client().is("GET private", "nil");
}

fn a_blocked_client_that_loses_its_key_takes_nothing(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut client = proxy.user("app", "~q +@all");
    let mut admin = proxy.client();
    for _ in 0..10 {
        admin.ok("ACL SETUSER app ~q");
        client.send("BLPOP q 0");
        server.wait_for_blocked(1);
        admin.pipeline(&[("ACL SETUSER app resetkeys", "OK"), ("RPUSH q job", "1")]);
        client.read().fails("NOPERM");
        admin.is("LPOP q", "job");
    }
}

#[test]
fn a_change_that_leaves_a_clients_rights_does_not_disturb_it() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut blocked = proxy.user("app", "~q &c +@all");
    let mut subscriber = proxy.login("app", PASSWORD);
    blocked.send("BLPOP q 0");
    subscriber.is("SUBSCRIBE c", "[subscribe c 1]");
    server.wait_for_blocked(1);
    proxy.client().pipeline(&[
        ("ACL SETUSER app off resetpass ~more -get", "OK"),
        ("RPUSH q job", "1"),
        ("PUBLISH c hello", "1"),
    ]);
    blocked.read().is("[q job]");
    subscriber.receives("message c hello");
}

fn deleting_a_user_closes_its_clients(kind: Kind) {
    let (server, proxy) = stack(kind);
    let idle = proxy.user("app", "~* &* +@all");
    let [mut blocked, mut subscriber] = [(); 2].map(|()| proxy.login("app", PASSWORD));
    blocked.send("BLPOP q 0");
    subscriber.is("SUBSCRIBE c", "[subscribe c 1]");
    server.wait_for_blocked(1);
    proxy.client().pipeline(&[
        ("ACL DELUSER app", "1"),
        ("RPUSH q job", "1"),
        ("LLEN q", "1"),
    ]);
    for mut client in [idle, blocked, subscriber] {
        client.is_closed();
    }

    let mut own = proxy.user("own", "+@all");
    own.is("ACL DELUSER own", "1");
    own.is_closed();
}

fn a_subscription_never_survives_the_loss_of_its_channel(protocol: u8) {
    let server = Server::start(Kind::Valkey91);
    let policy = format!("{OPEN}role listener &* +@all\nuser app on >pw\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    let mut admin = proxy.client();
    for subscribe in ["SUBSCRIBE c", "PSUBSCRIBE c*", "SSUBSCRIBE c"] {
        for (grant, revocation) in [
            ("allchannels", "ACL SETUSER app resetchannels"),
            ("&c &c*", "ACL SETUSER app resetchannels &other"),
            ("allchannels", "ACL SETUSER app reset"),
            ("(&* +@all)", "ACL SETUSER app clearselectors"),
            ("role=listener", "ACL SETUSER app resetroles"),
            ("role=listener", "ACL SETROLE listener resetchannels"),
            ("allchannels", "ACL LOAD"),
        ] {
            admin.ok("ACL LOAD");
            admin.ok(format!("ACL SETUSER app +@all {grant}"));
            let mut client = proxy.login("app", "pw").speaking(protocol);
            client.call(subscribe).items()[2].is("1");
            admin.ok(revocation);
            admin.call("PUBLISH c late");
            admin.call("SPUBLISH c late");
            assert_eq!(client.read_until_closed(), [], "{subscribe}, {revocation}");
        }
    }
}

#[test]
fn a_subscription_does_not_pass_to_a_weaker_user() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.client().ok("ACL SETUSER weak on >pw +@all");
    let mut client = proxy.client().speaking(3);
    client.is("SUBSCRIBE c", ">[subscribe c 1]");
    let _ = client.try_call("AUTH weak pw");
    proxy.client().call("PUBLISH c late");
    client.is_closed();
}

#[test]
fn a_monitor_does_not_survive_the_loss_of_its_keys() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut monitor = proxy.user("app", "~* &* +@all");
    monitor.ok("MONITOR");
    proxy.client().pipeline(&[
        ("ACL SETUSER app resetkeys ~t:*", "OK"),
        ("SET private 1", "OK"),
    ]);
    let lines = monitor.read_until_closed();
    assert!(!format!("{lines:?}").contains("private"), "{lines:?}");
}

#[test]
fn the_script_debugger_does_not_survive_the_loss_of_its_right() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let [mut debugging, mut finished] = [(); 2].map(|()| proxy.user("app", "~* &* +@all"));
    debugging.ok("SCRIPT DEBUG SYNC");
    finished.pipeline(&[("SCRIPT DEBUG SYNC", "OK"), ("SCRIPT DEBUG NO", "OK")]);
    proxy.client().ok("ACL SETUSER app resetkeys ~t:*");
    debugging.is_closed();
    finished.is("GET t:k", "nil");
}

#[test]
fn loading_an_unchanged_file_disconnects_nobody() {
    let server = Server::start(Kind::Valkey91);
    let policy = format!("{OPEN}user app on >pw ~* &c +@all\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    let [mut queueing, mut blocked, mut subscriber] = [(); 3].map(|()| proxy.login("app", "pw"));
    queueing.pipeline(&[
        ("WATCH k", "OK"),
        ("MULTI", "OK"),
        ("RPUSH q job", "QUEUED"),
    ]);
    blocked.send("BLPOP q 0");
    subscriber.is("SUBSCRIBE c", "[subscribe c 1]");
    server.wait_for_blocked(1);

    proxy
        .client()
        .pipeline(&[("ACL LOAD", "OK"), ("PUBLISH c hello", "1")]);
    queueing.is("EXEC", "[1]");
    blocked.read().is("[q job]");
    subscriber.receives("message c hello");
}

#[test]
fn odd_names_and_rules_are_refused_at_once_or_survive_a_save() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    let mut admin = proxy.client();
    for (name, rule) in [
        ("a\"b", "on"),
        ("a b", "on"),
        ("#", "on"),
        ("", "on"),
        ("a\nuser b", "on"),
        ("parenthesis", "(~x))"),
        ("space", "~a b"),
        ("quoted", "\"~a b\""),
        ("bare", "%RW"),
        ("empty", "~"),
        ("argument", "+get|a\"b"),
        ("backslash", "~a\\"),
        ("line", "&a\nuser evil on nopass"),
    ] {
        let before = admin.call("ACL LIST");
        let refused = admin.call(["ACL", "SETUSER", name, rule]).is_error();
        let after = admin.call("ACL LIST");
        assert_eq!(after == before, refused, "{name} {rule}");
        admin.pipeline(&[("ACL SAVE", "OK"), ("ACL LOAD", "OK")]);
        assert_eq!(admin.call("ACL LIST"), after, "{name} {rule}");
    }
}

#[test]
fn a_replica_does_not_survive_the_loss_of_its_keys() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut replica = proxy.user("app", "~* &* +@all");
    replica.send("SYNC");
    eventually("it is a replica", || server.stat("connected_slaves") == 1);
    let mut admin = proxy.client();
    admin.ok("ACL SETUSER app resetkeys ~t:*");
    admin.eventually_is("CLIENT LIST USER app", "");
    eventually("it is none", || server.stat("connected_slaves") == 0);
}

#[test]
fn a_stranger_gains_nothing_when_default_loses_its_password() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client();
    admin.ok("ACL SETUSER default >pw");
    let mut stranger = proxy.client();
    stranger.fails("GET k", "NOAUTH");
    admin.ok("ACL SETUSER default nopass");
    proxy.client().is("GET k", "nil");
    stranger.fails("GET k", "NOAUTH");
}

#[test]
fn a_request_whose_keys_cannot_be_found_aborts_the_transaction() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut tenant = proxy.user("tenant", TENANT);
    for request in ["ZUNION 2 t:a", "SORT t:a NOSUCH"] {
        // The upstream itself would queue it.
        server.client().transaction(&[request]).items()[0].fails("ERR");
        tenant.pipeline(&[("MULTI", "OK"), (request, "-"), ("EXEC", "-EXECABORT")]);
    }
}
