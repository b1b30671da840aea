//! What the proxy itself does on a client's own connection must not show.

use crate::support::*;

#[test]
fn client_caching_covers_a_script_that_runs_as_a_mirror_user() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut tenant = proxy.user("tenant", TENANT).speaking(3);
    tenant.ok("CLIENT TRACKING ON OPTIN");
    tenant.ok("CLIENT CACHING YES");
    tenant.is(
        ["EVAL", "return redis.call('GET', KEYS[1])", "1", "t:k"],
        "nil",
    );
    server.client().ok("SET t:k 1");
    tenant.is("PING", ">[invalidate [t:k]]");
}

#[test]
fn wait_gives_no_count_when_it_cannot_cover_the_earlier_writes() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.ok("SET k 1");
    server.client().ok("CONFIG SET maxmemory 1");
    client.is("DEL k", "1");
    client.fails("WAIT 0 0", "OOM");
}

#[test]
fn wait_works_in_a_transaction_that_runs_as_a_mirror_user() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.ok("SET t:k 1");
    tenant
        .transaction(&["EVAL 'return 1' 0", "WAIT 0 0"])
        .is("[1 0]");
}

#[test]
fn a_transaction_does_not_run_without_the_watch_that_a_half_close_took() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.is("RPUSH queue job", "1");
    client.ok("WATCH k");
    server.freeze();
    client.send_all(["BLPOP queue 0", "MULTI", "SET k 1", "EXEC"]);
    client.close_writing();
    client.is_silent();
    server.thaw();
    let replies = Reply::Array(client.read_until_closed());
    replies.is("[[queue job]]");
    server.client().is("EXISTS k", "0");
}
