//! `respgate check`, `respgate explain` and `ACL EXPLAIN`.

use serde_json::Value;

use crate::enforcing;
use crate::support::*;

const POLICY: &str = "\
user default off
role tenant ~${tenant}:* +@all -@admin
user shop on nopass role=tenant attr.tenant=shop from=10.0.0.0/8
user web on nopass db=0 +get (+set ~cache:*)
deny not tls to write on ~*:config
";

fn run_on(text: impl AsRef<[u8]>, arguments: &str) -> Exit {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("f.acl"), text).unwrap();
    run(respgate().current_dir(&folder).args(arguments.split(' ')))
}

#[track_caller]
fn assert_has(exit: &Exit, code: i32, parts: &[&str]) {
    let output = format!("{}{}", exit.stdout, exit.stderr);
    assert_eq!(exit.status.code(), Some(code), "{output}");
    for part in parts {
        assert!(output.contains(part), "no {part:?} in\n{output}");
    }
}

#[test]
fn check_reports_every_error_with_a_caret_and_a_hint() {
    let file = "user a on >hunter2 +@raed hunter3\nuser a\nrole r on\ndeny opps to get\ngroup ops = ops\n\
        deny all to write on ~a,~b\nlimit all rate=5\ntrust user=a as a\nrequirepass hunter4\n\
        user b (+get\nuser c #hunter5 role=x from=10.0.0\ndeny all to read on ~a\u{a0}audit\ndeny all to get on >hunter6";
    let exit = run_on(file, "check f.acl");
    assert_has(
        &exit,
        1,
        &[
            "f.acl:1:20: error: unknown category '@raed'\n    user a on >*** +@raed ***\n                   ^^^^^^\n    hint: did you mean @read?",
            "f.acl:1:27: error: not a valid rule",
            "f.acl:2:6: error: 'a' is already defined on line 1",
            "f.acl:3:8: error: this rule is for users",
            "did you mean ops?",
            "f.acl:5:7: error: this group depends on a group that includes itself",
            "f.acl:6:22: error: targets are separated by spaces",
            "f.acl:7:11: error: 'rate=5' is not a valid limit",
            "f.acl:9:1: error: unknown kind of line",
            "f.acl:10:8: error: this selector is never closed",
            "no role is named 'x'",
            "'10.0.0' is not an address",
            "U+00A0",
        ],
    );
    assert!(!exit.stderr.contains("hunter"), "{}", exit.stderr);
    assert_has(
        &run_on("trust client=a as default", "check f.acl"),
        1,
        &["only on from= and listener="],
    );
}

#[test]
fn check_warns_of_what_is_probably_not_meant() {
    let file = "user default on nopass\nuser a on >hunter2 script=* role=r +ft.search\nrole r ~${t}:*\n\
        allow all to write\ndeny user=a to delete on ~x\ndeny all to publish on ~x\ndeny role=q to get\n\
        deny all to read on ~${zone}:*";
    let exit = run_on(file, "check f.acl");
    assert_has(
        &exit,
        0,
        &[
            "f.acl:1:17: warning: the user 'default' is open",
            "f.acl:2:11: warning: the password is in plain text",
            "script=* lets any script run",
            "user 'a' has no value for ${t}",
            "'ft.search' is not in the command table",
            "f.acl:5:1: warning: this rule can never match: line 4 decides first",
            "f.acl:6:13: warning: this rule can never match",
            "no role is named 'q'",
            "has no value for ${zone}",
            "f.acl is valid: 2 users, 1 role, 5 rules, 9 warnings",
        ],
    );
    assert!(!exit.stderr.contains("hunter2"));
}

#[test]
fn a_missing_file_is_invalid_and_a_missing_argument_is_wrong_usage() {
    assert_has(
        &run_on("", "check other.acl"),
        1,
        &["cannot read other.acl"],
    );
    assert_has(&run_on("", "check"), 2, &["<FILE>"]);
}

#[test]
fn explain_names_what_decides_and_exits_with_the_verdict() {
    let cases: [(&str, i32, &[&str]); 11] = [
        (
            "shop -- GET shop:1",
            0,
            &["key 'shop:1' (read)", "role tenant (f.acl:2)"],
        ),
        (
            "web -- SET cache:1 v",
            0,
            &["selector 1 of user web (f.acl:4)"],
        ),
        ("web -- GET a*b", 1, &[r"ACL SETUSER web %R~a\*b"]),
        (
            "web --db 1 -- DEL a",
            1,
            &["ACL SETUSER web +del %W~a db=0,1"],
        ),
        (
            "shop -- DEL shop:config",
            1,
            &[
                "f.acl:5 deny not tls",
                "allow user=shop to del on ~shop:config",
            ],
        ),
        ("shop --tls --from 10.1.1.1 -- DEL shop:config", 0, &[]),
        (
            "shop --from 192.0.2.1 -- GET shop:1",
            1,
            &["may not log in from 192.0.2.1"],
        ),
        (
            "shop --tls --isolation redis -- FLUSHALL",
            0,
            &["every key in every database"],
        ),
        (
            "shop --tls --script-mirrors no -- EVAL x 0",
            1,
            &["ACL SETUSER shop script=11f6ad8e"],
        ),
        ("nobody -- GET a", 2, &["User 'nobody' not found"]),
        ("web -- GET", 2, &["wrong number of arguments"]),
    ];
    for (arguments, code, parts) in cases {
        let exit = run_on(
            POLICY,
            &format!("explain --acl-file f.acl --user {arguments}"),
        );
        assert_has(&exit, code, parts);
    }
    assert_has(
        &run_on("nonsense", "explain --acl-file f.acl --user a -- GET a"),
        2,
        &["f.acl:1:1"],
    );
}

