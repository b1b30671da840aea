//! Invalidations name keys but no database, and can be sent to another client.

use crate::support::*;
use crate::{BROAD, enforcing, since_redis_6};

for_each!([
    by_one_database = ("", "~* db=1"),
    by_selectors = ("", "~a:* db=1 (~b:* db=2 +@all)"),
    by_a_guard_rule = ("deny user=u to read on ~s:* db=2", "~*")
]: a_view_that_differs_between_databases_rules_out_broadcasts);
for_each!([
    by_channels = ("", "~* &t:*"),
    by_database = ("", "~* &* db=0"),
    by_a_rule_on_channels = ("deny user=u to publish on &x", "~* &*"),
    by_a_rule_on_writes = ("deny user=u to write on ~x", "~* &*")
]: a_confined_user_redirects_only_to_its_own_clients);
since_redis_6!(a_prefix_of_others_is_accepted_and_costs_nothing);

fn a_view_that_differs_between_databases_rules_out_broadcasts((lines, rules): (&str, &str)) {
    let (_server, proxy) = enforcing(Kind::Redis70, lines);
    let mut user = proxy
        .user("u", &format!("+@all -@admin {rules}"))
        .speaking(3);
    user.ok("SELECT 1");
    user.fails("CLIENT TRACKING ON BCAST", "NOPERM");
    user.fails("CLIENT TRACKING ON PREFIX a: bcast", "NOPERM");
    user.ok("CLIENT TRACKING ON");
}

#[test]
fn a_broadcasting_client_is_closed_once_its_view_differs_between_databases() {
    let (server, proxy) = stack(Kind::Redis70);
    let mut broadcasting = proxy.user("u", BROAD).speaking(3);
    let mut tracking = proxy.login("u", PASSWORD).speaking(3);
    broadcasting.ok("CLIENT TRACKING ON BCAST");
    tracking.ok("CLIENT TRACKING ON");
    proxy.client().ok("ACL SETUSER u resetdbs db=0");
    (server.client()).pipeline(&[("SELECT 2", "OK"), ("SET hidden 1", "OK")]);
    let answer = broadcasting.try_call("PING");
    assert!(answer.is_err(), "still open: {answer:?}");
    broadcasting.is_closed();
    tracking.is("PING", "PONG");
}

fn a_confined_user_redirects_only_to_its_own_clients((lines, rules): (&str, &str)) {
    let (_server, proxy) = enforcing(Kind::Redis70, lines);
    let mut user = proxy.user("u", &format!("+@all {rules}"));
    let (mut own, mut foreign) = (proxy.login("u", PASSWORD), proxy.user("other", BROAD));
    let redirect_to = |target: &mut Client| {
        format!(
            "CLIENT TRACKING ON REDIRECT {}",
            target.call("CLIENT ID").integer()
        )
    };
    user.fails(redirect_to(&mut foreign), "does not exist");
    user.ok(redirect_to(&mut own));
}

fn a_prefix_of_others_is_accepted_and_costs_nothing(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut tenant = proxy.user("tenant", TENANT).speaking(3);
    tenant.ok("CLIENT TRACKING ON BCAST PREFIX other:");
    let info = tenant.call("CLIENT TRACKINGINFO");
    assert_eq!(info.field("prefixes").texts(), ["other:"]);
    assert_eq!(info.field("flags").sorted(), ["bcast", "on"]);

    // The name dwarfs all else that the upstream sends meanwhile.
    let name = format!("other:{}", "n".repeat(MEGABYTE));
    let before = server.stat("total_net_output_bytes");
    server.client().ok(["MSET", &name, "1", "t:k", "1"]);
    tenant.is("GET t:k", "1");
    tenant.is("PING", "PONG");
    let sent = server.stat("total_net_output_bytes") - before;
    assert!(sent < MEGABYTE as i64, "the upstream sent {sent} bytes");
}

#[test]
fn a_broadcasting_client_is_closed_when_it_gains_keys_under_an_idle_prefix() {
    let (_server, proxy) = stack(Kind::Redis70);
    let mut idle = proxy.user("tenant", TENANT).speaking(3);
    let mut served = proxy.login("tenant", PASSWORD).speaking(3);
    idle.ok("CLIENT TRACKING ON BCAST PREFIX other:");
    served.ok("CLIENT TRACKING ON BCAST PREFIX t:");
    proxy.client().ok("ACL SETUSER tenant ~other:*");
    idle.is_closed();
    served.is("PING", "PONG");
}

#[test]
fn a_tracking_client_hears_of_its_names_and_of_flushes_in_any_database() {
    let (server, proxy) = stack(Kind::Redis70);
    let mut user = proxy.user("u", &format!("{BROAD} db=0")).speaking(3);
    user.pipeline(&[("CLIENT TRACKING ON", "OK"), ("GET k", "nil")]);
    let mut direct = server.client();
    direct.pipeline(&[("SELECT 1", "OK"), ("MSET unread 1 k 1", "OK")]);
    user.receives("invalidate [k]");
    direct.ok("FLUSHDB");
    user.receives("invalidate nil");
}
