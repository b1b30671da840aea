//! `--audit-log`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;
use crate::{ann_reads, start_with};

const LOG: &str = "audit.log";

fn start_audited(policy: &str) -> (Server, Proxy) {
    start_with(|proxy| proxy.policy(policy).flag("audit-log", LOG))
}

fn parse(text: &str) -> Vec<Value> {
    let whole_lines = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    whole_lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn records(proxy: &Proxy, file: &str) -> Vec<Value> {
    parse(&fs::read_to_string(proxy.path(file)).unwrap_or_default())
}

/// Waits for a record that has all the `wanted` fields.
#[track_caller]
fn record(proxy: &Proxy, wanted: Value) -> Value {
    let fits = |record: &Value| {
        wanted
            .as_object()
            .unwrap()
            .iter()
            .all(|(name, value)| record[name] == *value)
    };
    wait_for(&format!("{wanted} is recorded"), || {
        records(proxy, LOG).into_iter().find(fits)
    })
}

fn deny_many(client: &mut Client, count: usize) {
    client.send_all((0..count).map(|n| format!("GET denied:{n}")));
    (0..count).for_each(|_| client.read().fails("NOPERM"));
}

#[test]
fn logins_denials_and_audited_requests_are_recorded_without_values() {
    let rules = "user ann on >secret ~a:* &news +@all\n\
                 deny user=ann to write on ~a:locked\n\
                 allow user=ann to write on ~a:* audit\n";
    let (_server, proxy) = start_audited(&format!("{OPEN}{rules}"));
    proxy.client().fails("AUTH ann hunter2", "WRONGPASS");
    let mut ann = proxy.login("ann", "secret");
    ann.is("GET a:quiet", "nil");
    ann.ok("SET a:1 precious");
    ann.fails("SET a:locked precious", "NOPERM");
    ann.fails("PUBLISH sport precious", "NOPERM");

    let address = ann.local_address();
    record(
        &proxy,
        json!({"event": "login", "user": "ann", "decision": "deny"}),
    );
    record(
        &proxy,
        json!({"event": "login", "address": address, "decision": "allow"}),
    );
    record(
        &proxy,
        json!({"object": "sport", "reason": "channel", "rule": "grants"}),
    );
    for (key, decision, line) in [("a:1", "allow", 4), ("a:locked", "deny", 3)] {
        let wanted = json!({"user": "ann", "address": address, "command": "set", "object": key, "decision": decision});
        let found = record(&proxy, wanted);
        assert!(
            found["rule"]
                .as_str()
                .unwrap()
                .contains(&format!("users.acl:{line}")),
            "{found}"
        );
        humantime::parse_rfc3339(found["time"].as_str().unwrap()).unwrap();
    }
    let text = fs::read_to_string(proxy.path(LOG)).unwrap();
    for absent in ["secret", "hunter2", "precious", "a:quiet"] {
        assert!(!text.contains(absent), "{text}");
    }
}

#[test]
fn every_kind_of_policy_change_is_recorded_without_passwords() {
    let (_server, proxy) = start_audited(OPEN);
    let mut admin = proxy.client();
    let hash = "ab".repeat(32);
    admin.ok(format!("ACL SETUSER bob on >hunter2 #{hash} +get"));
    admin.ok("ACL SETROLE reader +get");
    admin.is("ACL DELUSER bob", "1");
    admin.ok("ACL SAVE");
    admin.ok("ACL LOAD");
    proxy.write_policy(ann_reads("a"));
    record(&proxy, json!({"event": "policy", "user": null}));

    let mut changes = records(&proxy, LOG);
    changes.retain(|record| record["event"] == "policy");
    let verbs = changes.iter().map(|record| {
        record["change"]
            .as_str()
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
    });
    assert_eq!(
        verbs.collect::<Vec<_>>(),
        ["setuser", "setrole", "deluser", "save", "load", "reload"]
    );
    assert_eq!(changes[0]["address"], admin.local_address());
    assert_eq!(
        changes[0]["change"],
        "setuser bob on (redacted) (redacted) +get"
    );
}

#[test]
fn would_be_denials_are_marked_here_and_in_the_acl_log() {
    let (_server, proxy) = start_audited(OPEN);
    proxy.user("bob", "~b +get shadow").is("GET other", "nil");
    record(
        &proxy,
        json!({"object": "other", "decision": "deny", "shadow": true}),
    );
    proxy.client().call("ACL LOG").items()[0]
        .field("shadow")
        .is("1");
}

#[test]
fn binary_names_stay_valid_json() {
    let (_server, proxy) = start_audited(&ann_reads("a"));
    let name = b"\xff\0\"\r\n{";
    proxy
        .login("ann", "secret")
        .fails([b"GET".as_slice(), name], "NOPERM");
    proxy
        .client()
        .fails([b"AUTH".as_slice(), name, b"x"], "WRONGPASS");
    record(&proxy, json!({"object": "\\xff\0\"\r\n{"}));
    record(&proxy, json!({"user": "\\xff\0\"\r\n{"}));
}

#[test]
fn sighup_reopens_the_file_and_sigterm_loses_nothing() {
    let (_server, mut proxy) = start_audited(&ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    deny_many(&mut ann, 500);
    fs::rename(proxy.path(LOG), proxy.path("rotated")).unwrap();
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("reopened the audit log");
    deny_many(&mut ann, 500);
    proxy.signal(Signal::TERM);
    proxy.wait().success();

    let denials = |file| {
        records(&proxy, file)
            .iter()
            .filter(|r| r["decision"] == "deny")
            .count()
    };
    assert!(denials(LOG) >= 500);
    assert_eq!(denials(LOG) + denials("rotated"), 1000);
    for file in [LOG, "rotated"] {
        assert_eq!(
            fs::metadata(proxy.path(file)).unwrap().mode() & 0o777,
            0o600
        );
    }
}

#[test]
fn a_dash_is_the_standard_output() {
    let (_server, proxy) = start_with(|proxy| proxy.flag("audit-log", "-"));
    proxy.client().ok("ACL SETUSER bob");
    eventually("the record is printed", || {
        parse(&proxy.stdout())
            .iter()
            .any(|r| r["change"] == "setuser bob")
    });
}

#[test]
fn a_file_that_cannot_be_opened_stops_the_start() {
    let server = Server::start(Kind::Valkey91);
    let log = Proxy::to(&server.address())
        .flag("audit-log", "no/such/folder")
        .refusal();
    assert!(log.contains("no/such/folder"), "{log}");
}

#[test]
fn a_full_disk_stalls_nothing_and_every_loss_is_counted() {
    let (_server, mut proxy) =
        start_with(|proxy| proxy.policy(ann_reads("a")).flag("audit-log", "/dev/full"));
    deny_many(&mut proxy.login("ann", "secret"), 99);
    proxy.wait_for_log("No space left on device");
    proxy.signal(Signal::TERM);
    proxy.wait().success();
    proxy.wait_for_log("100 audit records have been lost");
}

#[test]
fn a_stalled_disk_stalls_nothing_and_every_loss_is_counted() {
    const DENIALS: usize = 20_000;
    let mut pipe = None;
    let (_server, proxy) = start_with(|proxy| {
        run(Command::new("mkfifo").arg(proxy.path(LOG))).success();
        pipe = File::options()
            .read(true)
            .write(true)
            .open(proxy.path(LOG))
            .ok();
        proxy
            .policy(ann_reads("a"))
            .flag("audit-log", LOG)
            .flag("http", "127.0.0.1:0")
    });
    let mut ann = proxy.login("ann", "secret");
    deny_many(&mut ann, DENIALS);
    ann.is("GET a", "nil");
    proxy.wait_for_log("audit records are being lost");

    let mut metrics = ureq::get(format!("http://{}/metrics", proxy.http_address()))
        .call()
        .unwrap();
    let metrics = metrics.body_mut().read_to_string().unwrap();
    let lost = metrics
        .lines()
        .find_map(|line| line.strip_prefix("respgate_audit_records_lost_total "));
    let lost: usize = lost.unwrap().parse().unwrap();
    let mut lines = BufReader::new(pipe.unwrap()).lines().map(Result::unwrap);
    let login = 1;
    assert!(
        lines
            .by_ref()
            .take(login + DENIALS - lost)
            .all(|line| line.ends_with('}'))
    );
    proxy.wait_for_log(&format!("{lost} audit records have been lost"));
    ann.fails("GET afterwards", "NOPERM");
    assert!(lines.next().unwrap().contains("afterwards"));
}

#[test]
fn the_records_of_an_earlier_run_stay() {
    let (_server, proxy) = start_with(|proxy| {
        fs::write(proxy.path(LOG), "{\"event\":\"earlier\"}\n").unwrap();
        proxy.flag("audit-log", LOG)
    });
    proxy.client().ok("ACL SETUSER bob");
    record(&proxy, json!({"change": "setuser bob"}));
    assert_eq!(records(&proxy, LOG)[0], json!({"event": "earlier"}));
}

#[test]
fn names_are_cut_after_1024_bytes_here_and_in_the_acl_log_and_no_denial_is_in_the_log() {
    let policy = format!("{OPEN}user ann on >secret +@all\n");
    let (_server, proxy) = start_with(|proxy| {
        let proxy = proxy.policy(policy).flag("audit-log", LOG);
        proxy.flag("loglevel", "debug")
    });
    let (long, cut) = ("n".repeat(1025), "n".repeat(1024) + "...");
    let mut ann = proxy.login("ann", "secret");
    for (request, in_acl_log, in_record) in [
        (&["GET", &long][..], "object", "object"),
        (&["SUBSCRIBE", &long], "object", "refused_name"),
        (&["AUTH", &long, "x"], "username", "user"),
    ] {
        assert!(ann.call(request).is_error());
        let newest = proxy.client().call("ACL LOG 1");
        newest.items()[0].field(in_acl_log).is(&cut);
        let client = newest.items()[0].field("client-info").text();
        assert!(client.contains(&format!(" addr={} ", ann.local_address())));
        record(
            &proxy,
            json!({"command": request[0].to_lowercase(), in_record: cut}),
        );
    }
    assert!(!proxy.log().contains("nnnn"));
}

#[test]
fn a_denial_that_no_rule_decides_has_its_cause() {
    let (_server, proxy) = start_audited(OPEN);
    let mut tenant = proxy.user("tenant", "namespace=n ~* +@all");
    tenant.fails("SWAPDB 0 1", "NOPERM");
    record(&proxy, json!({"command": "swapdb", "rule": "namespace"}));
    let mut single = proxy.user("single", "~* +@all db=0");
    single.fails("CLIENT TRACKING ON BCAST", "NOPERM");
    let cause = "the user's rights, which differ by database";
    record(&proxy, json!({"command": "client|tracking", "rule": cause}));
}
