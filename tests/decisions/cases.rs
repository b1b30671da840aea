//! Requests in which servers and proxies have found the wrong keys or the wrong access.

use crate::support::*;

on_every_upstream!(
    refused_requests_never_reach_the_upstream,
    their_harmless_twins_run
);

fn holding(proxy: &Proxy, rules: &str) -> Client {
    proxy
        .client()
        .ok(format!("ACL SETUSER u reset on nopass +@all {rules}"));
    proxy.login("u", "any")
}

fn refused_requests_never_reach_the_upstream(kind: Kind) {
    let (server, proxy) = stack(kind);
    let key = "NOPERM No permissions to access a key";
    for (rules, request, error) in [
        ("~user:{42}:*", "GET user:42:x", key),
        ("~ids ~BY", "SORT ids STORE BY STORE private", key),
        (
            "~ids",
            "SORT ids GET private:*",
            "GET option of SORT denied",
        ),
        ("~ids", "SORT ids BY private:*", "BY option of SORT denied"),
        (
            "~m:*",
            "GEORADIUS m:g 0 0 1 km STORE m:o STORE private",
            key,
        ),
        (
            "~mine ~STREAMS",
            "XREADGROUP NOACK GROUP g STREAMS STREAMS private >",
            key,
        ),
        ("~mine", "PFMERGE private", key),
        ("%R~*", "BITFIELD k SET u8 0 7 GET u8 0", key),
        ("%W~*", "SET k v GET", key),
        ("%R~k* %W~k", "GETSET k v", key),
        (
            "~* db=0",
            "COPY a b REPLACE DB 1",
            "NOPERM No permissions to access database",
        ),
        ("~mine", "EVAL x", "wrong number of arguments"),
        ("~mine", "EVAL x -1", "can't be negative"),
        (
            "~mine",
            "EVAL x 9223372036854775807 private",
            "greater than number of args",
        ),
        ("~mine", "EVAL x one private", "not an integer"),
        (
            "&news.*",
            "PSUBSCRIBE news.a*",
            "NOPERM No permissions to access a channel",
        ),
    ] {
        let command = request.split(' ').next().unwrap().to_lowercase();
        let (mut client, before) = (holding(&proxy, rules), server.calls(&command));
        client.fails(request, error);
        client.is("PING", "PONG");
        assert_eq!(server.calls(&command), before, "{request}");
    }
}

fn their_harmless_twins_run(kind: Kind) {
    let (_server, proxy) = stack(kind);
    for (rules, request, reply) in [
        ("~user:{42}:*", "GET user:{42}:x", "nil"),
        ("~ids", "SORT ids BY nosort", "[]"),
        ("~ids ~BY", "SORT ids STORE private STORE BY", "0"),
        ("%R~*", "BITFIELD k GET u8 0", "[0]"),
        ("%W~*", "SET k v", "OK"),
        ("&news.*", "PSUBSCRIBE news.*", "[psubscribe news.* 1]"),
    ] {
        holding(&proxy, rules).is(request, reply);
    }
}
