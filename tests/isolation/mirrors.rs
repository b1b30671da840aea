//! The upstream users that confine a tenant's scripts.

use crate::support::*;
use crate::tenancy;

for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70, redis_6_2 = Kind::Redis62]:
    a_mirror_follows_rule_changes,
    a_mirror_is_made_again_after_a_restart,
    a_denial_inside_a_script_names_the_tenant,
    a_transaction_may_hold_a_mirrored_script,
    rights_that_the_upstream_cannot_express_are_not_widened,
);

/// A request whose script makes `call` without declaring a key.
fn scripted(call: &str) -> String {
    format!("EVAL 'return redis.call(unpack(ARGV))' 0 {call}")
}

fn mirrors(server: &Server) -> Vec<String> {
    let mut lines = server.call("ACL LIST").texts();
    lines.retain(|line| line.starts_with("user respgate-") && line.contains(" on "));
    lines
}

fn a_mirror_follows_rule_changes(kind: Kind) {
    let (server, proxy, mut tenant) = tenancy(kind, "--workers 2", "");
    let mut admin = proxy.client();
    tenant.is(scripted("GET t:mine"), "own");
    for round in 0..10 {
        admin.ok(format!("ACL SETUSER tenant resetkeys ~k{round}"));
        tenant.ok(scripted(&format!("SET k{round} v")));
        assert!(
            tenant
                .call(scripted(&format!("GET k{}", round - 1)))
                .is_error()
        );
    }
    admin.ok("ACL SETUSER tenant -get");
    assert!(tenant.call(scripted("GET k9")).is_error());
    eventually("outdated mirrors are gone", || mirrors(&server).len() == 1);
    let mirror = mirrors(&server).remove(0);
    assert!(
        mirror.contains(" #") && !mirror.contains("nopass"),
        "{mirror}"
    );

    admin.is("ACL DELUSER tenant", "1");
    eventually("the mirror is gone", || mirrors(&server).is_empty());
}

fn a_mirror_is_made_again_after_a_restart(kind: Kind) {
    let (mut server, _proxy, mut tenant) = tenancy(kind, "", "");
    tenant.is(scripted("GET t:mine"), "own");
    server.restart();
    tenant.eventually_is(scripted("GET t:mine"), "nil");
    assert!(tenant.call(scripted("GET private")).is_error());

    let name = mirrors(&server)[0].split(' ').nth(1).unwrap().to_owned();
    server.client().is(["ACL", "DELUSER", &name], "1");
    tenant.eventually_is(scripted("GET t:mine"), "nil");
    assert!(tenant.call(scripted("GET private")).is_error());
}

#[test]
fn two_proxies_keep_their_mirrors_apart_and_remove_them_at_exit() {
    let (server, mut first, mut tenant) = tenancy(Kind::Redis70, "", "");
    let second = Proxy::to(&server.address()).start();
    let mut namesake = second.user("tenant", "~private +@all");
    for _ in 0..2 {
        tenant.is(scripted("GET t:mine"), "own");
        namesake.is(scripted("GET private"), "secret");
        assert!(tenant.call(scripted("GET private")).is_error());
        assert!(namesake.call(scripted("GET t:mine")).is_error());
    }
    assert_eq!(mirrors(&server).len(), 2);

    first.signal(Signal::TERM);
    first.wait().success();
    assert_eq!(mirrors(&server).len(), 1);
    namesake.is(scripted("GET private"), "secret");
}

fn a_denial_inside_a_script_names_the_tenant(kind: Kind) {
    let (_server, proxy, mut tenant) = tenancy(kind, "", "-del");
    let mut admin = proxy.client();
    for (call, reason, object) in [
        ("GET private", "key", "private"),
        ("DEL t:mine", "command", "del"),
    ] {
        admin.ok("ACL LOG RESET");
        let error = tenant.call(scripted(call));
        assert!(
            error.is_error() && !error.to_string().contains("respgate-"),
            "{error}"
        );
        let entry = wait_for("the denial is logged", || {
            admin.call("ACL LOG").items().first().cloned()
        });
        let fields = ["username", "context", "reason", "object"];
        assert_eq!(
            fields.map(|name| entry.field(name).text()),
            ["tenant", "lua", reason, object]
        );
        assert!(
            entry
                .field("client-info")
                .text()
                .contains(&tenant.local_address())
        );
    }
}

#[test]
fn long_names_in_the_upstreams_log_take_none_of_the_proxys_memory() {
    let (_server, proxy, mut tenant) = tenancy(Kind::Valkey91, "--maxmemory-clients 16mb", "");
    tenant.is(scripted("GET t:mine"), "own");
    let idle = proxy.peak_memory();
    let script = "redis.pcall('GET', ARGV[1] .. string.rep(string.rep('x', 4096), 1024)) return 1";
    for n in 0..8 {
        tenant.is(["EVAL", script, "0", &n.to_string()], "1");
    }
    let log = proxy.client().call("ACL LOG");
    assert_eq!(log.items().len(), 8);
    assert!(log.items()[0].field("object").text().starts_with("7xxx"));
    let growth = proxy.peak_memory() - idle;
    assert!(growth < 32 * MEGABYTE as u64, "{growth}");
}

