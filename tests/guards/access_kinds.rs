//! A guard rule goes by what a command does, also where its key specs say less.

use crate::enforcing;
use crate::support::*;

const NO_READING: &str = "deny user=u to read on ~s:*";

on_every_upstream!(claiming_entries_reads_them);
for_each!([
    zadd_incr = "ZADD KEY:z INCR 0 m",
    zadd_gt_ch = "ZADD KEY:z GT CH 5 m",
    zadd_ch_lt = "ZADD KEY:z ch xx lt 9 m",
    set_ifeq = "SET KEY:k new IFEQ guess",
    delifeq = "DELIFEQ KEY:k guess"
]: a_reply_that_depends_on_stored_data_reads_it);
for_each!([valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82]: hsetex_updates);

fn claiming_entries_reads_them(kind: Kind) {
    let (server, proxy) = enforcing(kind, NO_READING);
    let mut user = proxy.user("u", crate::BROAD);
    for key in ["s:x", "open"] {
        server.call(format!("XADD {key} 1-1 field entry")).is("1-1");
        user.ok(format!("XGROUP CREATE {key} g 0"));
    }
    user.is("XCLAIM open g c 0 1-1 FORCE", "[[1-1 [field entry]]]");
    user.fails("XCLAIM s:x g c 0 1-1 FORCE", "NOPERM");
    if kind >= Kind::Redis62 {
        assert!(
            user.call("XAUTOCLAIM open g c 0 0")
                .text()
                .contains("entry")
        );
        user.fails("XAUTOCLAIM s:x g c 0 0", "NOPERM");
    }
}

fn a_reply_that_depends_on_stored_data_reads_it(request: &str) {
    let (_server, proxy) = enforcing(Kind::Valkey91, NO_READING);
    let mut user = proxy.user("u", crate::BROAD);
    user.is("ZADD s:z 7 m", "1");
    user.ok("SET s:k stored");
    user.fails(request.replace("KEY", "s"), "NOPERM");
    let elsewhere = user.call(request.replace("KEY", "open"));
    assert!(!elsewhere.is_error(), "{elsewhere}");
}

fn hsetex_updates(kind: Kind) {
    let (server, proxy) = enforcing(kind, "deny user=u to update on ~s:*");
    server.call("HSET s:h field old").is("1");
    let mut user = proxy.user("u", crate::BROAD);
    user.is("HSETEX open FIELDS 1 field new", "1");
    user.fails("HSETEX s:h FIELDS 1 field new", "NOPERM");
    user.is("HGET s:h field", "old");
}
