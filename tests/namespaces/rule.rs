//! `namespace=`: its names, how it is shown and stored, and what patterns mean under it.

use crate::support::*;
use crate::{ALL, assert_has, enforcing, keys_of, offline, tenant, tenant_with};

#[test]
fn the_prefix_is_the_name_and_a_colon() {
    let (server, proxy) = stack(Kind::Valkey91);
    for name in [
        "a",
        "A-z_0.9",
        "{shop}",
        &"n".repeat(64),
        &format!("{{{}}}", "n".repeat(64)),
    ] {
        tenant(&proxy, name).ok("SET cart:1 x");
        server.client().is(["DEL", &format!("{name}:cart:1")], "1");
    }
    server.client().is("DBSIZE", "0");
}

#[test]
fn a_bad_name_is_refused_and_changes_nothing() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut admin) = (tenant(&proxy, "shop"), proxy.client());
    let too_long = "n".repeat(65);
    for name in [
        "", "a:b", "shop:", "a*", "a b", "é", "{}", "{a", "a}", "{{a}}", "a{b}", "${user}",
        &too_long,
    ] {
        let rule = format!("namespace={name}");
        admin.fails(["ACL", "SETUSER", "shop", "-set", &rule], "ERR");
    }
    assert_has(
        &admin.fails("ACL SETUSER shop namespace=a:b", "ERR"),
        &["namespace", "64"],
    );
    shop.ok("SET k v");
    assert_eq!(keys_of(&server), ["shop:k"]);
}

#[test]
fn a_prefix_that_the_proxy_or_the_upstream_uses_is_refused() {
    for name in ["respgate", "__redis__", "__sentinel__"] {
        let (code, output) = offline(&format!("user a on namespace={name}\n"), "check f.acl");
        assert_eq!(code, 1, "{output}");
        assert_has(&output, &["f.acl:1:11: error", "reserved"]);
    }
}

#[test]
fn nonamespace_and_reset_undo_it_and_a_later_rule_replaces_it() {
    let (server, proxy) = stack(Kind::Valkey91);
    for (key, rules) in [
        ("a", "nonamespace".to_owned()),
        ("b", format!("reset on >{PASSWORD} {ALL}")),
        ("c", "namespace=blog".to_owned()),
    ] {
        tenant(&proxy, "shop");
        proxy.client().ok(format!("ACL SETUSER shop {rules}"));
        proxy.login("shop", PASSWORD).ok(["SET", key, "v"]);
    }
    assert_eq!(keys_of(&server), ["a", "b", "blog:c"]);
}

#[test]
fn users_may_share_one() {
    let (_server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "shop").ok("SET k v");
    let mut reader = proxy.user("reader", "namespace=shop %R~* +@all");
    reader.pipeline(&[("GET k", "v"), ("DEL k", "-NOPERM")]);
}

#[test]
fn a_tenant_with_a_prefix_moves_in_with_its_data() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.user("app", TENANT).ok("SET t:cart full");
    tenant(&proxy, "t").pipeline(&[("KEYS *", "[cart]"), ("GET cart", "full")]);
}

#[test]
fn a_role_cannot_hold_one() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.client().fails("ACL SETROLE r namespace=shop", "ERR");
    proxy.client().is("ACL ROLES", "[]");
    let (code, output) = offline("role r namespace=shop\n", "check f.acl");
    assert_eq!(code, 1, "{output}");
    assert_has(&output, &["f.acl:1:8: error"]);
}

#[test]
fn one_role_serves_every_tenant() {
    let (server, proxy) = enforcing("role app ~cart:* ~${user}:* &news +@all");
    for name in ["blog", "shop"] {
        tenant_with(&proxy, name, "role=app").pipeline(&[
            ("SET cart:1 v", "OK"),
            (&format!("SET {name}:own v"), "OK"),
            ("SET order:1 v", "-NOPERM"),
            ("PUBLISH news v", "0"),
            ("PUBLISH sport v", "-NOPERM"),
        ]);
    }
    let expected = [
        "blog:blog:own",
        "blog:cart:1",
        "shop:cart:1",
        "shop:shop:own",
    ];
    assert_eq!(keys_of(&server), expected);
}

