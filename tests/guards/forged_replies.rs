//! A server quotes a bad script in its error, line breaks and all. That must fool nobody.

use crate::support::*;
use crate::{BROAD, enforcing, since_redis_6, since_redis_7};

on_every_upstream!(a_message_among_the_elements_shifts_no_listing_past_its_filter);
since_redis_6!(text_like_a_monitor_line_is_only_text);
since_redis_7!(
    a_forged_exec_reply_does_not_hide_a_change_of_database,
    a_forged_push_lets_nothing_past_the_filter,
);

/// A request whose error ends in these lines.
fn forging(lines: &[&str]) -> Vec<Vec<u8>> {
    let script = format!("#!lua \"a\\r\\n{}\"\nreturn 1", lines.join("\\r\\n"));
    ["SCRIPT", "LOAD", &script].words()
}

fn a_forged_exec_reply_does_not_hide_a_change_of_database(kind: Kind) {
    let (server, proxy) = stack(kind);
    (server.client()).pipeline(&[("SELECT 1", "OK"), ("SET b:k secret", "OK")]);
    let mut user = proxy.user("u", "+@all -@admin ~* db=0 (~a:* db=1 +@all)");
    user.ok("MULTI");
    user.is(forging(&["-b", "*2"]), "QUEUED");
    // The proxy may close a connection whose state it can no longer tell.
    let replies: Vec<_> = [
        "SELECT 1", "PING", "EXEC", "WATCH x", "MULTI", "GET b:k", "EXEC", "GET b:k",
    ]
    .iter()
    .map_while(|request| user.try_call(request).ok())
    .collect();
    assert!(
        !Reply::Array(replies.clone()).to_string().contains("secret"),
        "{replies:?}"
    );
    proxy.login("u", PASSWORD).is("GET b:k", "nil");
}

fn a_forged_push_lets_nothing_past_the_filter(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut tenant = proxy.user("tenant", TENANT).speaking(3);
    tenant.ok("CLIENT TRACKING ON BCAST");
    tenant.send(forging(&[">2"]));
    eventually("the script has been refused", || {
        server.calls("script|load") > 0 || tenant.has_input()
    });
    server.client().ok("SET private 1");
    let _may_be_closed = tenant.try_write(&encode("PING"));

    let refusal = tenant.read();
    assert!(
        refusal.is_error() && !refusal.is_error_with("private"),
        "{refusal}"
    );
    match tenant.try_read() {
        Ok(reply) => reply.is("PONG"),
        Err(error) => assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock),
    }
}

fn a_message_among_the_elements_shifts_no_listing_past_its_filter(kind: Kind) {
    let (server, proxy) = enforcing(kind, "deny user=u to all on ~private");
    server.client().ok("SET private 1");
    let mut user = proxy.user("u", &format!("{BROAD} script=*"));
    let script = "EVAL \"return redis.status_reply(ARGV[1])\" 0 \"1 [x\"";
    user.send_all(["MULTI", "SUBSCRIBE a", "PUBLISH a x", "KEYS *"]);
    user.send_all([script, "EXEC", "QUIT"]);
    let replies: Vec<_> = std::iter::from_fn(|| user.try_read().ok()).collect();
    assert!(replies.len() >= 5, "{replies:?}");
    let all = Reply::Array(replies).to_string();
    assert!(!all.contains("private"), "{all}");
}

fn text_like_a_monitor_line_is_only_text(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut client = proxy.client().speaking(3);
    let text = "diff\n+1 [x] done";
    client.ok("CLIENT TRACKING ON");
    assert_eq!(
        client.call(["EVAL", "return ARGV[1]", "0", text]).text(),
        text
    );
    client.is("PING", "PONG");
}
