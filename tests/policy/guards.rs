//! Guard rules hold everywhere that grants do.

use crate::support::*;
use crate::{FULL, assert_audited, enforcing, proxy_with, replace_policy};

fn guarded(rules: &str) -> (Server, Proxy, Client) {
    let (server, proxy) = enforcing(&format!("user u {FULL}\n{rules}"));
    let client = proxy.login("u", "any");
    (server, proxy, client)
}

#[test]
fn the_first_match_decides_for_each_key_and_each_kind_of_access() {
    let (_server, _proxy, mut client) = guarded(
        "allow all to read on ~a:open\nallow all to all on ~a:mine\ndeny user=u to all on ~a:*",
    );
    client.pipeline(&[
        ("MGET a:open a:mine other", "[nil nil nil]"),
        (
            "MGET a:open a:secret",
            "-NOPERM No permissions to access a key",
        ),
        ("GETDEL a:mine", "nil"),
        ("GETDEL a:open", "-NOPERM"),
        ("EXISTS a:secret", "-NOPERM"),
    ]);
}

#[test]
fn allow_grants_nothing_and_no_rule_blocks_a_new_login() {
    let (_server, proxy) =
        enforcing("user u on nopass ~* +get\nallow user=u to set,get on ~a\ndeny user=u to all");
    proxy.login("u", "any").pipeline(&[
        ("GET a", "nil"),
        ("SET a 1", "-NOPERM"),
        (
            "GET b",
            "-NOPERM User u has no permissions to run the 'get' command",
        ),
        ("AUTH default any", "OK"),
    ]);
}

#[test]
fn they_hold_in_transactions_and_again_at_exec() {
    let (server, proxy, mut client) = guarded("deny user=u to write on ~fixed");
    client.pipeline(&[
        ("MULTI", "OK"),
        ("SET a 1", "QUEUED"),
        ("DEL fixed", "-NOPERM"),
        ("EXEC", "-EXECABORT"),
    ]);
    client.pipeline(&[("MULTI", "OK"), ("SET a 1", "QUEUED")]);
    replace_policy(
        &proxy,
        &format!("user u {FULL}\ndeny user=u to write on ~a"),
    );
    assert!(client.call("EXEC").to_string().contains("NOPERM"));
    server.call("DBSIZE").is("0");
}

#[test]
fn listings_leave_out_what_is_denied_in_both_isolation_modes() {
    let server = Server::start(Kind::Valkey91);
    server.call("MSET open 1 secret:a 2").is("OK");
    let mut listener = server.client();
    listener.is("SUBSCRIBE secret:c", "[subscribe secret:c 1]");
    for mode in ["strict", "redis"] {
        let lines = format!("user u {FULL}\ndeny user=u to read,subscribe on ~secret:* &secret:*");
        let proxy = proxy_with(&server, &lines).flag("isolation", mode).start();
        let mut client = proxy.login("u", "any");
        client.pipeline(&[
            ("KEYS *", "[open]"),
            ("SCAN 0 COUNT 1000", "[0 [open]]"),
            ("PUBSUB CHANNELS", "[]"),
            ("MONITOR", "-NOPERM"),
            ("SORT list GET secret:*", "-ERR GET option of SORT denied"),
        ]);
        client.transaction(&["KEYS *"]).is("[[open]]");
    }
}

#[test]
fn commands_that_reach_every_key_match_every_deny_on_keys() {
    let (_server, _proxy, mut client) = guarded("deny user=u to del on ~log:* db=1");
    client.pipeline(&[
        ("FLUSHDB", "OK"),
        ("FLUSHALL", "-NOPERM"),
        ("SWAPDB 0 1", "-NOPERM"),
        ("SWAPDB 1 2", "-NOPERM"),
        ("SWAPDB 0 2", "OK"),
        ("SELECT 1", "OK"),
        ("FLUSHDB", "-NOPERM"),
        ("SORT list GET log:*", "[]"),
    ]);
}

#[test]
fn a_database_target_holds_for_keys_that_are_moved_or_copied_there() {
    let (_server, _proxy, mut client) =
        guarded("deny user=u to write on db=1\ndeny user=u to all on db=2");
    client.pipeline(&[
        ("SET k v", "OK"),
        ("MOVE k 1", "-NOPERM"),
        ("COPY k k DB 3 DB 1", "-NOPERM"),
        ("COPY k k DB 3", "1"),
        ("SELECT 2", "-NOPERM No permissions to access database"),
        ("SELECT 1", "OK"),
        ("SET k v", "-NOPERM"),
        ("COPY k k DB 0", "0"),
    ]);
}

#[test]
fn subscriptions_and_notifications_leave_out_what_is_denied() {
    let (server, proxy, mut client) = guarded("deny user=u to subscribe,read on &secret ~hidden");
    server.call("CONFIG SET notify-keyspace-events E$").is("OK");
    client.fails("SUBSCRIBE secret", "NOPERM");
    client.fails("SSUBSCRIBE secret", "NOPERM");
    client.is("PSUBSCRIBE *", "[psubscribe * 1]");
    server.call("PUBLISH secret 1").is("1");
    server.call("MSET hidden 1 shown 2").is("OK");
    client.receives("pmessage * __keyevent@0__:set shown");

    let mut other = proxy.login("u", "any");
    other.is("SUBSCRIBE news", "[subscribe news 1]");
    replace_policy(
        &proxy,
        &format!("user u {FULL}\ndeny user=u to subscribe on &news"),
    );
    other.is_closed();
}

