//! Subscriptions and `MONITOR`.

use crate::support::*;

in_both_protocols!(
    channels_patterns_and_shard_channels_deliver,
    a_denied_channel_refuses_the_whole_request,
    monitor_shows_other_clients_requests,
);
on_every_upstream!(
    resp2_subscribers_may_only_manage_subscriptions,
    messages_arrive_in_order,
    a_subscriber_that_leaves_is_unsubscribed,
);

fn channels_patterns_and_shard_channels_deliver(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~* &t:* +@all").speaking(protocol);
    let mut publisher = proxy.login("app", PASSWORD);
    client.send_all(["SUBSCRIBE t:a t:b", "PSUBSCRIBE t:*", "SSUBSCRIBE t:s"]);
    client.receives("subscribe t:a 1");
    client.receives("subscribe t:b 2");
    client.receives("psubscribe t:* 3");
    client.receives("ssubscribe t:s 1");

    publisher.is("PUBLISH t:a hello", "2");
    publisher.is("SPUBLISH t:s shard", "1");
    let message = client.read();
    assert_eq!(matches!(message, Reply::Push(_)), protocol == 3);
    assert_eq!(message.texts(), ["message", "t:a", "hello"]);
    client.receives("pmessage t:* t:a hello");
    client.receives("smessage t:s shard");

    client.send_all([
        "UNSUBSCRIBE t:a",
        "UNSUBSCRIBE",
        "PUNSUBSCRIBE",
        "SUNSUBSCRIBE",
    ]);
    client.send_all(["UNSUBSCRIBE", "GET k"]);
    client.receives("unsubscribe t:a 2");
    client.receives("unsubscribe t:b 1");
    client.receives("punsubscribe t:* 0");
    client.receives("sunsubscribe t:s 0");
    client.receives("unsubscribe nil 0");
    client.read().is("nil");
}

fn a_denied_channel_refuses_the_whole_request(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~* &t:* +@all").speaking(protocol);
    for request in [
        "SUBSCRIBE t:a x",
        "PSUBSCRIBE t:a*",
        "SSUBSCRIBE x",
        "PUBLISH x 1",
    ] {
        client.is(request, "-NOPERM No permissions to access a channel");
    }
    client.is("PUBLISH t:a hello", "0");
}

fn resp2_subscribers_may_only_manage_subscriptions(kind: Kind) {
    let (_server, proxy) = stack(kind);
    proxy.client().pipeline(&[
        ("SELECT 1", "OK"),
        ("SET k v", "OK"),
        ("SUBSCRIBE news", "[subscribe news 1]"),
        ("GET k", "-ERR Can't execute 'get': only (P|S)SUBSCRIBE"),
        ("ACL WHOAMI", "-ERR Can't execute 'acl|whoami'"),
        ("PING", "[pong ]"),
        ("PING hello", "[pong hello]"),
        ("UNSUBSCRIBE", "[unsubscribe news 0]"),
        ("GET k", "v"),
        ("SUBSCRIBE news", "[subscribe news 1]"),
        ("RESET", "RESET"),
        ("PING", "PONG"),
    ]);
    proxy.client().eventually_is("PUBLISH news hello", "0");
}

#[test]
fn resp3_pushes_arrive_whole_between_replies() {
    const COUNT: i64 = 500;
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(3);
    client.is("SUBSCRIBE news", ">[subscribe news 1]");
    let mut publisher = proxy.client();
    for n in 1..=COUNT {
        publisher.send(format!("PUBLISH news {n}"));
        client.send("INCR n");
    }
    let (mut replies, mut messages) = (0, 0);
    while replies < COUNT || messages < COUNT {
        match client.read() {
            push @ Reply::Push(_) => {
                messages += 1;
                push.is(&format!(">[message news {messages}]"));
            }
            reply => {
                replies += 1;
                assert_eq!(reply.integer(), replies);
            }
        }
    }
}

#[test]
fn a_blocked_resp3_subscriber_goes_on_after_the_wait() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(3);
    client.is("SUBSCRIBE news", ">[subscribe news 1]");
    client.send("BLPOP q 0");
    server.wait_for_blocked(1);
    proxy.client().is("PUBLISH news hello", "1");
    client.receives("message news hello");
    proxy.client().is("RPUSH q job", "1");
    client.read().is("[q job]");
    proxy.client().is("PUBLISH news again", "1");
    client.receives("message news again");
}

fn messages_arrive_in_order(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut subscribers = [(); 3].map(|()| proxy.client());
    for subscriber in &mut subscribers {
        subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    }
    let mut publisher = proxy.client();
    publisher.send_all((0..1000).map(|n| format!("PUBLISH news {n}")));
    for n in 0..1000 {
        publisher.read().is("3");
        for subscriber in &mut subscribers {
            subscriber.receives(&format!("message news {n}"));
        }
    }
}

fn a_subscriber_that_leaves_is_unsubscribed(kind: Kind) {
    let (_server, proxy) = stack(kind);
    proxy.client().is("SUBSCRIBE news", "[subscribe news 1]");
    proxy
        .client()
        .eventually_is("PUBSUB NUMSUB news", "[news 0]");
}

fn monitor_shows_other_clients_requests(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut monitor = proxy.client().speaking(protocol);
    monitor.ok("MONITOR");
    proxy.client().ok("SET k watched");
    while !monitor.read().text().ends_with(r#""SET" "k" "watched""#) {}
    monitor.send("RESET");
    while monitor.read().text() != "RESET" {}
    proxy.client().ok("SET k unwatched");
    monitor.is("GET k", "unwatched");
}
