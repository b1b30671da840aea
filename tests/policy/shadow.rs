//! `shadow` records denials of data commands without enforcing them.

use crate::support::*;
use crate::{assert_audited, enforcing, proxy_with};

const USER: &str = "user u on >right shadow ~mine:* +get";

#[test]
fn denied_data_commands_run_and_are_recorded() {
    let (_server, proxy) = enforcing(&format!(
        "{USER}\ndeny user=u to read on ~mine:trap disconnect"
    ));
    let mut client = proxy.login("u", "right");
    client.pipeline(&[
        ("SET other 1", "OK"),
        ("GET mine:trap", "nil"),
        ("SCAN 0", "[0 [other]]"),
    ]);
    let mut admin = proxy.client();
    assert_eq!(admin.call("ACL LOG").items().len(), 3);
    assert_audited(&proxy, &["shadow", "mine:trap"]);
    admin.ok("ACL SETUSER u noshadow");
    client.fails("SET other 1", "NOPERM");
}

#[test]
fn logins_administration_and_dangerous_commands_stay_refused() {
    let (_server, proxy) = enforcing(USER);
    proxy.client().fails("AUTH u wrong", "WRONGPASS");
    let mut client = proxy.login("u", "right");
    for request in [
        "ACL WHOAMI",
        "ACL SETUSER u +@all",
        "CONFIG GET port",
        "KEYS *",
        "FLUSHALL",
        "FUNCTION FLUSH",
    ] {
        client.fails(request, "NOPERM");
    }
}

#[test]
fn a_script_is_no_way_to_a_dangerous_command() {
    let (server, proxy) = enforcing(&format!("{USER} script=*"));
    let mut client = proxy.login("u", "right");
    client.is(["EVAL", "return redis.call('SET', 'other', 1)", "0"], "OK");
    assert!(
        client
            .call(["EVAL", "return redis.call('FLUSHALL')", "0"])
            .is_error()
    );
    server.call("DBSIZE").is("1");

    let unmirrored = proxy_with(&server, USER)
        .flag("script-mirrors", "no")
        .start();
    unmirrored
        .login("u", "right")
        .fails("EVAL 'return 1' 0", "NOPERM");
}

#[test]
fn listings_pattern_subscriptions_and_calls_in_scripts_leave_no_record() {
    let (server, proxy) = enforcing("deny user=u to subscribe on &secret");
    let mut client = proxy.user("u", "~mine:* &* +@all shadow").speaking(3);
    let mut admin = proxy.client();
    client.is(["EVAL", "return redis.call('SET', 'other', 1)", "0"], "OK");
    client.is("KEYS *", "[other]");
    client.is("PSUBSCRIBE *", ">[psubscribe * 1]");
    server.call("PUBLISH secret shown").is("1");
    client.receives("pmessage * secret shown");
    admin.is("ACL LOG", "[]");

    admin.ok("ACL SETUSER u noshadow");
    client.is("KEYS *", "[]");
    server.call("PUBLISH secret hidden").is("1");
    server.call("PUBLISH open shown").is("1");
    client.receives("pmessage * open shown");
}

#[test]
fn explain_gives_the_denial_that_shadow_sets_aside() {
    let (_server, proxy) = enforcing("");
    let mut client = proxy.user("tasks", "%W~unacked +hset");
    client.fails("HGET unacked tag", "NOPERM");
    let mut admin = proxy.client();
    admin.ok("ACL SETUSER tasks shadow");
    client.is("HGET unacked tag", "nil");

    let page = std::fs::read_to_string(repository("docs/least-privilege.md")).unwrap();
    let request = "ACL EXPLAIN tasks HGET unacked tag";
    let (_, rest) = page.split_once(&format!("$ admin {request}\n")).unwrap();
    let shown = rest.lines().map_while(|line| line.split('"').nth(1));
    assert_eq!(admin.call(request).texts(), Vec::from_iter(shown));
}