#[test]
fn a_script_cannot_call_a_denied_command() {
    let (server, _proxy, mut client) = guarded("deny user=u to del,publish");
    client.is(["EVAL", "return redis.call('SET', 'k', 1)", "0"], "OK");
    for call in ["'DEL', 'k'", "'PUBLISH', 'c', 1"] {
        assert!(
            client
                .call(["EVAL", &format!("return redis.call({call})"), "0"])
                .is_error()
        );
    }
    server.call("GET k").is("1");
}

#[test]
fn under_a_deny_on_keys_only_vetted_and_read_only_scripts_run() {
    const SHA1: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let (_server, proxy, mut client) = guarded("deny user=u to write on ~log:*");
    client.fails("EVAL 'return 1' 0", &format!("script={SHA1}"));
    client.is("EVAL_RO 'return 1' 0", "1");
    proxy.client().ok(format!("ACL SETUSER u script={SHA1}"));
    client.pipeline(&[
        ("EVAL 'return 1' 1 a", "1"),
        (&format!("EVALSHA {} 0", SHA1.to_uppercase()), "1"),
        ("EVAL 'return 1' 1 log:a", "-NOPERM"),
        ("EVAL 'return 2' 0", "-NOPERM"),
    ]);
}

#[test]
fn a_user_that_is_exempt_from_every_deny_needs_no_mirror() {
    let server = Server::start(Kind::Redis50);
    let lines = format!("user u {FULL}\nallow user=default to @admin audit\ndeny all to @admin");
    let proxy = proxy_with(&server, &lines).start();
    proxy.client().is("EVAL 'return 1' 0", "1");
    proxy.login("u", "any").fails("EVAL 'return 1' 0", "NOPERM");
}

#[test]
fn a_denial_is_logged_with_its_rule_and_may_disconnect() {
    let rule = "deny user=u to read on ~trap disconnect";
    let (_server, proxy, mut client) = guarded(rule);
    client.fails("GET trap", "NOPERM");
    client.is_closed();
    let mut admin = proxy.client();
    admin.is("ACL RULES", &format!("[{rule}]"));
    admin.is(
        "ACL DRYRUN u GET trap",
        "User u has no permissions to access the 'trap' key",
    );
    admin.call("ACL LOG").items()[0].field("object").is("trap");
    assert_audited(&proxy, &["\"deny\"", &format!(":3 {rule}")]);
}

#[test]
fn who_follows_the_clients_name_and_the_policy() {
    let (_server, proxy, mut client) = guarded("deny client=/^report-/ to write");
    client.pipeline(&[
        ("SET k 1", "OK"),
        ("CLIENT SETNAME report-1", "OK"),
        ("SET k 2", "-NOPERM"),
    ]);
    replace_policy(&proxy, &format!("user u {FULL}"));
    client.ok("SET k 3");
    replace_policy(&proxy, &format!("user u {FULL}\ndeny user=u to login"));
    client.is_closed();
}

#[test]
fn a_command_that_no_table_knows_is_audited_with_all_others() {
    let config = "rename-command FLUSHALL wipe\nrename-command COMMAND \"\"";
    let server = Server::with(Kind::Valkey91, config);
    let proxy = crate::proxy_with(&server, "allow all to all audit").start();
    proxy.client().ok("wipe");
    assert_audited(&proxy, &["\"command\":\"wipe\"", "allow all to all audit"]);
}

#[test]
fn a_rule_about_ssubscribe_ends_only_shard_subscriptions() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    let (mut sharded, mut plain) = (proxy.client(), proxy.client());
    sharded.is("SSUBSCRIBE x", "[ssubscribe x 1]");
    plain.is("SUBSCRIBE x", "[subscribe x 1]");
    proxy.write_policy(format!("{OPEN}deny all to ssubscribe on &x\n"));
    proxy.client().ok("ACL LOAD");
    sharded.is_closed();
    plain.is("PING", "[pong ]");
}

#[test]
fn all_is_no_login_and_blocks_no_way_in_or_out() {
    let (_server, _proxy, mut client) =
        guarded("deny all to all\ndeny all to auth,hello,quit,reset");
    client.pipeline(&[("PING", "-NOPERM"), ("AUTH u any", "OK")]);
    client.call("HELLO 2").field("proto").is("2");
    client.pipeline(&[("RESET", "RESET"), ("QUIT", "OK")]);
}

#[test]
fn a_regex_matches_anywhere_in_a_name_and_a_glob_all_of_it() {
    let (_server, _proxy, mut client) =
        guarded("deny client=/mid/ to get\ndeny client=/^mid$/ to strlen\ndeny client=mid to llen");
    client.pipeline(&[
        ("CLIENT SETNAME amidst", "OK"),
        ("GET k", "-NOPERM"),
        ("STRLEN k", "0"),
        ("LLEN k", "0"),
        ("CLIENT SETNAME mid", "OK"),
        ("STRLEN k", "-NOPERM"),
        ("LLEN k", "-NOPERM"),
    ]);
}

#[test]
fn a_backslash_makes_a_character_of_a_target_literal() {
    let (_server, _proxy, mut client) = guarded(r"deny user=u to read on ~a\* ~b\,~c");
    client.pipeline(&[
        ("GET a*", "-NOPERM"),
        ("GET ab", "nil"),
        ("GET b,~c", "-NOPERM"),
        ("GET c", "nil"),
    ]);
}

#[test]
fn acl_rules_lists_every_line_that_is_no_user_and_no_role() {
    let lines = [
        "group g = user=u",
        "deny g to object|freq",
        "limit g connections=5",
        "trust from=127.0.0.2 as u",
    ];
    let (_server, proxy, mut client) = guarded(&format!("role r\n{}", lines.join("\n")));
    assert_eq!(proxy.client().call("ACL RULES").texts(), lines);
    client.pipeline(&[("OBJECT FREQ k", "-NOPERM"), ("OBJECT ENCODING k", "nil")]);
}
