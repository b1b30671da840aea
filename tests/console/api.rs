//! What the API reports.

use serde_json::{Value, json};

use crate::Site;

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
