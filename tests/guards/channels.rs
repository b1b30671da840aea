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