#[test]
fn the_rule_that_explain_gives_does_allow_the_request() {
    let policy = format!("{POLICY}deny all to publish,@scripting");
    for request in [
        "RENAME a b:config",
        "COPY a b DB 3",
        "PSUBSCRIBE a* *",
        "PUBLISH a,b 1",
        "FLUSHALL",
        "SORT a GET b*",
        "EVAL x 1 k",
    ] {
        let arguments = format!("explain --acl-file f.acl --user web --json -- {request}");
        let answer: Value = serde_json::from_str(&run_on(&policy, &arguments).stdout).unwrap();
        assert_eq!(answer["allowed"], false);
        let [grants, exemption] =
            ["missing_grants", "exemption"].map(|field| answer[field].as_str().unwrap_or(""));
        let mended =
            format!("{exemption}\n{policy}").replace("~cache:*)", &format!("~cache:*) {grants}"));
        assert_has(&run_on(mended, &arguments), 0, &["\"allowed\": true"]);
    }
}

#[test]
fn a_name_in_a_request_adds_no_rule_of_its_own_to_the_mend() {
    let server = Server::start(Kind::Redis50);
    let proxy = crate::proxy_with(&server, "").start();
    let mut admin = proxy.client();
    for (request, mend) in [
        (["PSUBSCRIBE", "a", "b allkeys"], "&a &*"),
        (["FCALL", "f allkeys", "0"], "script=*"),
        (["FCALL", "f*", "0"], "script=*"),
        (
            ["MGET", "a\x01 é", "b\u{a0}allkeys"],
            "%R~a??é %R~b??allkeys",
        ),
    ] {
        admin.ok("ACL SETUSER u reset +@all");
        let [command, first, second] = request;
        let lines = admin.call(["ACL", "EXPLAIN", "u", command, first, second]);
        let wanted = format!("to allow it: ACL SETUSER u {mend}");
        assert!(lines.sorted().contains(&wanted), "{:?}", lines.sorted());
        admin.ok(format!("ACL SETUSER u {mend}"));
        admin.ok(["ACL", "DRYRUN", "u", command, first, second]);
    }
}

#[test]
fn acl_explain_answers_from_the_policy_in_force() {
    let (_server, proxy) = enforcing("user u on nopass ~a:* +get from=10.0.0.1");
    let mut admin = proxy.client();
    let text = admin.call("ACL EXPLAIN u GET a:1").text();
    assert!(text.contains("allowed") && text.contains(":2)"), "{text}");
    let text = admin.call("ACL EXPLAIN u SET a:1 hunter2").text();
    assert!(
        text.contains("ACL SETUSER u +set") && !text.contains("hunter2"),
        "{text}"
    );
}

#[test]
fn check_warns_of_a_missing_value_however_the_user_connects() {
    for (who, warns) in [
        ("from=10.0.0.0/8", true),
        ("tls and user=a", true),
        ("outside", true),
        ("not (client=x or user=b)", true),
        ("tls and user=b", false),
        ("not (tls or user=a)", false),
    ] {
        let file = format!(
            "user a on\nuser b on attr.t=b\ngroup outside = listener=public\n\
             deny {who} to write on ~${{t}}:config"
        );
        let warnings = run_on(file, "check f.acl").stderr;
        let warning = "user 'a' has no value for ${t}";
        assert_eq!(warnings.contains(warning), warns, "{who}: {warnings}");
    }
}

#[test]
fn a_short_regex_cannot_take_megabytes() {
    let check = |regex| run_on(format!("deny user=/{regex}/ to get"), "check f.acl");
    assert_has(&check("^[a-z0-9_-]{1,255}$"), 0, &[]);
    assert_has(&check("(a{1000}){100}"), 1, &["bad regex", "size limit"]);
}

#[test]
fn check_gives_up_on_a_flood_of_errors_and_says_so() {
    let long_line = format!("user a{}", " ?".repeat(5000));
    for file in [long_line, "junk\n".repeat(5000)] {
        let exit = run_on(file, "check f.acl");
        assert_has(&exit, 1, &["too many errors"]);
        // One more says that there are too many.
        assert_eq!(exit.stderr.matches(": error: ").count(), 1001);
    }
}

#[test]
fn explain_takes_the_listener_and_the_clients_name() {
    let file = "user u on nopass ~* +get\ndeny listener=public or client=old to get";
    for (flag, code) in [
        ("--listener public", 1),
        ("--listener inner", 0),
        ("--client-name old", 1),
        ("--client-name new", 0),
    ] {
        let arguments = format!("explain --acl-file f.acl --user u {flag} -- GET k");
        assert_has(&run_on(file, &arguments), code, &[]);
    }
}

#[test]
fn check_takes_the_default_for_channels() {
    let file = "user default off\nuser u on nopass %R~* +monitor";
    assert_has(&run_on(file, "check f.acl"), 0, &["has no effect"]);
    let exit = run_on(file, "check f.acl --acl-pubsub-default allchannels");
    assert_has(&exit, 0, &["0 warnings"]);
}