fn a_transaction_may_hold_a_mirrored_script(kind: Kind) {
    let (server, _proxy, mut tenant) = tenancy(kind, "", "");
    let increment = scripted("INCR t:n");
    tenant.ok("SELECT 1");
    tenant
        .transaction(&["INCR t:n", &increment, "GET t:n"])
        .is("[1 2 2]");
    tenant.ok("WATCH t:n");
    tenant.is(&increment, "3");
    tenant.transaction(&[&increment]).is("nil");
    tenant.ok("WATCH t:n");
    let reply = tenant.transaction(&[&increment, &scripted("SET private v")]);
    reply.items()[0].is("4");
    assert!(reply.items()[1].is_error(), "{reply}");
    tenant.is("KEYS *", "[t:n]");
    server
        .client()
        .pipeline(&[("SELECT 1", "OK"), ("KEYS *", "[t:n]")]);
}

fn rights_that_the_upstream_cannot_express_are_not_widened(kind: Kind) {
    let server = Server::start(kind);
    server.client().ok("MSET t:mine own t:config:a own");
    let policy = "user reader on >pw %R~t:* +@all\n\
                  user guarded on >pw ~t:* +@all\n\
                  user pinned on >pw ~t:* +@all db=0\n\
                  deny user=guarded to write on ~*:config:*\n";
    let proxy = Proxy::to(&server.address()).policy(policy).start();
    for (user, request) in [
        ("reader", scripted("SET t:mine changed")),
        ("reader", scripted("BITFIELD t:mine SET u8 0 7 GET u8 0")),
        ("guarded", scripted("SET t:config:a changed")),
        ("pinned", scripted("SELECT 1")),
        ("pinned", scripted("MOVE t:mine 1")),
        ("pinned", scripted("COPY t:mine t:copy REPLACE DB 1")),
    ] {
        let reply = proxy.login(user, "pw").call(&request);
        assert!(reply.is_error(), "{user}: {request}: {reply}");
    }
    server.client().is("MGET t:mine t:config:a", "[own own]");
}

#[test]
fn scripts_are_refused_where_the_upstream_allows_no_mirror() {
    for (kind, config) in [
        (Kind::Redis50, ""),
        (Kind::Redis70, "rename-command ACL \"\""),
        (
            Kind::Redis70,
            "user default on nopass ~* &* +@all -acl|setuser",
        ),
    ] {
        let server = Server::with(kind, config);
        let proxy = Proxy::to(&server.address()).start();
        proxy
            .user("tenant", TENANT)
            .fails("EVAL 'return 1' 0", "script=");
        assert!(
            proxy.log().to_lowercase().contains("script"),
            "{}",
            proxy.log()
        );
    }
}

#[test]
fn the_log_says_which_way_scripts_go() {
    let [with, without] = ["yes", "no"].map(|mirrors| {
        let (_server, proxy) = stack_with(Kind::Redis70, &format!("--script-mirrors {mirrors}"));
        let log = proxy.log().to_lowercase();
        let line = log
            .lines()
            .find(|line| line.contains("script"))
            .expect(&log);
        line.split_once(' ').unwrap().1.to_owned()
    });
    assert!(
        with.contains("mirror") && with != without,
        "{with}\n{without}"
    );
}

#[test]
fn what_a_crashed_proxy_leaves_is_removed_by_the_next() {
    let (server, mut crashed, mut tenant) = tenancy(Kind::Redis70, "", "");
    tenant.is(scripted("GET t:mine"), "own");
    crashed.kill();
    eventually("its connections are gone", || {
        !server.call("CLIENT LIST").text().contains("user=respgate-")
    });
    assert_eq!(mirrors(&server).len(), 1);

    server.client().ok("ACL SETUSER respgate-operator");
    let _next = Proxy::to(&server.address()).start();
    (server.client()).eventually_is("ACL USERS", "[default respgate-operator]");
}

#[test]
fn a_denial_inside_a_script_is_audited_though_nobody_reads_the_log() {
    let (_server, proxy, mut tenant) = tenancy(Kind::Valkey91, "--audit-log -", "");
    assert!(tenant.call(scripted("GET private")).is_error());
    let record = wait_for("the denial is audited", || {
        let log = proxy.stdout();
        let mut records = log
            .lines()
            .flat_map(serde_json::from_str::<serde_json::Value>);
        records.find(|record| record["object"] == "private")
    });
    assert_eq!(record["user"], "tenant");
}

#[test]
fn a_transaction_with_a_mirrored_script_holds_only_what_the_mirror_may_run() {
    let (_server, _proxy, mut tenant) = tenancy(Kind::Valkey91, "", "");
    for (request, alone) in [("KEYS *", "[[t:mine]]"), ("SORT t:none", "[[]]")] {
        tenant.transaction(&[request]).is(alone);
        let reply = tenant.transaction(&[&scripted("INCR t:n"), request]);
        reply.fails("EXECABORT");
        tenant.is("GET t:n", "nil");
    }
}
