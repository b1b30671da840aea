//! `shadow` records denials of data commands without enforcing them.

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
