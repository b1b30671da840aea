//! Client-side caching.

use crate::support::*;

#[test]
fn invalidations_reach_only_the_client_that_read_the_key() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut reader = proxy.user("app", "~t:* +@all").speaking(3);
    let mut other = proxy.client().speaking(3);
    reader.ok("CLIENT TRACKING ON");
    other.ok("CLIENT TRACKING ON");
    reader.is("GET t:k", "nil");
    proxy.client().ok("SET t:k 1");
    reader.receives("invalidate [t:k]");
    other.is("EXISTS unrelated", "0");

    reader.pipeline(&[("GET t:k", "1"), ("CLIENT TRACKING OFF", "OK")]);
    proxy.client().ok("SET t:k 2");
    reader.is("GET t:k", "2");
    reader.is_silent();
}

#[test]
fn a_flush_invalidates_everything() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut reader = proxy.user("app", "~t:* +@all").speaking(3);
    reader.pipeline(&[("CLIENT TRACKING ON", "OK"), ("GET t:k", "nil")]);
    proxy.client().ok("FLUSHALL");
    reader.receives("invalidate nil");
}

#[test]
fn optin_noloop_and_prefixes_are_honoured() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(3);
    client.pipeline(&[
        ("CLIENT TRACKING ON OPTIN NOLOOP", "OK"),
        ("GET skipped", "nil"),
        ("CLIENT CACHING YES", "OK"),
        ("MGET own cached", "[nil nil]"),
        ("SET own 1", "OK"),
    ]);
    proxy.client().ok("MSET skipped 1 cached 1");
    client.receives("invalidate [cached]");

    client.ok("CLIENT TRACKING OFF");
    client.ok("CLIENT TRACKING ON BCAST PREFIX a:");
    client
        .call("CLIENT TRACKINGINFO")
        .field("prefixes")
        .is("[a:]");
    proxy.client().ok("MSET b:1 1 a:1 1");
    client.receives("invalidate [a:1]");
}

in_both_protocols!(redirect_takes_the_proxys_client_id);

fn redirect_takes_the_proxys_client_id(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut reader = proxy.user("app", "~t:* &__redis__:invalidate +@all");
    let mut listener = proxy.login("app", PASSWORD).speaking(protocol);
    let id = listener.call("CLIENT ID").text();
    listener.send("SUBSCRIBE __redis__:invalidate");
    listener.receives("subscribe __redis__:invalidate 1");

    reader.is("CLIENT GETREDIR", "-1");
    reader.fails("CLIENT TRACKING ON REDIRECT 999999", "does not exist");
    reader.ok(format!("CLIENT TRACKING ON REDIRECT {id}"));
    reader.is("CLIENT GETREDIR", &id);
    reader.call("CLIENT TRACKINGINFO").field("redirect").is(&id);
    reader.is("GET t:k", "nil");
    proxy.client().ok("SET t:k 1");
    listener.receives(match protocol {
        2 => "message __redis__:invalidate [t:k]",
        _ => "invalidate [t:k]",
    });
}

#[test]
fn reads_in_transactions_and_scripts_are_tracked() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut reader = proxy.user("app", TENANT).speaking(3);
    reader.ok("CLIENT TRACKING ON");
    reader.transaction(&["GET t:queued"]).is("[nil]");
    reader.is(
        [
            "EVAL",
            "return redis.call('GET', KEYS[1])",
            "1",
            "t:scripted",
        ],
        "nil",
    );
    reader.pipeline(&[("SELECT 1", "OK"), ("GET t:selected", "nil")]);
    for key in ["t:queued", "t:scripted", "t:selected"] {
        proxy.client().ok(["SET", key, "1"]);
        reader.receives(&format!("invalidate [{key}]"));
    }
}

#[test]
fn a_tracker_hears_that_its_listener_has_left() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut reader, mut listener) = (proxy.client().speaking(3), proxy.client());
    let id = listener.call("CLIENT ID");
    listener.call("SUBSCRIBE __redis__:invalidate");
    reader.ok(format!("CLIENT TRACKING ON REDIRECT {id}"));
    reader.is("GET k", "nil");
    drop(listener);
    server.client().eventually_is("PUBSUB CHANNELS", "[]");
    proxy.client().ok("SET k 1");
    reader.receives(&format!("tracking-redir-broken {id}"));
}
