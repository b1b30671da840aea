//! Users by namespace, their last minutes, and what the API shows to a user in a namespace.

use serde_json::{Value, json};

use crate::support::*;
use crate::{POLICY, Site};

const TENANTS: &str = "\
user ann on >ann-secret namespace=red ~* +@all
user bob on >bob-secret namespace=blue ~cart:* +@all
user eve on >eve-secret namespace=red ~cart:* +@all shadow
";

/// Each namespace's name and number of users, and the names of those that are listed.
fn outline(page: &Value) -> Value {
    let group = |group: &Value| {
        let users = group["users"].as_array().unwrap().iter();
        let names: Vec<_> = users.map(|user| user["name"].as_str().unwrap()).collect();
        json!([group["name"], group["total"], names.join(" ")])
    };
    page["namespaces"]
        .as_array()
        .unwrap()
        .iter()
        .map(group)
        .collect()
}

#[test]
fn a_user_in_a_namespace_sees_only_its_own_clients() {
    let policy = POLICY.to_owned() + TENANTS;
    let site = Site::with(|proxy| proxy.policy(policy).flag("audit-log", "-"));
    let _clients = ["eve", "bob", "root"].map(|user| site.redis_as(user));
    let _stranger = site.proxy.client();
    let ann = site.web_as("ann");
    let seen = ann.get("/api/clients").json();
    let users = seen["clients"].as_array().unwrap().iter();
    let users: Value = users.map(|client| client["user"].clone()).collect();
    assert_eq!((&seen["total"], users), (&json!(1), json!(["eve"])));

    // Any other call that opens there needs narrowing too.
    let mut may = ann.get("/api/session").json()["may"].take();
    may.as_object_mut().unwrap().retain(|_, may| may == true);
    assert_eq!(may, json!({"clients": true}));

    ann.get("/api/users").is(403, "namespace");
    eventually("the login and the refusal have the namespace", || {
        let log = site.proxy.stdout();
        log.matches(r#""user":"ann","namespace":"red""#).count() == 2
    });
}

#[test]
fn users_are_grouped_filtered_and_ordered_by_what_they_have_done() {
    let site = Site::with(|proxy| proxy.policy(POLICY.to_owned() + TENANTS));
    let root = site.web_as("root");
    let page = |query: &str| root.get(&format!("/api/namespaces?{query}")).json();
    let (mut bob, mut eve) = (site.redis_as("bob"), site.redis_as("eve"));
    (0..3).for_each(|_| drop(bob.fails("GET k", "NOPERM")));
    (0..9).for_each(|_| eve.is("GET cart:1", "nil"));
    eve.is("GET k", "nil");
    site.redis_as("ann").is("PING", "PONG");
    let recent = |entry: &Value| {
        ["requests", "denied", "shadow_denied"].map(|series| {
            let steps = entry["activity"]["recent"][series].as_array().unwrap();
            assert_eq!(steps.len(), 30);
            steps.iter().flat_map(Value::as_u64).sum::<u64>()
        })
    };
    eventually("all is counted", || {
        let groups = &page("activity=true")["namespaces"];
        [&groups[1], &groups[2], &groups[2]["users"][1]].map(recent)
            == [[4, 3, 0], [13, 0, 1], [11, 0, 1]]
    });

    let filtered = page("search=eve&activity=true");
    assert_eq!(recent(&filtered["namespaces"][0]), [11, 0, 1]);

    let (none, blue) = (
        json!([null, 4, "default root shop viewer"]),
        json!(["blue", 1, "bob"]),
    );
    let (red, busy_red) = (json!(["red", 2, "ann eve"]), json!(["red", 2, "eve ann"]));
    for (query, wanted) in [
        ("", json!([none, blue, red])),
        ("order=requests", json!([busy_red, blue, none])),
        ("order=denied", json!([blue, busy_red, none])),
        ("search=ed", json!([red])),
        ("search=v", json!([[null, 1, "viewer"], ["red", 1, "eve"]])),
        ("namespace=", json!([none])),
        ("namespace=blue", json!([blue])),
        ("namespace=blu", json!([])),
    ] {
        assert_eq!(outline(&page(query)), wanted, "{query}");
    }
    let plain = page("namespace=blue");
    assert_eq!(plain["namespaces"][0]["users"][0]["passwords"], 1);
    assert!(!plain.to_string().contains("activity"));

    let steps = || page("namespace=blue&activity=true")["namespaces"][0].take();
    eventually("the step is over", || {
        steps()["activity"]["recent"]["requests"][29] == 0
    });
    assert_eq!(recent(&steps()), [4, 3, 0]);
}

#[test]
fn a_page_is_bounded_and_a_large_namespace_hides_no_other() {
    let crowd = (0..2000).map(|n| format!("user u{n} on nopass namespace=big\n"));
    let loners = (0..100).map(|n| format!("user v{n} on nopass namespace=small{n}\n"));
    let policy = POLICY.to_owned() + &String::from_iter(crowd.chain(loners));
    let site = Site::with(|proxy| proxy.policy(policy));
    let root = site.web_as("root");
    let page = root.get("/api/namespaces").json();
    assert_eq!([&page["total"], &page["total_namespaces"]], [2104, 102]);
    let groups = page["namespaces"].as_array().unwrap().iter();
    let sizes: Vec<_> = groups
        .map(|one| one["users"].as_array().unwrap().len())
        .collect();
    assert_eq!(sizes, [&[4, 148][..], &[1; 48]].concat());

    site.proxy.login("u999", "any").fails("GET k", "NOPERM");
    let page = root.get("/api/namespaces?order=denied").json();
    assert_eq!(page["namespaces"][0]["users"][0]["name"], "u999");
}
