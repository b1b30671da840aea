use std::time::SystemTime;

use bstr::ByteSlice;
use serde_json::json;

use super::*;
use crate::catalog::Catalog;
use crate::resp::OwnedRequest;

fn load(text: &str) -> Policy {
    let parsed = Policy::parse(
        text.as_bytes(),
        "f",
        Catalog::built_in(),
        Settings::default(),
    );
    parsed.unwrap().policy
}

fn set_user(policy: &Policy, line: &str) -> Policy {
    let mut words = line.split(' ').map(Vec::from);
    let edit = Edit::SetUser {
        name: words.next().unwrap(),
        rules: words.collect(),
    };
    policy.apply(&edit).unwrap().policy
}

fn user(policy: &Policy) -> std::sync::Arc<Principal> {
    policy.principal(b"u", &Peer::unknown(), b"").unwrap()
}

fn request(line: &str) -> OwnedRequest {
    OwnedRequest::from_args(&Vec::from_iter(line.split(' ')))
}

fn allows(policy: &Policy, line: &str) -> bool {
    let (request, user) = (request(line), user(policy));
    match policy.catalog().resolve(request.as_request()) {
        Ok(command) => user.decide(command, request.as_request(), 0).is_ok(),
        Err(_) => user.decide_unknown(request.as_request()).is_some(),
    }
}

#[test]
fn a_plain_permit_allocates_nothing() {
    let policy = load("role r ~${user}:* +@all\nuser u role=r\ndeny all to write on ~u:fixed");
    let (user, request) = (user(&policy), request("set u:1 v"));
    let command = policy.catalog().resolve(request.as_request()).unwrap();
    let decide = || assert!(user.decide(command, request.as_request(), 0).is_ok());
    assert_eq!(allocation_counter::measure(decide).count_total, 0);
}

#[test]
fn only_a_user_whom_nothing_restricts_may_send_an_unknown_command() {
    for (rest, is_allowed) in [
        ("", true),
        ("\ndeny user=other to get", true),
        ("\nallow all to all audit\ndeny all to get", true),
        (" -get", false),
        (" -json.set", false),
        (" db=0", false),
        (" resetchannels", false),
        ("\ndeny all to json.set", false),
        ("\nallow all to get\ndeny all to read on ~a", false),
    ] {
        let policy = load(&format!("user u ~* &* +@all{rest}"));
        assert_eq!(allows(&policy, "mystery a"), is_allowed, "{rest}");
    }
}

#[test]
fn rules_about_a_module_take_effect_when_the_table_grows() {
    let policy = load("user u ~a* +@json -json.del +ft.search\ndeny all to json.set on ~ab");
    assert!(!allows(&policy, "json.set a 1"));
    let catalog = policy.catalog().extended(&json!([
        ["json.set", -2, ["write"], 1, 1, 1, ["@json"]],
        ["json.del", -2, ["write"], 1, 1, 1, ["@json"]],
        ["ft.search", -2, ["readonly"], 1, 1, 1],
    ]));
    let policy = policy.rebased(catalog.into(), Settings::default());
    assert!(allows(&policy, "json.set a 1"));
    for line in ["json.set ab 1", "json.set b 1", "json.del a", "ft.search a"] {
        assert!(!allows(&policy, line), "{line}");
    }
}

#[test]
fn an_invalidation_arrives_if_the_key_can_be_read_in_any_database() {
    let user = user(&load(
        "user u ~a* db=1,2 +@read\ndeny all to read on ~ab db=1\ndeny all to @read on ~ac",
    ));
    assert!(user.sees_key(None, None, b"ab") && !user.sees_key(None, Some(1), b"ab"));
    assert!(!user.sees_key(None, None, b"ac") && !user.sees_key(None, Some(0), b"a"));
}

