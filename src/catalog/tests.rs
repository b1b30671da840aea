use serde_json::json;

use super::*;
use crate::resp::{OwnedRequest, split_words};

/// What `line` touches, as `argument:touch` words.
fn touched(catalog: &Catalog, line: &str) -> Result<String, Malformed> {
    let request = OwnedRequest::from_args(&split_words(line.as_bytes()).unwrap());
    let request = request.as_request();
    let mut found = Vec::new();
    let letters = |access: Access| -> String {
        let initial = |(name, _): (&str, _)| name[..1].to_lowercase();
        access.iter_names().map(initial).collect()
    };
    let command = catalog.resolve(request).unwrap();
    command.touches(request, |index, touch| {
        let kind = match touch {
            Touch::Key(access) => letters(access),
            Touch::AnyKey(access) => format!("any-{}", letters(access)),
            other => format!("{other:?}"),
        };
        found.push(format!("{}:{kind}", request.arg(index).escape_ascii()));
    })?;
    Ok(found.join(" "))
}

#[test]
fn keys_are_found_as_the_command_finds_them() {
    let cases = [
        ("GET k", "k:r"),
        ("exists a b", "a: b:"),
        ("set k v", "k:u"),
        ("set k v ex 1 GeT", "k:ru"),
        ("mset a 1 b 2", "a:u b:u"),
        ("msetex 2 a 1 b 2 ex 5", "a:u b:u"),
        ("blpop a b 0", "a:rd b:rd"),
        ("zunionstore d 2 a b weights 1 2", "d:u a:r b:r"),
        ("bitfield k get u8 0", "k:r"),
        ("bitfield k set u8 0 7 get u8 0", "k:ru"),
        ("sort ids store by store private", "ids:r private:u"),
        (r#"sort ids "store\x00x" private"#, "ids:r private:u"),
        ("sort ids by nosort get p:*", "ids:r p:*:any-r"),
        ("georadius g 0 0 1 km store o storedist p", "g:r p:u"),
        (
            "xreadgroup noack group g streams streams private >",
            "g:ConsumerGroup private:r",
        ),
        ("migrate h 1 '' 0 1 auth keys keys a b", "a:rd b:rd"),
        ("copy a b replace db 1", "1:Database(Some(1)) a:r b:u"),
        ("spublish c m", "c:Channel(Publish)"),
        ("object encoding k", "k:"),
    ];
    for (line, expected) in cases {
        assert_eq!(touched(&Catalog::built_in(), line).unwrap(), expected);
    }
}

#[test]
fn senseless_arguments_are_malformed() {
    for line in [
        "eval x -1",
        "eval x 9223372036854775807 k",
        "eval x one k",
        "lmpop 3 a left",
        "sort k store",
        "xread count 1 streams a b 0",
    ] {
        assert!(touched(&Catalog::built_in(), line).is_err(), "{line}");
    }
}

#[test]
fn every_keyless_command_has_a_class() {
    let catalog = Catalog::built_in();
    assert!(catalog.commands().len() > 400);
    let runnable = |command: &&Command| command.subcommands.is_empty() || command.takes(1);
    for command in catalog.commands().iter().filter(runnable) {
        assert_ne!(command.reach, Reach::Unclassified, "{}", command.name);
    }
}

#[test]
fn an_upstream_adds_commands_and_takes_no_key_away() {
    let catalog = Catalog::built_in().extended(&json!([
        ["get", 2, ["readonly"], 0, 0, 0],
        ["JSON.SET", -4, ["write"], 1, 1, 1, ["@json"]],
        ["FT.SEARCH", -1, ["readonly"], 1, 1, 1],
        ["stralgo", -2, ["readonly", "movablekeys"], 0, 0, 0],
        ["mystery", 1, [], 0, 0, 0],
    ]));
    let find = |name: &str| catalog.find(name.as_bytes()).unwrap();
    assert_eq!(touched(&catalog, "get k").unwrap(), "k:r");
    assert_eq!(touched(&catalog, "json.set k $ 1").unwrap(), "k:riud");
    assert_eq!(touched(&catalog, "stralgo lcs").unwrap(), "stralgo:any-r");
    assert_eq!(touched(&catalog, "ft.search").unwrap(), "");
    assert!(find("json.set").is_in(catalog.category(b"JSON").unwrap()));
    assert!(matches!(find("ft.search").reach, Reach::Everything(..)));
    assert_eq!(find("mystery").reach, Reach::Unclassified);
    assert_eq!(find("mystery").verb, Verb::Relay(Relay::Own));
}

/// A row of Redis 7.0 or later, with a spec for each range of keys: the first, the last counted
/// from that, and the access.
fn detailed(name: &str, arity: i32, flags: &[&str], keys: &[(u8, i8, &str)]) -> serde_json::Value {
    let spec = |(first, last, access): &(u8, i8, &str)| {
        let begin = json!(["type", "index", "spec", ["index", first]]);
        let find = json!([
            "type",
            "range",
            "spec",
            ["lastkey", last, "keystep", 1, "limit", 0]
        ]);
        json!(["flags", [access], "begin_search", begin, "find_keys", find])
    };
    let specs: Vec<_> = keys.iter().map(spec).collect();
    json!([
        name,
        arity,
        flags,
        0,
        0,
        0,
        ["@read", "@novel"],
        [],
        specs,
        []
    ])
}

#[test]
fn an_upstream_makes_a_known_command_only_more_demanding() {
    let built_in = Catalog::built_in();
    let catalog = built_in.extended(&json!([
        detailed("get", -2, &["write", "blocking"], &[(1, -1, "delete")]),
        detailed("del", -2, &["readonly"], &[]),
        detailed("mget", -2, &[], &[(1, 0, "access")]),
        detailed("llen", -1, &[], &[(1, 0, "access")]),
        detailed("info", -1, &[], &[(1, 0, "access")]),
    ]));
    let find = |name: &str| catalog.find(name.as_bytes()).unwrap();
    let is_in = |name, category| find(name).is_in(catalog.category(category).unwrap());
    assert_eq!(touched(&catalog, "get a b").unwrap(), "a:rd b:rd");
    assert_eq!(
        (find("get").verb, find("get").flags),
        (Verb::Blocking, Flags::WRITE | Flags::BLOCKING)
    );
    assert_eq!(touched(&catalog, "del a b").unwrap(), "a:d b:d");
    assert!(is_in("del", b"novel") && !is_in("del", b"read"));
    assert_eq!(find("del").flags, Flags::WRITE);
    assert_eq!(find("info").in_namespace, InNamespace::Narrowed);
    for line in ["mget a b", "llen", "info k"] {
        assert_eq!(touched(&catalog, line), Err(Malformed::NEWER), "{line}");
    }
    assert_ne!(catalog.lua_version(), built_in.lua_version());
}

#[test]
fn a_clusters_other_releases_add_caution_and_no_command() {
    let home = json!([
        detailed("get", -2, &[], &[(1, 0, "access")]),
        detailed("novel", -2, &[], &[(1, 0, "access")]),
    ]);
    let other = json!([
        detailed("get", -2, &[], &[(1, -1, "access")]),
        detailed("novel", -2, &[], &[(1, 0, "access"), (2, 0, "delete")]),
        detailed("newest", 2, &[], &[(1, 0, "access")]),
    ]);
    let catalog = Catalog::built_in().extended_among(&home, &[&other]);
    assert_eq!(touched(&catalog, "get a b").unwrap(), "a:r b:r");
    assert_eq!(touched(&catalog, "novel a b").unwrap(), "a:r b:d");
    assert!(catalog.find(b"newest").is_none());
}

#[test]
fn what_any_release_of_a_cluster_overlooks_counts() {
    let honest = |name| {
        let mut row = detailed(name, -2, &["write"], &[(1, 0, "access")]);
        row[8][0][1] = json!(["access", "update", "delete"]);
        json!([row])
    };
    let hides_access = |name: &'static str, others: &[&serde_json::Value]| {
        let catalog = Catalog::built_in().extended_among(&honest(name), others);
        let command = catalog.find(name.as_bytes()).unwrap();
        command.has(Traits::HIDES_ACCESS)
    };
    let lax = json!([detailed("getex", -2, &["write"], &[(1, 0, "access")])]);
    assert!(!hides_access("getex", &[&honest("getex")]));
    assert!(hides_access("getex", &[&honest("getex"), &lax]));
    assert!(!hides_access("hgetex", &[&lax]));
    assert!(hides_access("hgetex", &[&json!(null)]));
}

#[test]
fn a_revision_ends_when_the_upstream_is_replaced_by_an_older_one() {
    let table = |arity| json!([detailed("move", arity, &["write"], &[(1, 0, "update")])]);
    let newer = Catalog::built_in().extended(&table(-3));
    assert!(newer.find(b"move").unwrap().takes(4));
    assert!(!newer.extended(&table(3)).find(b"move").unwrap().takes(4));
}

#[test]
fn a_module_is_in_its_category_whether_it_says_so_or_not() {
    let catalog = Catalog::built_in().extended(&json!([["JSON.SET", -4, ["write"], 1, 1, 1]]));
    let command = catalog.find(b"json.set").unwrap();
    assert!(command.is_in(catalog.category(b"json").unwrap()));
}

#[test]
fn the_limits_of_xread_are_no_keys() {
    let line = "xread maxcount 5 maxsize streams streams k 0";
    assert_eq!(touched(&Catalog::built_in(), line).unwrap(), "k:r");
}
