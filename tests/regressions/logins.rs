//! A login counts, and is limited, in the same way wherever it is made.

use crate::support::*;

const SCRIPT: &str = "EVAL 'return 1' 0";

#[test]
fn an_aborted_transaction_does_not_test_a_password_off_the_record() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.user("other", "~o:* +@all -@admin");
    let mut tenant = proxy.user("tenant", TENANT);
    let mut attempt = |password: &str| {
        tenant.ok("WATCH t:k");
        tenant.ok("SET t:k 1");
        tenant.transaction(&[SCRIPT, &format!("AUTH other {password}"), SCRIPT])
    };
    let (wrong, right) = (attempt("wrong"), attempt(PASSWORD));
    let failures = proxy.client().info("acl_access_denied_auth");
    assert!(
        wrong == right || failures == "1",
        "{wrong} and {right} differ, with {failures} failed logins"
    );
}

#[test]
fn a_login_over_the_connection_limit_gives_no_rights_in_a_transaction() {
    let server = Server::start(Kind::Valkey91);
    let policy = format!("{OPEN}limit user=other connections=1\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    let _only = proxy.user("other", "~o:* +@all");
    let mut tenant = proxy.user("tenant", "~t:* ~o:* +@all");
    tenant.ok("MULTI");
    tenant.is(["AUTH", "other", PASSWORD], "QUEUED");
    tenant.is("SET o:k 1", "QUEUED");
    proxy.client().ok("ACL SETUSER tenant resetkeys ~t:*");
    let reply = tenant.call("EXEC").to_string();
    assert!(reply.contains("max number of clients"), "{reply}");
    server.call("EXISTS o:k").is("0");
}

#[test]
fn a_denial_after_a_login_in_a_transaction_names_the_new_user() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.user("other", "~o:* +@all");
    let mut tenant = proxy.user("tenant", TENANT);
    let reply = tenant.transaction(&[&format!("AUTH other {PASSWORD}"), "GET t:k"]);
    reply.items()[1].fails("NOPERM");
    let log = proxy.client().call("ACL LOG");
    log.items()[0].field("username").is("other");
}

#[test]
fn reset_does_not_extend_the_time_to_log_in() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy("user default off\n")
        .flag("login-timeout", "2s")
        .start();
    let mut stranger = proxy.client();
    eventually("the stranger is closed", || {
        !stranger
            .try_call("RESET")
            .is_ok_and(|reply| !reply.is_error())
    });
}
