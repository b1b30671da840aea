//! Roles, attributes and placeholders.

use crate::enforcing;

#[test]
fn a_role_is_edited_listed_and_deleted_as_in_valkey() {
    let (_server, proxy) = enforcing("");
    let mut admin = proxy.client();
    admin.pipeline(&[
        ("ACL SETROLE reader ~app:* +get", "OK"),
        (
            "ACL SETROLE reader on",
            "-ERR Error in ACL SETROLE modifier 'on': Syntax error",
        ),
        ("ACL SETROLE a,b", "-ERR Role names"),
        (
            "ACL SETUSER u role=writer",
            "-ERR Error in ACL SETUSER modifier 'role=writer'",
        ),
    ]);
    let mut client = proxy.user("u", "~own +set role=reader");
    // No selector holds both the command and the key.
    client.pipeline(&[
        ("GET app:1", "nil"),
        ("SET own 1", "OK"),
        ("SET app:1 1", "-NOPERM"),
    ]);
    admin.ok("ACL SETROLE reader resetkeys ~new:*");
    client.pipeline(&[("GET app:1", "-NOPERM"), ("GET new:1", "nil")]);

    admin.call("ACL GETROLE reader").field("users").is("[u]");
    admin.call("ACL GETUSER u").field("roles").is("[reader]");
    admin.pipeline(&[
        ("ACL ROLES", "[reader]"),
        (
            "ACL DELROLE reader",
            "-ERR Role 'reader' is assigned to one or more users",
        ),
        ("ACL SETUSER u resetroles", "OK"),
        ("ACL DELROLE reader other", "1"),
        ("ACL GETROLE reader", "nil"),
    ]);
    client.fails("GET new:1", "NOPERM");
}

#[test]
fn a_value_is_matched_literally_also_inside_a_script() {
    let (_server, proxy) = enforcing("role r ~${t}:* ~{${user}}:* &${t}:* +@all -@admin");
    let mut client = proxy.user("u", "role=r attr.t=[a-z]*");
    let get = |key: &str| format!("return redis.call('GET', '{key}')");
    client.pipeline(&[
        ("GET [a-z]*:1", "nil"),
        ("GET {u}:1", "nil"),
        ("GET shop:1", "-NOPERM"),
    ]);
    client.is(["EVAL", &get("[a-z]*:1"), "0"], "nil");
    assert!(client.call(["EVAL", &get("shop:1"), "0"]).is_error());

    proxy.client().ok("ACL SETUSER u attr.t=my-shop");
    client.is("PSUBSCRIBE my-shop:*", "[psubscribe my-shop:* 1]");
}

#[test]
fn a_missing_value_matches_nothing_and_a_users_own_pattern_has_no_placeholders() {
    let (_server, proxy) = enforcing("role r ~${t}* ~c:${client}* +get +client");
    proxy.user("u", "role=r ~own:${user} +get").pipeline(&[
        ("GET anything", "-NOPERM"),
        ("GET ${t}", "-NOPERM"),
        ("GET own:u", "-NOPERM"),
        ("GET own:${user}", "nil"),
        ("GET c:x", "-NOPERM"),
        ("CLIENT SETNAME x", "OK"),
        ("GET c:x", "nil"),
    ]);
}

#[test]
fn what_a_file_cannot_hold_is_refused_and_no_error_quotes_a_password() {
    let (_server, proxy) = enforcing("");
    let mut admin = proxy.client();
    for arguments in [
        "''",
        "#",
        "u (~x))",
        "u '~a b'",
        "u '+get|a\"b'",
        "u 'attr.a=b c'",
        "u <hunter2",
        "u (>hunter2)",
    ] {
        let error = admin.fails(format!("ACL SETUSER {arguments}"), "ERR");
        assert!(!error.contains("hunter2"));
    }
    admin.is("ACL USERS", "[default]");
}

#[test]
fn a_placeholder_is_plain_text_behind_a_backslash_and_inside_brackets() {
    let (_server, proxy) = enforcing(r"role r ~a:\${t} ~b:[${t}] +get");
    proxy.user("u", "role=r attr.t=x").pipeline(&[
        ("GET a:${t}", "nil"),
        ("GET a:x", "-NOPERM"),
        ("GET b:t", "nil"),
        ("GET b:x", "-NOPERM"),
    ]);
}

#[test]
fn a_client_name_of_more_than_256_bytes_counts_as_missing() {
    let (_server, proxy) = enforcing("role r ~${client} +get +client");
    let mut client = proxy.user("u", "role=r");
    for (length, reply) in [(256, "nil"), (257, "-NOPERM")] {
        let name = "n".repeat(length);
        client.ok(["CLIENT", "SETNAME", &name]);
        client.pipeline(&[(&format!("GET {name}"), reply)]);
    }
}

#[test]
fn save_rewrites_the_line_of_a_changed_role_and_no_other() {
    let kept = "ROLE   kept +GET  # why";
    let (_server, proxy) = enforcing(&format!("role edited +get\n{kept}"));
    let mut admin = proxy.client();
    admin.pipeline(&[("ACL SETROLE edited db=1", "OK"), ("ACL SAVE", "OK")]);
    let text = std::fs::read_to_string(proxy.policy_path()).unwrap();
    let lines = Vec::from_iter(text.lines().skip(1));
    assert!(lines[0].contains(" db=1") && lines[1..] == [kept], "{text}");
}
