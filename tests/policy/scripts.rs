//! Which scripts run as a mirror user, and what they can call there.

use crate::support::*;
use crate::{assert_audited, enforcing, proxy_with};

/// All data. The missing command keeps its scripts on a mirror.
const WIDE: &str = "~* &* +@all -time";
const NARROW: &str = "~t:* &t:* +@all";

fn scripted(call: &str) -> String {
    format!("EVAL 'return redis.call(unpack(ARGV))' 0 {call}")
}

/// Whether the upstream lets the user's script make the call.
#[track_caller]
fn may_call(client: &mut Client, call: &str) -> bool {
    let reply = client.call(scripted(call));
    let is_refused = ["permissions", "can't run this command"].map(|s| reply.is_error_with(s));
    assert_eq!(reply.is_error(), is_refused.contains(&true), "{reply}");
    !reply.is_error()
}

#[test]
fn a_mirror_has_what_the_upstream_would_not_confine_only_if_that_opens_nothing() {
    let (server, proxy) = enforcing("");
    server.client().ok("XGROUP CREATE t:s g 0 MKSTREAM");
    let migrate = format!("MIGRATE 127.0.0.1 {} t:none 0 1", server.port());
    let on_keys = [
        "KEYS t:*",
        "SCAN 0",
        "PUBSUB CHANNELS",
        "SORT t:l",
        "GEORADIUS t:g 0 0 1 km",
        "GEORADIUSBYMEMBER t:g m 1 km",
        "XREAD STREAMS t:s 0",
        "XREADGROUP GROUP g c STREAMS t:s >",
        &migrate,
        "PFMERGE t:h",
        "FLUSHDB",
    ];
    let on_databases = ["SELECT 1", "MOVE t:a 1", "COPY t:a t:b", "SWAPDB 0 1"];
    for (calls, lacking, having) in [
        (&on_keys[..], NARROW, WIDE),
        (&["BITFIELD t:b GET u8 0"], "~t:* %R~r:* +@all", NARROW),
        (&on_databases, "~* &* +@all db=0,1", WIDE),
    ] {
        for (rules, is_allowed) in [(lacking, false), (having, true)] {
            let mut client = proxy.user("u", rules);
            for call in calls {
                assert_eq!(may_call(&mut client, call), is_allowed, "{rules}: {call}");
            }
        }
    }
    assert!(!may_call(&mut proxy.user("wide", WIDE), "TIME"));
}

for_each!([redis_6_2 = Kind::Redis62, redis_7_0 = Kind::Redis70]:
    in_a_namespace_a_mirror_reads_streams_and_from_7_0_on_sorts,
    before_7_0_a_mirror_needs_one_selector_and_whole_keys,
);

fn in_a_namespace_a_mirror_reads_streams_and_from_7_0_on_sorts(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    shop.pipeline(&[
        ("RPUSH l 2 1", "2"),
        ("XADD s 1-1 f v", "1-1"),
        ("XGROUP CREATE s g 0", "OK"),
    ]);
    for call in ["XREAD STREAMS s 0", "XREADGROUP GROUP g c STREAMS s >"] {
        shop.is(scripted(call), "[[s [[1-1 [f v]]]]]");
    }
    let sorted = shop.call(scripted("SORT l")).to_string();
    assert_eq!(sorted == "[1 2]", kind >= Kind::Redis70, "{sorted}");
    for call in ["SORT l BY w:*", "SORT l GET w:*"] {
        assert!(shop.call(scripted(call)).is_error(), "{call}");
    }
}

fn before_7_0_a_mirror_needs_one_selector_and_whole_keys(kind: Kind) {
    let server = Server::start(kind);
    let proxy = proxy_with(&server, "role r ~t:* +@all").start();
    for (rules, is_simple) in [
        ("~t:* +@all", true),
        ("role=r", true),
        ("(~t:* +@all)", true),
        ("namespace={n} ~* +@all", true),
        ("~t:* +@all (~o:* +get)", false),
        ("~o:* +get role=r", false),
        ("~t:* %R~o:* +@all", false),
        ("~t:* %W~o:* +@all", false),
        ("namespace={n} ~t:* +@all", false),
    ] {
        eprintln!("with {rules}");
        proxy.client().call("ACL DELUSER u");
        let reply = proxy.user("u", rules).call(scripted("GET t:k"));
        match is_simple || kind >= Kind::Redis70 {
            true => reply.is("nil"),
            false => reply.fails("script="),
        }
    }
}

#[test]
fn a_script_gets_info_from_a_lone_server_but_not_behind_sentinel() {
    let group = Sentinel::start(Kind::Valkey91);
    for (upstream, is_allowed) in [(group.primary.address(), true), (group.url(), false)] {
        let proxy = Proxy::to(&upstream).start();
        let mut client = proxy.user("u", NARROW);
        assert_eq!(may_call(&mut client, "INFO replication"), is_allowed);
    }
}

#[test]
fn a_deny_of_a_kind_of_access_refuses_a_script_that_vetting_gives_every_key() {
    let (server, proxy) = enforcing("role vetted script=*\ndeny user=u to delete");
    server.client().ok("SET private v");
    let mut client = proxy.user("u", NARROW);
    client.fails("EVAL 'return 1' 0", "script=");
    client.is("EVAL_RO 'return 1' 0", "1");
    proxy.client().ok("ACL SETUSER u role=vetted");
    client.is(scripted("DEL private"), "1");
}

#[test]
fn an_audit_rule_sees_declared_keys_and_no_calls() {
    let (_server, proxy) = enforcing("allow user=u to all on ~t:* audit");
    let mut client = proxy.user("u", NARROW);
    client.ok(scripted("SET t:called v"));
    client.is("EVAL 'return 1' 1 t:declared", "1");
    assert_audited(&proxy, &["\"eval\"", "t:declared"]);
    let log = std::fs::read_to_string(proxy.path("audit.log")).unwrap();
    assert!(!log.contains("t:called"), "{log}");
}
