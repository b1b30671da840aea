//! The files in `acl-files/`, each with what it allows and what it refuses.

use respgate::internals::acl::{Peer, Policy, Settings};
use respgate::internals::catalog::Catalog;

use crate::assert_audited;
use crate::support::*;

fn read(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("acl-files/{name}"))).unwrap()
}

fn serve(text: &str) -> (Server, Proxy) {
    let server = Server::start(Kind::Redis70);
    let builder = Proxy::to(&server.address()).policy(text);
    let audit_log = builder.path("audit.log");
    let proxy = builder.flag("audit-log", audit_log).start();
    proxy.client().fails("GET k", "NOAUTH");
    (server, proxy)
}

fn log_in(proxy: &Proxy, user: &str) -> Client {
    proxy.login(user, &format!("{user}-secret"))
}

#[test]
fn the_demo() {
    let (_server, proxy) = serve(&read("example.acl"));
    let mut alice = proxy.login("alice", "p1pp0");
    alice.is("GET cached:1234", "nil");
    alice.fails("GET foo", "NOPERM");
    alice.fails("SET cached:1234 zap", "NOPERM");
    log_in(&proxy, "admin").pipeline(&[("MSET foo 1 bob:a 2", "OK"), ("FLUSHALL", "-NOPERM")]);
    log_in(&proxy, "bob").is("KEYS *", "[bob:a]");
}

#[test]
fn plain_redis_users() {
    let (_server, proxy) = serve(&read("redis-users.acl"));
    log_in(&proxy, "web").pipeline(&[
        ("SET cart:1 x", "OK"),
        ("GET report:1", "-NOPERM"),
        ("KEYS *", "-NOPERM"),
    ]);
    log_in(&proxy, "analyst").pipeline(&[
        ("GET cart:1", "x"),
        ("SET report:1 y", "OK"),
        ("SET cart:1 y", "-NOPERM"),
        ("DEL report:1", "-NOPERM"),
    ]);
    log_in(&proxy, "admin").is("ACL USERS", "[admin analyst default web]");
}

#[test]
fn tenants() {
    let (_server, proxy) = serve(&read("tenants.acl"));
    log_in(&proxy, "blog").ok("SET blog:post 1");
    log_in(&proxy, "shop").pipeline(&[
        ("SET shop:cart 1", "OK"),
        ("KEYS *", "[shop:cart]"),
        ("DBSIZE", "2"),
        ("PUBLISH shop:news hi", "0"),
        ("GET blog:post", "-NOPERM"),
        ("PUBLISH blog:news hi", "-NOPERM"),
        ("FLUSHALL", "-NOPERM"),
    ]);
}

#[test]
fn a_blocklist() {
    let (_server, proxy) = serve(&read("blocklist.acl").replace("198.51.100", "127.0.0"));
    let mut blocked = Client::connect_from("127.0.0.15", proxy.address());
    blocked.fails("AUTH app app-secret", "WRONGPASS");
    blocked.is_closed();
    proxy
        .client()
        .fails("HELLO 2 AUTH app app-secret SETNAME legacy-1", "WRONGPASS");
    let mut legacy = log_in(&proxy, "app");
    legacy.send_all(["CLIENT SETNAME legacy-1", "PING"]);
    assert!(legacy.read_until_closed().len() < 2);

    let mut app = log_in(&proxy, "app");
    app.pipeline(&[
        ("SET k v", "OK"),
        ("KEYS *", "-NOPERM"),
        ("FLUSHDB", "-NOPERM"),
    ]);
    app.fails(["SET", "k", &"x".repeat(1 << 20)], "request-size");

    let _held = [(); 2].map(|()| log_in(&proxy, "batch-import"));
    proxy
        .client()
        .fails("AUTH batch-import batch-import-secret", "connections");
}

