//! `ACL LOG`, the audit log and the console speak of the real names.

use serde_json::{Value, json};

use crate::support::*;
use crate::web::Web;
use crate::{ALL, enforcing, tenant, tenant_with};

/// Waits for the audit record that has this value in this field.
#[track_caller]
fn audited(proxy: &Proxy, field: &str, value: &str) -> Value {
    wait_for(&format!("{value} is audited"), || {
        let log = std::fs::read_to_string(proxy.path("audit.log")).ok()?;
        let mut records = log.lines().flat_map(serde_json::from_str::<Value>);
        records.find(|record| record[field] == value)
    })
}

#[test]
fn acl_log_has_the_real_names() {
    let (_server, proxy) = enforcing("");
    let mut shop = tenant_with(&proxy, "shop", "~cart:* +@all");
    for (request, object, context) in [
        ("GET order:1", "shop:order:1", "toplevel"),
        ("PUBLISH news v", "shop:news", "toplevel"),
        ("SWAPDB 0 1", "swapdb", "toplevel"),
        (
            "EVAL \"return redis.call('get', 'order:2')\" 0",
            "shop:order:2",
            "lua",
        ),
    ] {
        shop.fails(request, "");
        let entry = wait_for(&format!("{object} is logged"), || {
            let newest = proxy.client().call("ACL LOG 1").items().first()?.clone();
            (newest.field("object").text() == object).then_some(newest)
        });
        entry.field("username").is("shop");
        entry.field("context").is(context);
    }
}

#[test]
fn the_audit_log_has_the_real_names_and_the_namespace() {
    let (_server, proxy) = enforcing("allow all to write on ~*:cart:* audit");
    let mut app = proxy.user("app", "namespace=shop ~cart:* +@all");
    app.pipeline(&[("SET cart:1 v", "OK"), ("GET order:1", "-NOPERM")]);
    for (object, decision) in [("shop:cart:1", "allow"), ("shop:order:1", "deny")] {
        let record = audited(&proxy, "object", object);
        let fields = ["user", "namespace", "decision"].map(|field| &record[field]);
        assert_eq!(fields, ["app", "shop", decision]);
    }
    proxy.user("plain", "+get").fails("GET bare", "NOPERM");
    assert_eq!(audited(&proxy, "object", "bare").get("namespace"), None);
}

#[test]
fn a_would_be_denial_has_the_real_name() {
    let (_server, proxy) = enforcing("");
    tenant_with(&proxy, "shop", "~cart:* +@all shadow").ok("SET order:1 v");
    assert_eq!(audited(&proxy, "object", "shop:order:1")["shadow"], true);
}

#[test]
fn the_console_shows_a_users_namespace() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .flag("http", "127.0.0.1:0")
        .start();
    proxy.user("root", ALL);
    tenant(&proxy, "{shop}");
    let root = Web::to(&proxy.http_address()).log_in("root", PASSWORD);
    let user = &root.get("/api/users?search=shop").json()["users"][0];
    assert_eq!(
        [&user["namespace"], &user["keys"]],
        [&json!("{shop}"), &json!("~*")]
    );
}
