//! What guard rules and mirror users make of the commands of modules.

use std::sync::Arc;

use respgate::internals::acl::{MirrorDialect, Peer, Permit, Policy, Settings};
use respgate::internals::catalog::Catalog;
use respgate::internals::resp::OwnedRequest;
use serde_json::{Value, json};

use crate::load;

/// A row of `COMMAND` with one key, whose spec has this access.
fn row(name: &str, arity: i32, flag: &str, access: &[&str]) -> Value {
    let spec = json!([
        "flags",
        access,
        "begin_search",
        ["type", "index", "spec", ["index", 1]],
        "find_keys",
        [
            "type",
            "range",
            "spec",
            ["lastkey", 0, "keystep", 1, "limit", 0]
        ]
    ]);
    json!([name, arity, [flag, "module"], 1, 1, 1, [], [], [spec], []])
}

/// What a server makes up for a module that declares no specs.
const MADE_UP: [&str; 3] = ["RW", "access", "update"];

/// The policy over an upstream with these commands, of which `@fast` and `@slow` hold `listed`.
fn over(rows: &[Value], listed: &str, text: &str) -> Policy {
    let dialect = MirrorDialect {
        version: (8, 2),
        commands: listed.split(' ').map(String::from).collect(),
        hides_nodes: false,
    };
    let settings = Settings {
        mirrors: Some(Arc::new(dialect)),
        ..Settings::default()
    };
    let catalog = Catalog::built_in().extended(&json!(rows));
    load(text, Settings::default()).rebased(catalog.into(), settings)
}

fn decide<'r>(policy: &Policy, request: &'r OwnedRequest) -> Option<Permit<'r>> {
    let user = policy.principal(b"u", &Peer::unknown(), b"").unwrap();
    let command = policy.catalog().resolve(request.as_request()).unwrap();
    user.decide(command, request.as_request(), 0).ok()
}

#[test]
fn a_modules_command_has_the_kinds_of_its_flags_unless_it_declares_specs() {
    let rows = [
        row("m.look", 2, "readonly", &MADE_UP),
        row("m.change", 2, "write", &MADE_UP),
        row("m.add", 2, "write", &["RW", "insert"]),
    ];
    for (name, expected) in [
        ("m.look", "read"),
        ("m.change", "read insert update delete"),
        ("m.add", "insert"),
    ] {
        let request = OwnedRequest::from_args(&[name, "k"]);
        let mut refusing = vec!["read", "insert", "update", "delete"];
        refusing.retain(|kind| {
            let text = format!("user u ~* +@all\ndeny all to {kind} on ~k");
            decide(&over(&rows, "", &text), &request).is_none()
        });
        assert_eq!(refusing.join(" "), expected, "{name}");
    }
}

#[test]
fn a_mirror_lacks_a_modules_command_that_is_unlisted_or_may_come_without_its_key() {
    let optional = ["m.optional", "json.get", "bf.info", "ts.get"];
    let mut rows = Vec::from(optional.map(|name| row(name, -1, "readonly", &MADE_UP)));
    rows.extend(["m.keyed", "m.unlisted"].map(|name| row(name, 2, "readonly", &MADE_UP)));
    let listed = format!("m.keyed {}", optional.join(" "));
    let script = OwnedRequest::from_args(&["eval", "", "0"]);
    for (rules, has_all_keys) in [("~t:*", false), ("~* db=0", false), ("~*", true)] {
        let policy = over(&rows, &listed, &format!("user u {rules} +@all -time"));
        let permit = decide(&policy, &script).unwrap();
        let has = |name| (permit.mirror().unwrap().rules).contains(&format!("+{name}").into());
        for name in ["m.keyed", "json.get", "bf.info", "ts.get"] {
            assert!(has(name), "{rules}: {name}");
        }
        assert_eq!(has("m.optional"), has_all_keys, "{rules}");
        assert!(!has("m.unlisted"), "{rules}");
    }
}
