//! What the API reports.

use serde_json::{Value, json};

use crate::support::{respgate, run};
use crate::{POLICY, Site};

#[track_caller]
fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    let found = list
        .as_array()
        .unwrap()
        .iter()
        .find(|item| item["name"] == name);
    found.unwrap_or_else(|| panic!("no {name} in {list}"))
}

#[test]
fn users_and_roles_come_with_their_rights_and_without_hashes() {
    let site = Site::start();
    let root = site.web_as("root");
    let users = root.get("/api/users").json();
    let user = named(&users["users"], "root");
    assert_eq!(
        (&user["keys"], &user["commands"], &user["passwords"]),
        (&json!("~*"), &json!("+@all"), &json!(1))
    );
    assert_eq!(root.get("/api/users?search=sho").json()["total"], 1);
    let roles = root.get("/api/roles").json();
    assert_eq!(named(&roles["roles"], "tenant")["keys"], "~${tenant}:*");
}

#[test]
fn clients_and_counters_follow_the_traffic() {
    let site = Site::start();
    let (root, mut shop) = (site.web_as("root"), site.redis_as("shop"));
    shop.ok("CLIENT SETNAME till");
    let clients = root.get("/api/clients").json();
    let till = named(&clients["clients"], "till");
    assert_eq!(
        (&till["user"], &till["address"]),
        (&json!("shop"), &json!(shop.local_address()))
    );

    let count = |counter: &str| {
        named(&root.get("/api/stats").json()["users"], "shop")[counter]
            .as_u64()
            .unwrap()
    };
    let before = count("allowed");
    (0..3).for_each(|_| shop.is("GET shop:1", "nil"));
    shop.fails("GET other", "NOPERM");
    crate::eventually("the requests are counted", || {
        count("allowed") == before + 3
    });
    assert_eq!((count("denied"), count("clients")), (1, 1));
}

#[test]
fn a_denial_is_explained_without_its_values() {
    let site = Site::start();
    let root = site.web_as("root");
    site.redis_as("shop")
        .fails("SET shop:config:tax precious", "NOPERM");
    let listed = site.web_as("viewer").get("/api/denials");
    assert!(
        !listed.body.contains("role=tenant"),
        "ACL LOG shows no rules"
    );
    let id = &listed.json()["denials"][0]["id"];
    let response = root.get(&format!("/api/denials/{id}"));
    assert!(!response.body.contains("precious"));
    let denial = response.json();
    assert_eq!(denial["request"], json!(["SET", "shop:config:tax", "?"]));
    assert!(
        denial["now"]["because"].to_string().contains("users.acl:7"),
        "{denial}"
    );

    site.redis_as("root").is("ACL DELUSER shop", "1");
    root.get(&format!("/api/denials/{id}")).is(200, "problem");
    root.get("/api/denials/99").is(404, "no longer");
}

#[test]
fn a_request_can_be_tried_as_any_user_and_never_runs() {
    let site = Site::start();
    let root = site.web_as("root");
    let ask = |question| root.send("POST /api/explain", question);
    for (command, allowed) in [("set shop:1 'a b'", true), ("GET other", false)] {
        assert_eq!(
            ask(json!({"user": "shop", "command": command})).json()["allowed"],
            allowed
        );
    }
    site.server.call("DBSIZE").is("0");
    ask(json!({"user": "nobody", "command": "GET a"})).is(422, "nobody");
    ask(json!({"user": "shop", "command": "GET 'a"})).is(422, "quote");
    ask(json!({"user": "shop", "command": " "})).is(422, "no command");
    ask(json!({"user": "shop", "command": "GET a", "from": "x"})).is(422, "IP address");
    ask(json!({"user": "shop", "comand": "GET a"})).is(422, "unknown");
}

#[test]
fn what_a_user_has_used_can_be_suggested() {
    let site = Site::start();
    let root = site.web_as("root");
    root.get("/api/suggestion?user=shop").is(404, "learn");
    site.redis_as("root").ok("ACL SETUSER shop learn");
    site.redis_as("shop").is("GET shop:item:1", "nil");
    for part in ["+get", r#""sample":"shop:item:1""#, "seconds-since-new"] {
        root.get("/api/suggestion?user=shop").is(200, part);
    }
}

