//! Rules that load, and do less or more than their author meant.

use regex::Regex;

use crate::support::*;
use crate::{enforcing, proxy_with, replace_policy};

/// What `respgate check` says of these lines.
fn warnings(lines: &str, flags: &[&str]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("user default off\n{lines}\n")).unwrap();
    let exit = run(respgate().arg("check").arg(file.path()).args(flags));
    let report = exit.stderr.clone();
    exit.success();
    report
}

#[test]
fn a_grant_that_isolation_voids_gets_a_mend_that_works() {
    let (_server, proxy) = enforcing("");
    for (rules, request, mend) in [
        ("+psync +replconf +ping", "PSYNC ? -1", "(%R~* &* +psync)"),
        (
            "&* +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info +client|kill",
            "SLAVEOF NO ONE",
            "(~* +slaveof)",
        ),
        (
            "+client +ping +info +config|get +slowlog +latency +memory",
            "SLOWLOG GET",
            "(%R~* &* +slowlog|get)",
        ),
        (
            "allkeys +get +SLOWLOG",
            "SLOWLOG GET",
            "(%R~* &* +slowlog|get)",
        ),
        ("~t:* +get (+flushall)", "FLUSHALL", "(%W~* +flushall)"),
        ("~* db=0 +flushall", "FLUSHALL", "(%W~* +flushall)"),
    ] {
        for line in [
            format!("user u on nopass {rules}"),
            format!("user u on nopass role=r\nrole r {rules}"),
        ] {
            let report = warnings(&line, &[]);
            assert_eq!(report.matches("has no effect").count(), 1, "{report}");
            assert!(
                report.contains(&format!("add the selector {mend}")),
                "{report}"
            );
            assert_eq!(warnings(&line, &["--isolation", "redis"]), "");
            let dry_run = format!("ACL DRYRUN u {request}");
            replace_policy(&proxy, &line);
            assert!(
                proxy
                    .client()
                    .call(&dry_run)
                    .text()
                    .contains("no permissions")
            );

            let mended = format!("{line} {mend}");
            assert_eq!(warnings(&mended, &[]), "");
            replace_policy(&proxy, &mended);
            proxy.client().ok(&dry_run);
        }
    }
    proxy.wait_for_log("+psync has no effect");
}

#[test]
fn grants_that_do_what_they_seem_to_get_no_warning() {
    let lines = "user a ~t:* +@all\nuser b ~t:* +script +config +function\n\
        user c +slowlog -slowlog|get\nuser d ~* db=3 +flushdb\nuser e namespace=e ~* +flushall";
    assert_eq!(warnings(lines, &[]), "");
}

#[test]
fn a_second_role_adds_and_is_warned_of() {
    let roles = "role a ~a +get\nrole b ~b +get";
    let report = warnings(&format!("{roles}\nuser u role=a on role=b"), &[]);
    assert!(
        report.contains(":4:18: warning: this role= adds to the one before"),
        "{report}"
    );
    let clear = "user u role=a,b\nuser v role=a resetroles role=b";
    assert_eq!(warnings(&format!("{roles}\n{clear}"), &[]), "");

    let server = Server::start(Kind::Valkey91);
    let proxy = proxy_with(&server, roles).start();
    let mut admin = proxy.client();
    for rules in ["role=a", "role=a", "role=b,a", "resetroles role=a"] {
        admin.ok(format!("ACL SETUSER quiet {rules}"));
    }
    admin.fails("ACL SETUSER quiet role=b nonsense", "Syntax error");
    admin.ok("ACL SETUSER u role=a");
    admin.ok("ACL SETUSER u role=b");
    admin.call("ACL GETUSER u").field("roles").is("[a b]");
    proxy.wait_for_log("role= adds, so user 'u' still holds 'a'");
    assert_eq!(proxy.log().matches("role= adds").count(), 1);
}

#[test]
fn a_guard_rule_that_misses_its_namespace_is_warned_of() {
    let users = "user shop on nopass namespace=shop ~* &* +@all\nuser blog namespace={blog}\n\
        user plain\ngroup tenants = namespace=shop or namespace=blog";
    let hint = Regex::new(r"hint: write (\S+)").unwrap();
    for (rule, mends) in [
        (
            "deny namespace=shop to write on ~config:*",
            "~shop:config:*",
        ),
        (
            "deny namespace=shop and tls to all on ~shop:a &news ~b",
            "&shop:news ~shop:b",
        ),
        ("deny namespace=blog to write on ~blog:a", "~{blog}:blog:a"),
        (
            "deny namespace=sh* to write on ~a:${user}",
            "~shop:a:${user}",
        ),
        ("deny namespace=later to write on ~a", "~later:a"),
        ("allow user=shop to write on ~a", "~shop:a"),
        ("deny tenants to write on ~a ~{blog}:a", "~shop:a"),
        (
            "deny namespace=shop to all on ~*:a ~s?op:a ~${user}:a consumer-group=g",
            "",
        ),
        ("deny namespace=later to write on ~{later}:a", ""),
        ("deny namespace=shop or user=plain to write on ~a", ""),
        ("deny not namespace=shop to write on ~a", ""),
    ] {
        let report = warnings(&format!("{users}\n{rule}"), &[]);
        let found: Vec<_> = hint
            .captures_iter(&report)
            .map(|one| one[1].to_owned())
            .collect();
        assert_eq!(found.join(" "), mends, "{rule}: {report}");
    }
    let rules = "deny namespace=shop to write on ~a\ndeny namespace=shop to write on ~shop:b";
    let (_server, proxy) = enforcing(&format!("{users}\n{rules}"));
    let mut shop = proxy.login("shop", "any");
    shop.pipeline(&[("SET a 1", "OK"), ("SET b 1", "-NOPERM")]);
}

#[test]
fn a_comma_that_seems_to_separate_targets_gets_a_warning() {
    for (targets, count) in [
        ("~a:*,b:*", 1),
        ("~a:*,db=1 &a,b", 2),
        ("consumer-group=a,b", 1),
        (r"~a\,b ~c:[,;]* db=1,2", 0),
    ] {
        let report = warnings(&format!("deny all to write,publish on {targets}"), &[]);
        assert_eq!(report.matches("one pattern").count(), count, "{report}");
    }
}