#[test]
fn the_open_default_user_is_local_until_it_has_a_password_even_when_saved() {
    let open = Policy::open(Catalog::built_in(), Settings::default());
    let peer = |ip: &str| Peer {
        ip: ip.parse().ok(),
        ..Peer::unknown()
    };
    let now = SystemTime::UNIX_EPOCH;
    for policy in [&open, &load(open.to_text().to_str().unwrap())] {
        let greets = |ip| policy.greet(&peer(ip), now).is_some();
        assert!(greets("127.0.0.1") && greets("::1") && greets("a Unix socket"));
        assert!(!greets("10.0.0.1") && !greets("fd00::1"));
    }
    let password = Credential::Password {
        secret: b"p",
        tokens: None,
    };
    let admits = |policy: &Policy| {
        policy
            .log_in(b"default", password, &peer("10.0.0.1"), b"", now)
            .is_ok()
    };
    assert!(!admits(&open) && admits(&set_user(&open, "default >p")));
}

#[test]
fn a_reload_keeps_the_edits_that_the_file_does_not_touch() {
    let loaded = load("role r\nuser a\nuser b\nuser c\nuser d");
    let edits = ["a on role=r", "b on", "new on"];
    let edited = edits
        .iter()
        .fold(loaded.clone(), |policy, line| set_user(&policy, line));
    let edited = edited
        .apply(&Edit::DeleteUsers(vec!["c".into()]))
        .unwrap()
        .policy;
    let merged = edited.keeping_unsaved(&loaded, load("# Moved\nuser b +get\nuser a\nuser c"));
    let text =
        "# Moved\nuser b +get\nuser a on resetchannels -@all\nuser new on resetchannels -@all\n";
    assert_eq!(merged.to_text().as_bstr(), text);
}

#[test]
fn passwords_are_hashed_for_display_in_lines_and_comments() {
    let policy = load("user u  >a <a # was >b\n1) \"user v >c\"\n# user w >d\n# a > b, <user>\n");
    let text = policy.to_text_without_passwords();
    assert_eq!(text.find_iter(">").count(), 2, "{}", text.as_bstr());
    assert!(load(text.to_str().unwrap()).list().eq(policy.list()));
    let edit = Edit::SetUser {
        name: "u".into(),
        rules: ["on", ">a", "!b", "oops", "(+get", "~k)"]
            .map(Vec::from)
            .into(),
    };
    assert_eq!(
        edit.summary(),
        b"setuser u on (redacted) (redacted) (redacted) (+get ~k)"
    );
}

#[test]
fn deep_nesting_is_an_error_and_long_chains_of_groups_are_not() {
    let deep = format!("deny {}all to get", "not (".repeat(100_000));
    let errors = Policy::parse(
        deep.as_bytes(),
        "f",
        Catalog::built_in(),
        Settings::default(),
    );
    assert!(errors.err().unwrap()[0].message.contains("nested"));
    let chain = (0..20_000).map(|n| format!("group g{n} = g{0} and g{0}\n", n + 1));
    let rest = "group g20000 = all\nuser u ~* +@all\ndeny g0 to get";
    assert!(!allows(&load(&(String::from_iter(chain) + rest)), "get k"));
}

#[test]
fn an_unknown_command_is_audited_with_all_others() {
    for (what, is_audited) in [("all", true), ("all on ~a", true), ("get", false)] {
        let policy = load(&format!("user u ~* &* +@all\nallow all to {what} audit"));
        let request = request("mystery a");
        let permit = user(&policy).decide_unknown(request.as_request()).unwrap();
        assert_eq!(permit.audited().is_some(), is_audited, "{what}");
    }
}

#[test]
fn a_file_with_a_nul_is_refused_in_any_encoding() {
    for bytes in [&b"# zeroed by a crash \0\0\0\0"[..], b"#\0\0\0a\0\0\0"] {
        let parsed = Policy::parse(bytes, "users.acl", Catalog::built_in(), Settings::default());
        let errors = parsed.err().unwrap();
        assert!(errors[0].to_string().contains("NUL byte"), "{}", errors[0]);
    }
}