#[test]
fn ordered_pub_sub_rules() {
    let (server, proxy) = serve(&read("pubsub.acl").replace("10.1.0.0/24", "127.0.0.2"));
    let mut dashboard = log_in(&proxy, "dashboard");
    dashboard.fails("SUBSCRIBE private/keys", "NOPERM");
    dashboard.fails("PUBLISH readings/sensor-1 0", "NOPERM");
    dashboard.is("PSUBSCRIBE *", "[psubscribe * 1]");
    server.call("PUBLISH private/keys hidden").is("1");

    log_in(&proxy, "sensor").pipeline(&[
        ("PUBLISH readings/sensor-1 0", "-NOPERM"),
        ("CLIENT SETNAME sensor-1", "OK"),
        ("PUBLISH readings/sensor-1 21", "1"),
        ("PUBLISH readings/sensor-2 0", "-NOPERM"),
        ("PUBLISH commands/stop now", "-NOPERM"),
        ("SUBSCRIBE readings/sensor-1", "-NOPERM"),
    ]);
    dashboard.receives("pmessage * readings/sensor-1 21");

    let mut control_room = Client::connect_from("127.0.0.2", proxy.address());
    control_room.ok("AUTH sensor sensor-secret");
    control_room.is("PUBLISH commands/stop now", "1");
}

#[test]
fn producers_and_consumers() {
    let (_server, proxy) = serve(&read("streams.acl"));
    log_in(&proxy, "checkout").pipeline(&[
        ("XADD orders 1-1 item tea", "1-1"),
        ("XRANGE orders - +", "-NOPERM"),
    ]);
    log_in(&proxy, "billing").pipeline(&[
        ("XGROUP CREATE orders billing 0", "OK"),
        (
            "XREADGROUP GROUP billing c STREAMS orders >",
            "[[orders [[1-1 [item tea]]]]]",
        ),
        ("XADD orders * item free", "-NOPERM"),
    ]);
    log_in(&proxy, "shipping").pipeline(&[
        ("XACK orders billing 1-1", "-NOPERM"),
        ("XREADGROUP GROUP billing c STREAMS orders 0", "-NOPERM"),
        ("XGROUP CREATE orders '' 0", "-NOPERM"),
    ]);
    log_in(&proxy, "billing").is("XACK orders billing 1-1", "1");
    let mut outsider = Client::connect_from("127.0.0.2", proxy.address());
    outsider.fails("AUTH billing billing-secret", "WRONGPASS");
}

#[test]
fn regions_with_an_append_only_log() {
    let (_server, proxy) = serve(&read("regions.acl"));
    log_in(&proxy, "hangzhou").pipeline(&[
        ("SET org:zj:hz:plan 1", "OK"),
        ("GET org:zj:nb:plan", "-NOPERM"),
        ("GET org:zj:plan", "-NOPERM"),
        ("RPUSH log:zj:hz:2030 opened", "1"),
    ]);
    let mut province = log_in(&proxy, "zhejiang");
    province.is("GET org:zj:hz:plan", "1");
    for request in [
        "DEL $",
        "LPOP $",
        "LSET $ 0 x",
        "LPUSH $ x",
        "LTRIM $ 1 0",
        "EXPIRE $ 0",
        "SET $ x",
        "MOVE $ 1",
        "RENAME $ org:zj:x",
        "RENAME org:zj:hz:plan $",
        "COPY org:zj:hz:plan $ REPLACE",
        "LMOVE $ org:zj:x LEFT LEFT",
    ] {
        province.fails(request.replace('$', "log:zj:hz:2030"), "NOPERM");
    }
    province.is("LRANGE log:zj:hz:2030 0 -1", "[opened]");
    assert_audited(
        &proxy,
        &[
            "hangzhou",
            "log:zj:hz:2030",
            "\"allow\"",
            "allow all to rpush",
        ],
    );
    assert_audited(
        &proxy,
        &[
            "zhejiang",
            "log:zj:hz:2030",
            "\"deny\"",
            "deny all to write",
        ],
    );
}

