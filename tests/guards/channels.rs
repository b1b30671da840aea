//! Which channels a user is shown, and which messages it gets.

use crate::support::*;
use crate::{BROAD, enforcing};

in_both_protocols!(a_rule_against_psubscribe_leaves_subscribe_alone);

fn a_rule_against_psubscribe_leaves_subscribe_alone(protocol: u8) {
    let (server, proxy) = enforcing(Kind::Redis70, "deny user=u to psubscribe");
    let mut user = proxy.user("u", BROAD).speaking(protocol);
    user.fails("PSUBSCRIBE n*", "NOPERM");
    user.send("SUBSCRIBE news");
    user.receives("subscribe news 1");
    server.call("PUBLISH news today").is("1");
    user.send("UNSUBSCRIBE news");
    user.receives("message news today");
    user.receives("unsubscribe news 0");
}

fn subscribed_to(server: &Server, channels: &[&str]) -> Client {
    let mut subscriber = server.client();
    for channel in channels {
        subscriber.call(["SUBSCRIBE", channel]).text();
    }
    subscriber
}

#[test]
fn a_keyspace_channel_does_not_give_a_hidden_key_away() {
    let (server, proxy) = stack(Kind::Redis70);
    let channels = ["__keyspace@0__:hidden", "__keyspace@0__:t:own", "news"];
    let _subscriber = subscribed_to(&server, &channels);
    let mut user = proxy.user("u", "~t:* &* +@all -@admin");
    assert_eq!(user.call("PUBSUB CHANNELS").sorted(), channels[1..]);
    user.is("PUBSUB CHANNELS *hidden", "[]");
}

#[test]
fn a_role_that_can_use_no_channel_shows_none() {
    let (server, proxy) = enforcing(Kind::Redis70, "role probe &* +ping");
    let _subscriber = subscribed_to(&server, &["private", "t:own"]);
    let mut tenant = proxy.user("tenant", &format!("{TENANT} role=probe"));
    tenant.is("PUBSUB CHANNELS", "[t:own]");
    tenant.is("PUBSUB NUMSUB private t:own", "[private 0 t:own 1]");
}

for_each!([
    every_channel = ("", "~t:* &*"),
    keyspace_channels = ("", "~t:* &__key*"),
    a_deny_rule = ("deny user=u to read on ~session:*", "~* &*")
]: the_upstreams_counters_give_away_a_push_that_the_proxy_hides);

fn the_upstreams_counters_give_away_a_push_that_the_proxy_hides((lines, rules): (&str, &str)) {
    // The name is long, so that its push stands out from the reply to `INFO`.
    const LENGTH: usize = 50_000;
    let (server, proxy) = enforcing(Kind::Redis70, lines);
    let (mut direct, mut user) = (server.client(), proxy.user("u", &format!("{rules} +@all")));
    direct.ok("CONFIG SET notify-keyspace-events KA");
    let hidden = format!("session:9{}", "f".repeat(LENGTH));
    let mut sent = || -> usize { user.info("total_net_output_bytes").parse().unwrap() };
    for (guess, is_right) in [(&hidden.replace('9', "8"), false), (&hidden, true)] {
        let mut listener = proxy.login("u", PASSWORD);
        (listener.call(format!("SUBSCRIBE __keyspace@0__:{guess}"))).text();
        let attempt = |_| {
            let before = sent();
            direct.ok(["SET", &hidden, "v"]);
            sent() - before
        };
        // The least is free of the proxy's own upkeep.
        let least = (0..10).map(attempt).min().unwrap();
        assert_eq!(least > LENGTH, is_right, "{least}");
        listener.is("PING", "[pong ]");
    }
}