#[test]
fn patterns_speak_of_the_clients_names() {
    let (_server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "shop").ok("MSET cart:1 a price:1 b order:1 c");
    let rules = "~cart:* &news.* +@all (%R~price:* +get)";
    tenant_with(&proxy, "shop", rules).pipeline(&[
        ("GET cart:1", "a"),
        ("GET price:1", "b"),
        ("DEL price:1", "-NOPERM"),
        ("GET shop:cart:1", "-NOPERM"),
        ("KEYS [co]*", "[cart:1]"),
        ("PSUBSCRIBE *", "-NOPERM"),
        ("PSUBSCRIBE news.*", "[psubscribe news.* 1]"),
    ]);
}

for_each!([
    redis_isolation = ("--isolation redis", crate::ALL),
    shadow_mode = ("", "~none +@all -set shadow"),
    both = ("--isolation redis", "~none +@all -set shadow")
]: it_holds_in_every_mode);

fn it_holds_in_every_mode((flags, rules): (&str, &str)) {
    let (server, proxy) = stack_with(Kind::Valkey91, flags);
    server.client().ok("MSET k bare blog:k blog");
    let mut shop = tenant_with(&proxy, "shop", rules);
    shop.pipeline(&[
        ("GET k", "nil"),
        ("SET k shop", "OK"),
        ("KEYS *", "[k]"),
        ("DBSIZE", "1"),
        ("SWAPDB 0 1", "-NOPERM"),
        ("LASTSAVE", "-NOPERM"),
        ("EVAL \"return redis.call('get', 'k')\" 0", "shop"),
    ]);
    shop.fails("EVAL \"return _G.redis.call('get', 'blog:k')\" 0", "");
    server
        .client()
        .is("MGET k blog:k shop:k", "[bare blog shop]");
}

#[test]
fn list_and_getuser_show_it_only_where_it_is_set() {
    let (_server, proxy) = enforcing("user shop on nopass namespace={shop} ~cart:* +get");
    let mut admin = proxy.client();
    let lines = admin.call("ACL LIST").sorted();
    assert!(!lines[0].contains("namespace"), "{lines:?}");
    assert_has(&lines[1], &[" namespace={shop}", " ~cart:* "]);
    let shop = admin.call("ACL GETUSER shop");
    shop.field("namespace").is("{shop}");
    shop.field("keys").is("~cart:*");
    assert!(
        !admin
            .call("ACL GETUSER default")
            .text()
            .contains("namespace")
    );
}

#[test]
fn it_survives_save_and_load() {
    let (server, proxy) = enforcing("");
    tenant_with(&proxy, "{shop}", "~cart:* +set");
    let mut admin = proxy.client();
    let before = admin.call("ACL LIST");
    admin.pipeline(&[
        ("ACL SAVE", "OK"),
        ("ACL DELUSER {shop}", "1"),
        ("ACL LOAD", "OK"),
    ]);
    assert_eq!(admin.call("ACL LIST"), before);
    proxy.login("{shop}", PASSWORD).ok("SET cart:1 v");
    assert_eq!(keys_of(&server), ["{shop}:cart:1"]);
}

#[test]
fn check_points_at_a_bad_name() {
    let (code, output) = offline("user a on namespace=a:b\n", "check f.acl");
    assert_eq!(code, 1, "{output}");
    assert_has(&output, &["f.acl:1:11: error", "64"]);
}

#[test]
fn check_warns_of_names_that_differ_only_by_braces_or_case() {
    for (other, is_suspect) in [
        ("{shop}", true),
        ("Shop", true),
        ("{SHOP}", true),
        ("shop", false),
        ("shop2", false),
    ] {
        let policy =
            format!("user default off\nuser a off namespace=shop\nuser b off namespace={other}\n");
        let (_, output) = offline(&policy, "check f.acl");
        assert_has(&output, &["is valid"]);
        let warns = |line: &str| {
            line.starts_with("f.acl:3:") && line.contains("warning") && line.contains(other)
        };
        assert_eq!(output.lines().any(warns), is_suspect, "{output}");
    }
}