/// The ways in which people and Windows save a file.
fn saved_in_other_ways(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let each_line = |change: fn(&str) -> String| String::from_iter(text.lines().map(change)).into();
    vec![
        format!("\u{feff}{crlf}").into(),
        format!("{crlf}\x1a").into(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "\r").into(),
        text.replace(' ', "\t").into(),
        text.trim_end().into(),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
        each_line(|line| format!("  {line}  # a note\n\n")),
    ]
}

fn load(bytes: &[u8]) -> Policy {
    let parsed = Policy::parse(bytes, "", Catalog::built_in(), Settings::default()).unwrap();
    assert!(parsed.warnings.is_empty(), "{}", parsed.warnings[0]);
    parsed.policy
}

#[test]
fn every_example_reads_the_same_however_it_is_saved() {
    let files: Vec<_> = std::fs::read_dir(repository("acl-files"))
        .unwrap()
        .collect();
    assert_eq!(files.len(), 7, "each example has a test in this file");
    for file in files {
        let text = std::fs::read_to_string(file.unwrap().path()).unwrap();
        let clean = load(text.as_bytes());
        for variant in saved_in_other_ways(&text) {
            let policy = load(&variant);
            assert_eq!(
                Vec::from_iter(policy.list().chain(policy.rule_lines())),
                Vec::from_iter(clean.list().chain(clean.rule_lines()))
            );
            assert!(load(&policy.to_text()).list().eq(clean.list()));
        }
    }
}

#[test]
fn keywords_may_be_in_any_case() {
    let policy = load(
        b"USER default OFF\nRole r +GET AllKeys\nUser u ON NoPass ROLE=r Attr.t=x\n\
          GROUP g = USER=u AND NOT TLS\nDENY g TO Login,@Write AUDIT\nLIMIT ALL Rate=5/S\n\
          TRUST FROM=::1 AS u\nALLOW ALL TO READ ON ~a DB=1",
    );
    let user = policy.principal(b"u", &Peer::unknown(), b"").unwrap();
    assert!(!user.may_stay());
    assert_eq!(user.limits().rate, 5.try_into().ok());
}

#[test]
fn a_list_pasted_from_redis_cli_loads_as_it_was() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client();
    admin.ok("ACL SETROLE r ~${t}:* +get");
    for number in 0..10 {
        admin.ok(format!(
            r#"ACL SETUSER u{number} on >p ~é\*"x" (+set ~b) role=r attr.t=x"#
        ));
    }
    let pasted = run(redis_cli(proxy.address()).args(["--no-raw", "ACL", "LIST"])).success();
    assert!(pasted.starts_with(" 1) \"role r"));
    let before = admin.call("ACL LIST");
    let pasted = format!("127.0.0.1:6380> ACL LIST\n{pasted}");
    let copy = Proxy::to(&server.address()).policy(pasted).start();
    assert_eq!(copy.client().call("ACL LIST"), before);
}

for_each!([valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82]: a_servers_own_list_is_a_policy);

fn a_servers_own_list_is_a_policy(kind: Kind) {
    let server = Server::start(kind);
    let mut direct = server.client();
    for category in direct.call("ACL CAT").texts() {
        let commands = direct.call(["ACL", "CAT", &category]).texts();
        let rules = String::from_iter(commands.iter().map(|name| format!(" +{name}")));
        direct.ok(format!(
            "ACL SETUSER {category} on >p %R~a &b{rules} (~c +@{category})"
        ));
    }
    let listed = direct.call("ACL LIST").texts().join("\n");
    let proxy = Proxy::to(&server.address()).policy(listed).start();
    assert_eq!(proxy.client().call("ACL USERS"), direct.call("ACL USERS"));
    let steps = [("GET a", "nil"), ("SET a 1", "-NOPERM"), ("SET c 1", "OK")];
    proxy.login("string", "p").pipeline(&steps);
}
