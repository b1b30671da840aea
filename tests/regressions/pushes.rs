//! Before 7.2, a server puts a client's own messages into the middle of its reply to `EXEC`.

use crate::support::*;

for_each!([
    valkey_9_1 = Kind::Valkey91,
    redis_7_0 = Kind::Redis70,
    redis_6_2 = Kind::Redis62
]:
    a_listing_stays_filtered_when_a_subscriber_changes_protocol_in_a_transaction,
    a_denied_channel_stays_hidden_inside_a_transaction,
    a_denied_message_stays_hidden_inside_a_reply,
);

/// Sends a transaction, and gives all that comes back until the connection closes.
fn last_words(client: &mut Client, requests: &[&str]) -> String {
    client.send_all([&["MULTI"], requests, &["EXEC", "QUIT"]].concat());
    let replies = client.read_until_closed();
    replies.iter().map(|reply| format!("{reply}\n")).collect()
}

fn a_listing_stays_filtered_when_a_subscriber_changes_protocol_in_a_transaction(kind: Kind) {
    let (server, proxy) = stack(kind);
    server.client().ok("SET private 1");
    let mut tenant = proxy.user("tenant", TENANT).speaking(3);
    tenant.send("SUBSCRIBE t:c");
    tenant.receives("subscribe t:c 1");
    let seen = last_words(&mut tenant, &["HELLO 2", "PUBLISH t:c x", "KEYS *", "PING"]);
    assert!(seen.contains("QUEUED"), "{seen}");
    assert!(!seen.contains("private"), "{seen}");
}

fn a_denied_channel_stays_hidden_inside_a_transaction(kind: Kind) {
    let server = Server::start(kind);
    let policy = format!("{OPEN}deny user=reader to subscribe on &secret\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    let mut reader = proxy.user("reader", "~* &* +@all").speaking(3);
    reader.send("PSUBSCRIBE *");
    reader.receives("psubscribe * 1");
    let seen = last_words(&mut reader, &["PUBLISH secret x"]);
    assert!(!seen.contains("pmessage"), "{seen}");
    assert!(seen.contains("[1]"), "{seen}");
}

#[test]
fn a_list_that_reads_like_a_message_is_a_reply() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client().speaking(3);
    client.is("RPUSH list message", "1");
    client
        .transaction(&["LRANGE list 0 -1", "SUBSCRIBE c"])
        .is("[[message] >[subscribe c 1]]");
}

fn a_denied_message_stays_hidden_inside_a_reply(kind: Kind) {
    let server = Server::with(kind, "notify-keyspace-events KEA");
    let policy = format!("{OPEN}deny user=reader to subscribe on &__keyspace@0__:t:hidden\n");
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    let mut reader = proxy.user("reader", "~t:* &* +@all").speaking(3);
    reader.is("ZADD t:hidden 1 a 2 b 3 c", "3");
    reader.is("ZADD t:shown 1 a 2 b", "2");
    reader.send("PSUBSCRIBE __keyspace*");
    reader.receives("psubscribe __keyspace* 1");
    reader.is("ZPOPMAX t:hidden", "[c 3]");
    reader.transaction(&["ZPOPMAX t:hidden"]).is("[[b 2]]");
    reader.is("ZPOPMAX t:shown", "[b 2]");
    reader.receives("pmessage __keyspace* __keyspace@0__:t:shown zpopmax");
}