#[test]
fn every_error_is_json() {
    let site = Site::start();
    let root = site.web_as("root");
    for (call, status) in [
        ("DELETE /api/users", 405),
        ("POST /api/policy", 405),
        ("GET /api/denials/%ff", 404),
        ("GET /api/nothing", 404),
        ("GET /api/namespaces?order=size", 400),
    ] {
        root.send(call, Value::Null).is(status, r#"{"error":"#);
    }
}

#[test]
fn a_name_from_a_response_means_that_user_and_no_other() {
    let site = Site::start();
    let (root, mut admin) = (site.web_as("root"), site.redis_as("root"));
    admin.ok(["ACL", "SETUSER", r"odd\", "+ping"]);
    admin.ok(["ACL", "SETUSER", r"odd\\", "-ping"]);
    let listed = root.get("/api/users?search=odd").json();
    let may_ping = |index: usize| {
        let question = json!({"user": listed["users"][index]["name"], "command": "PING"});
        root.send("POST /api/explain", question).json()["allowed"].take()
    };
    assert_eq!([may_ping(0), may_ping(1)], [true, false]);
}

#[test]
fn a_long_client_name_is_cut() {
    let site = Site::start();
    let mut shop = site.redis_as("shop");
    shop.ok(["CLIENT", "SETNAME", &"n".repeat(60_000)]);
    let clients = site.web_as("root").get("/api/clients").json();
    assert_eq!(clients["clients"][0]["name"], "n".repeat(1024) + "...");
}

#[test]
fn denials_of_what_was_no_request_leave_the_allowed_ones_be() {
    let site = Site::start();
    let (root, mut shop) = (site.web_as("root"), site.redis_as("shop"));
    let figures = || {
        let stats = root.get("/api/stats").json();
        ["allowed", "denied"].map(|name| named(&stats["users"], "shop")[name].as_u64().unwrap())
    };
    site.redis_as("root")
        .ok("ACL SETUSER shop resetroles ~shop:* +@all -@admin");
    shop.is("PING", "PONG");
    shop.fails("GET other", "NOPERM");
    crate::eventually("all are counted", || figures() == [2, 1]);
    site.web_as("shop").get("/api/users").is(403, "NOPERM");
    assert_eq!(figures(), [2, 2]);
    shop.fails(["EVAL", "return redis.call('get', 'other')", "0"], "");
    crate::eventually("the script is counted", || figures() == [3, 3]);
}

#[test]
fn a_request_is_tried_in_the_circumstances_given_as_the_command_line_tries_it() {
    let rules = "deny from=192.0.2.1 to get\ndeny all to read on db=3\ndeny client=cron to get\n\
                 deny listener=side to get\ndeny tls to get\n";
    let site = Site::with(|proxy| proxy.policy(format!("{POLICY}{rules}")));
    let root = site.web_as("root");
    for (mut question, flags) in [
        (json!({}), ""),
        (json!({"from": "192.0.2.1"}), "--from 192.0.2.1"),
        (json!({"db": 3}), "--db 3"),
        (json!({"client_name": "cron"}), "--client-name cron"),
        (json!({"listener": "side"}), "--listener side"),
        (json!({"tls": true}), "--tls"),
    ] {
        (question["user"], question["command"]) = ("shop".into(), "GET shop:1".into());
        let answer = root.send("POST /api/explain", question).json();
        assert_eq!(answer["allowed"], flags.is_empty(), "{flags}");

        let mut explain = respgate();
        explain.args(["explain", "--json", "--user", "shop", "--acl-file"]);
        explain.arg(site.proxy.policy_path());
        let printed = run(explain
            .args(flags.split_whitespace())
            .args(["GET", "shop:1"]))
        .stdout;
        assert_eq!(answer, serde_json::from_str::<Value>(&printed).unwrap());
    }
}
