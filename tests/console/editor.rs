//! Reading, checking and replacing the policy's text.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;
use crate::web::Web;
use crate::{POLICY, Site};

/// The policy in force, with `from` replaced by `to`.
fn draft(web: &Web, from: &str, to: &str) -> Value {
    let policy = web.get("/api/policy").json();
    let text = policy["text"].as_str().unwrap();
    assert!(text.contains(from), "{text}");
    json!({"text": text.replace(from, to), "version": policy["version"]})
}

fn file(site: &Site) -> String {
    fs::read_to_string(site.proxy.policy_path()).unwrap()
}

#[test]
fn passwords_are_neither_shown_nor_lost() {
    let original = format!("{POLICY}# user gone on >gone-secret\n").replace('\n', "\r\n");
    let site = Site::with(|proxy| proxy.policy(&original));
    let root = site.web_as("root");
    assert!(!root.get("/api/policy").body.contains("-secret"));

    let draft = draft(
        &root,
        "attr.tenant=shop",
        "attr.tenant=till\nuser new on >new-secret",
    );
    assert!(
        !root
            .send("POST /api/policy/check", draft.clone())
            .body
            .contains("-secret")
    );
    root.send("PUT /api/policy", draft).json();

    let saved = file(&site);
    let untouched = original
        .split_inclusive('\n')
        .filter(|line| !line.starts_with("user shop"));
    untouched.for_each(|line| assert!(saved.contains(line), "{saved}"));
    assert!(!saved.contains("new-secret"));
    site.redis_as("root").ok("ACL LOAD");
    site.redis_as("shop").is("GET till:1", "nil");
    site.redis_as("new");
}

#[test]
fn a_check_gives_errors_or_the_difference_and_changes_nothing() {
    let site = Site::start();
    let root = site.web_as("root");
    let check = |from, to| {
        root.send("POST /api/policy/check", draft(&root, from, to))
            .json()
    };

    let broken = check("to write", "to @raed");
    assert_eq!(
        (&broken["errors"][0]["line"], &broken["errors"][0]["column"]),
        (&json!(7), &json!(21))
    );
    assert!(
        broken["errors"][0]["hint"]
            .as_str()
            .unwrap()
            .contains("@read")
    );
    root.send("PUT /api/policy", draft(&root, "to write", "to @raed"))
        .is(422, ":7:21");

    let changed = check("to write", "to delete");
    let added =
        json!({"sign": "+", "line": 7, "text": "deny role=tenant to delete on ~*:config:*"});
    assert_eq!(changed["diff"][0][3], added);
    assert_eq!(changed["locks_you_out"], false);
    assert_eq!(
        check("user root on", "user root off")["locks_you_out"],
        true
    );
    assert_eq!(check("#", "#")["diff"], json!([]));
    assert_eq!(file(&site), POLICY);
}

#[test]
fn someone_elses_change_is_never_overwritten() {
    let site = Site::start();
    let root = site.web_as("root");
    let stale = draft(&root, "to write", "to delete");
    site.redis_as("root").ok("ACL SETUSER bob on");
    assert_eq!(
        root.send("POST /api/policy/check", stale.clone()).json()["outdated"],
        true
    );
    root.send("PUT /api/policy", stale.clone())
        .is(409, "someone else");
    root.send("PUT /api/policy", json!({"text": stale["text"]}))
        .is(428, "version");

    let drafts: Vec<_> = (0..4)
        .map(|n| draft(&root, "Who may", &format!("{n} may")))
        .collect();
    let mut statuses = in_parallel(4, |n| {
        root.send("PUT /api/policy", drafts[n].clone()).status
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409]);
    assert!(file(&site).contains("user bob "));

    site.proxy.write_policy("half typed");
    root.send("PUT /api/policy", draft(&root, "to write", "to delete"))
        .is(409, "not been loaded");
    site.redis_as("shop").fails("SET shop:config:a 1", "NOPERM");
}

#[test]
fn a_policy_that_cannot_be_saved_faithfully_is_read_only() {
    let binary = [OPEN.as_bytes(), b"user \xff on\n"].concat();
    for (site, cause) in [
        (Site::with(|proxy| proxy), "--acl-file"),
        (Site::with(|proxy| proxy.policy(binary)), "UTF-8"),
    ] {
        let web = site.web().log_in("default", "");
        web.get("/api/policy").is(200, cause);
        web.send("PUT /api/policy", draft(&web, "nopass", "nopass"))
            .is(409, cause);
    }
}

#[test]
fn in_a_fleet_the_text_goes_to_the_store() {
    let store = Server::start(Kind::Valkey91);
    let join = || Site::with(|proxy| proxy.policy(POLICY).flag("policy-store", store.address()));
    let (first, second) = (join(), join());
    let (root, other) = (first.web_as("root"), second.web_as("root"));
    let stale = draft(&other, "to write", "to read");
    root.send("PUT /api/policy", draft(&root, "to write", "to delete"))
        .json();
    other.send("PUT /api/policy", stale).is(409, "someone else");
    second.redis_as("shop").ok("SET shop:config:a 1");
    assert_eq!([file(&first), file(&second)], [POLICY; 2]);
    other
        .get("/metrics")
        .is(200, "respgate_policy_store_revision 2\n");
}

#[test]
fn a_text_that_cannot_be_saved_is_not_enforced() {
    let mut store = Server::start(Kind::Valkey91);
    let in_a_fleet = Site::with(|proxy| proxy.policy(POLICY).flag("policy-store", store.address()));
    let alone = Site::start();
    store.kill();
    fs::remove_dir_all(alone.proxy.path("")).unwrap();
    for site in [alone, in_a_fleet] {
        let root = site.web_as("root");
        root.send("PUT /api/policy", draft(&root, "to write", "to delete"))
            .is(503, "error");
        site.redis_as("shop").fails("SET shop:config:a 1", "NOPERM");
    }
}
