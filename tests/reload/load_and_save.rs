//! Starting from a file, `ACL LOAD` and `ACL SAVE`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::*;
use crate::{ann_reads, start, start_with};

fn saved(proxy: &Proxy) -> String {
    proxy.client().ok("ACL SAVE");
    fs::read_to_string(proxy.policy_path()).unwrap()
}

#[test]
fn without_a_file_there_is_nothing_to_load_or_save() {
    let (_server, proxy) = stack(Kind::Valkey91);
    for request in ["ACL LOAD", "ACL SAVE"] {
        proxy.client().fails(
            request,
            "ERR This instance is not configured to use an ACL file",
        );
    }
}

#[test]
fn load_drops_unsaved_changes_and_disconnects_nobody_else() {
    let (_server, proxy) = start(ann_reads("a"));
    let (mut ann, mut bob) = (proxy.login("ann", "secret"), proxy.user("bob", "+ping"));
    proxy.client().ok("ACL SETUSER ann ~b");
    proxy.client().ok("ACL LOAD");
    ann.is("GET a", "nil");
    ann.fails("GET b", "NOPERM");
    bob.is_closed();
}

#[test]
fn a_failed_load_names_every_error_and_changes_nothing() {
    let (_server, proxy) = start(ann_reads("a"));
    proxy.write_policy(ann_reads("b") + "user bob >hunter2 +nosuch\nnonsense\n");
    let error = proxy.client().fails("ACL LOAD", "ERR");
    assert!(
        error.contains("users.acl:3:") && error.contains("users.acl:4:"),
        "{error}"
    );
    assert!(!error.contains("hunter2") && !proxy.log().contains("hunter2"));
    proxy.login("ann", "secret").is("GET a", "nil");
}

#[test]
fn save_keeps_comments_order_and_mode_and_adds_no_plain_password() {
    let before = format!("# The team\nuser zoe on +get # reads\n\n{OPEN}");
    let (_server, proxy) = start(&before);
    fs::set_permissions(proxy.policy_path(), Permissions::from_mode(0o640)).unwrap();
    proxy.user("bob", "~b:* +get");
    let users = proxy.client().call("ACL LIST").texts();

    let text = saved(&proxy);
    assert!(
        text.starts_with(&before) && text.contains("user bob "),
        "{text}"
    );
    assert!(!text.contains(PASSWORD));
    let mode = fs::metadata(proxy.policy_path())
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o640);
    assert_eq!(fs::read_dir(proxy.path("")).unwrap().count(), 1);

    proxy.client().ok("ACL LOAD");
    assert_eq!(proxy.client().call("ACL LIST").texts(), users);
    assert_eq!(saved(&proxy), text);
}

#[test]
fn save_writes_through_a_symlink() {
    let (_server, proxy) = start_with(|proxy| {
        fs::create_dir(proxy.path("real")).unwrap();
        fs::write(proxy.path("real/target"), OPEN).unwrap();
        symlink("real/target", proxy.path("users.acl")).unwrap();
        proxy.flag("acl-file", "users.acl")
    });
    proxy.user("bob", "");
    saved(&proxy);
    assert!(proxy.policy_path().is_symlink());
    assert!(
        fs::read_to_string(proxy.path("real/target"))
            .unwrap()
            .contains("user bob ")
    );
}

