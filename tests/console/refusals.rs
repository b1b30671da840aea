//! The API, the audit log and `ACL LOG` say what was refused.

use serde_json::{Value, json};

use crate::support::*;
use crate::{POLICY, Site};

const USERS: &str = "\
user app on >app-secret ~a:* &news +@all -del
user one on >one-secret ~* &* +@all db=1
user two on >two-secret ~* &* +@all db=0
user deaf on >deaf-secret ~* +@all
user coder on >coder-secret ~* &* +@all -del function=f
user inner on >inner-secret namespace=n ~* &* +@all
user guarded on >guarded-secret ~* &* +@all
deny user=guarded to read,write on consumer-group=staff
deny user=guarded to write on ~locked
deny user=guarded to copy on db=3
";

/// The user and its request; what is refused, with any name after a `=`; `ACL LOG`'s reason and object.
#[rustfmt::skip]
const CASES: [(&str, &str, &str, &str); 22] = [
    ("app", "DEL a:1", "command=del", "command del"),
    ("app", "GET flushall", "key=flushall", "key flushall"),
    ("app", "GET \"\"", "key=", "key "),
    ("app", "FLUSHALL", "every key", "command flushall"),
    ("app", "SORT a:1 BY w:*", "key pattern=w:*", "key w:*"),
    ("app", "PUBLISH sport x", "channel=sport", "channel sport"),
    ("app", "PSUBSCRIBE n*", "channel pattern=n*", "channel n*"),
    ("app", "EVAL \"redis.call('del', 'a:1')\" 0", "command=del", "command del"),
    ("app", "EVAL \"redis.call('get', 'b')\" 0", "key=b", "key b"),
    ("app", "AUTH app wrong", "login", "auth AUTH"),
    ("deaf", "MONITOR", "every channel", "command monitor"),
    ("one", "GET k", "database=0", "database get"),
    ("two", "SELECT 2", "database=2", "database 2"),
    ("two", "FLUSHALL", "every database", "database flushall"),
    ("two", "CLIENT TRACKING ON BCAST", "every database", "database client|tracking"),
    ("coder", "FUNCTION LOAD x", "vetted functions", "command function|load"),
    ("inner", "SWAPDB 0 1", "the whole server", "command swapdb"),
    ("guarded", "XGROUP DESTROY s staff", "consumer group=staff", "key staff"),
    ("guarded", "FLUSHDB", "every key", "command flushdb"),
    ("guarded", "COPY a b DB 3", "database=3", "database copy"),
    ("guarded", "EVAL return 0", "script=63143b6f8007b98c53ca2149822777b3566f9241", "command eval"),
    ("guarded", "FCALL f 0", "function=f", "command fcall"),
];

fn refused(record: &Value) -> String {
    let parts = ["refused", "refused_name"].map(|field| record[field].as_str());
    Vec::from_iter(parts.into_iter().flatten()).join("=")
}

#[test]
fn every_kind_of_denial_says_what_was_refused() {
    let policy = POLICY.to_owned() + USERS;
    let site = Site::with(|proxy| proxy.policy(policy).flag("audit-log", "-"));
    let (web, mut root) = (site.web_as("root"), site.redis_as("root"));
    for (index, (user, request, what, logged)) in CASES.into_iter().enumerate() {
        root.ok("ACL LOG RESET");
        assert!(site.redis_as(user).call(request).is_error(), "{request}");
        let entry = wait_for(request, || root.call("ACL LOG").items().first().cloned());
        let fields = ["reason", "object"].map(|field| entry.field(field).text());
        assert_eq!(fields.join(" "), logged, "{request}");

        let listed = web.get("/api/denials").json();
        assert_eq!(refused(&listed["denials"][0]), what, "{request}");
        let audited = wait_for("it is audited", || {
            let log = site.proxy.stdout();
            let records = log.lines().flat_map(serde_json::from_str::<Value>);
            records.filter(|one| one["decision"] == "deny").nth(index)
        });
        assert_eq!(refused(&audited), what, "{request}");
    }
    let group = root
        .call("ACL DRYRUN guarded XGROUP DESTROY s staff")
        .text();
    assert!(
        group.ends_with("the 'staff' consumer group of the 's' key"),
        "{group}"
    );
}

#[test]
fn denials_of_different_things_stay_apart() {
    let site = Site::with(|proxy| proxy.policy(POLICY.to_owned() + USERS));
    let (root, mut guarded) = (site.web_as("root"), site.redis_as("guarded"));
    for request in ["FCALL f 0", "FCALL g 0", "FCALL f 0"] {
        guarded.fails(request, "NOPERM");
    }
    let listed = root.get("/api/denials").json();
    let entries = listed["denials"].as_array().unwrap().iter();
    let entries: Value = entries
        .map(|one| json!([refused(one), one["count"]]))
        .collect();
    assert_eq!(entries, json!([["function=f", 2], ["function=g", 1]]));

    // Tried again on the policy alone, it would seem to be allowed.
    site.redis_as("two")
        .fails("CLIENT TRACKING ON BCAST", "NOPERM BCAST");
    let broadcast = root.get("/api/denials/2").json();
    assert_eq!(
        json!([broadcast["refused"], broadcast["now"]]),
        json!(["every database", null])
    );
}