#[test]
fn save_does_not_overwrite_edits_that_were_not_loaded() {
    let (_server, proxy) = start(OPEN);
    // Broken, so that live reload does not load it first.
    let edited = format!("{OPEN}user bob +half-typed");
    proxy.write_policy(&edited);
    proxy
        .client()
        .fails("ACL SAVE", "has edits that have not been loaded");
    assert_eq!(fs::read_to_string(proxy.policy_path()).unwrap(), edited);

    fs::remove_file(proxy.policy_path()).unwrap();
    assert_eq!(saved(&proxy), OPEN);
    let mode = fs::metadata(proxy.policy_path())
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn what_could_not_be_saved_is_refused_at_once() {
    let (_server, proxy) = start(OPEN);
    let mut admin = proxy.client();
    for (user, rule) in [
        ("a\"b", "on"),
        ("c", "(~x))"),
        ("d", "~a b"),
        ("e", "%RW"),
        ("#", "on"),
        ("f", "~#"),
    ] {
        admin.call(["ACL", "SETUSER", user, rule]);
    }
    admin.call([b"ACL".as_slice(), b"SETUSER", b"\xff\xfe", b"~\xc0"]);
    let users = admin.call("ACL LIST");
    admin.ok("ACL SAVE");
    admin.ok("ACL LOAD");
    assert_eq!(admin.call("ACL LIST"), users);
}

#[test]
fn the_size_limit_holds_at_the_start_at_load_and_at_setuser() {
    let large = format!("{OPEN}# {}\n", "x".repeat(2000));
    let (server, proxy) = start_with(|proxy| proxy.policy(OPEN).flag("max-policy-size", "1kb"));
    let refusal = Proxy::to(&server.address())
        .policy(&large)
        .flag("max-policy-size", "1kb");
    assert!(refusal.refusal().contains("--max-policy-size"));

    let mut admin = proxy.client();
    let mut replies = (0..100).map(|n| admin.call(format!("ACL SETUSER user{n} on >p")));
    replies
        .find(Reply::is_error)
        .unwrap()
        .fails("--max-policy-size");
    assert!((800..=1024).contains(&saved(&proxy).len()));
    admin.is("ACL DELUSER user0", "1");

    proxy.write_policy(large);
    admin.fails("ACL LOAD", "--max-policy-size");
}

#[test]
fn concurrent_changes_and_saves_are_all_kept() {
    let (_server, proxy) = start_with(|proxy| proxy.policy(OPEN).flag("workers", "3"));
    in_parallel(6, |writer| {
        let mut admin = proxy.client();
        for n in 0..5 {
            admin.ok(format!("ACL SETUSER user-{writer}-{n}"));
            admin.ok("ACL SAVE");
        }
    });
    proxy.client().ok("ACL LOAD");
    assert_eq!(proxy.client().call("ACL USERS").items().len(), 31);
}

#[test]
fn a_name_that_only_the_upstream_knows_never_gets_into_the_file() {
    // A Sentinel has a command that neither the table nor any rule of thumb knows.
    let primary = Server::start(Kind::Redis62);
    let config = format!("sentinel monitor m 127.0.0.1 {} 1", primary.port());
    let server = Server::with(Kind::Redis62, &config);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    let mut admin = proxy.client();
    admin.ok("ACL DRYRUN default sentinel masters");
    admin.fails("ACL SETUSER ann +sentinel", "only the upstream");
    admin.fails("ACL SETROLE r (+@all -sentinel)", "only the upstream");
    admin.fails("ACL SETUSER ann +sentinel|masters", "can't be written");
    admin.ok("ACL SAVE");
    run(respgate().arg("check").arg(proxy.policy_path())).success();

    for line in ["user ann +sentinel", "deny all to sentinel"] {
        proxy.write_policy(format!("{OPEN}{line}\n"));
        admin.fails("ACL LOAD", "only the upstream");
    }
}

#[test]
fn what_older_servers_list_is_a_valid_policy() {
    for kind in [Kind::Redis62, Kind::Redis70] {
        let server = Server::start(kind);
        let mut admin = server.client();
        let categories = admin.call("ACL CAT").sorted();
        for category in &categories {
            let commands = admin.call(["ACL", "CAT", category]).sorted().join(" +");
            admin.ok(format!("ACL SETUSER {category} +{commands}"));
            for other in &categories {
                admin.ok(format!(
                    "ACL SETUSER {category}-{other} +@{category} -@{other}"
                ));
            }
        }
        let listed = admin.call("ACL LIST").sorted().join("\n");
        let proxy = Proxy::to(&server.address()).policy(listed).start();
        run(respgate().arg("check").arg(proxy.policy_path())).success();
    }
}
