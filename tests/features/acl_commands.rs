//! `ACL LOG`, `GENPASS`, `HELP`, `LOAD` and `SAVE`, and the proxy's part of `CONFIG` and `INFO`.

use std::fs;

use crate::support::*;

in_both_protocols!(the_log_groups_denials_and_names_the_real_client);
on_every_upstream!(
    acl_settings_are_the_proxys_own,
    info_counts_the_proxys_denials
);

fn the_log_groups_denials_and_names_the_real_client(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client().speaking(protocol);
    let mut client = proxy.user("app", "~t:* +@all -del");
    client.pipeline(&[
        ("GET private", "-NOPERM"),
        ("GET private", "-NOPERM"),
        ("PUBLISH news x", "-NOPERM"),
        ("AUTH nobody x", "-WRONGPASS"),
        ("MULTI", "OK"),
        ("DEL t:k", "-NOPERM"),
    ]);
    let log = admin.call("ACL LOG");
    let fields = [
        "entry-id", "count", "reason", "context", "object", "username",
    ];
    let summary = |entry: &Reply| fields.map(|name| entry.field(name).text()).join(" ");
    assert_eq!(
        log.items().iter().map(summary).collect::<Vec<_>>(),
        [
            "3 1 command multi del app",
            "2 1 auth toplevel AUTH nobody",
            "1 1 channel toplevel news app",
            "0 2 key toplevel private app",
        ]
    );
    let newest = &log.items()[0];
    assert_eq!(matches!(newest, Reply::Map(_)), protocol == 3);
    let address = format!(" addr={} ", client.local_address());
    assert!(newest.field("client-info").text().contains(&address));
    assert!(newest.field("timestamp-created").integer() > 1_600_000_000_000);

    assert_eq!(admin.call("ACL LOG 1").items().len(), 1);
    admin.pipeline(&[("ACL LOG RESET", "OK"), ("ACL LOG", "[]")]);
}

#[test]
fn genpass_gives_fresh_hex_of_the_asked_size() {
    let (_server, proxy) = stack(Kind::Redis50);
    let mut client = proxy.client();
    let password = client.call("ACL GENPASS").text();
    assert_eq!(hex::decode(&password).unwrap().len(), 32);
    assert_ne!(client.call("ACL GENPASS").text(), password);
    assert_eq!(client.call("ACL GENPASS 5").text().len(), 2);
    assert_eq!(client.call("ACL GENPASS 4096").text().len(), 1024);
}

#[test]
fn help_names_every_subcommand() {
    let (_server, proxy) = stack(Kind::Redis50);
    let help = proxy.client().call("ACL HELP").texts();
    let names = "CAT DELUSER DRYRUN GENPASS GETUSER LIST LOAD LOG SAVE SETUSER USERS WHOAMI \
                 SETROLE GETROLE DELROLE ROLES RULES STATS EXPLAIN SUGGEST";
    for name in names.split(' ') {
        assert!(
            help.iter()
                .any(|line| line.split(' ').any(|word| word == name)),
            "no {name} in {help:#?}"
        );
    }
}

#[test]
fn load_and_save_need_a_file() {
    let (_server, proxy) = stack(Kind::Valkey91);
    proxy.client().fails("ACL LOAD", "file");
    proxy.client().fails("ACL SAVE", "file");
}

#[test]
fn saved_users_outlast_a_restart_and_load_drops_unsaved_ones() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    proxy.client().pipeline(&[
        ("ACL SETUSER kept on >pw ~t:* +get", "OK"),
        ("ACL SAVE", "OK"),
        ("ACL SETUSER dropped", "OK"),
        ("ACL LOAD", "OK"),
        ("ACL USERS", "[default kept]"),
    ]);
    let saved = fs::read(proxy.policy_path()).unwrap();
    let restarted = Proxy::to(&server.address()).policy(saved).start();
    restarted
        .login("kept", "pw")
        .pipeline(&[("GET t:k", "nil"), ("GET k", "-NOPERM")]);
}

fn acl_settings_are_the_proxys_own(kind: Kind) {
    let server = Server::start(kind);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    let mut admin = proxy.client();
    let file = format!("[aclfile {}]", proxy.policy_path().display());
    admin.pipeline(&[
        ("CONFIG GET aclfile", &file),
        ("CONFIG SET aclfile other", "-ERR"),
        ("CONFIG GET acllog-max-len", "[acllog-max-len 128]"),
        ("CONFIG SET acllog-max-len 1", "OK"),
        ("CONFIG GET acllog-*", "[acllog-max-len 1]"),
        (
            "CONFIG GET acl-pubsub-default",
            "[acl-pubsub-default resetchannels]",
        ),
        ("CONFIG SET acl-pubsub-default allchannels", "OK"),
        ("ACL SETUSER app on nopass +publish", "OK"),
        ("CONFIG SET maxmemory-samples 7", "OK"),
        ("CONFIG SET requirepass gate", "OK"),
    ]);
    proxy.login("app", "any").pipeline(&[
        ("PUBLISH news x", "0"),
        ("GET a", "-NOPERM"),
        ("DEL a", "-NOPERM"),
    ]);
    assert_eq!(admin.call("ACL LOG").items().len(), 1);
    proxy
        .client()
        .pipeline(&[("GET k", "-NOAUTH"), ("AUTH gate", "OK"), ("GET k", "nil")]);
    server
        .client()
        .is("CONFIG GET maxmemory-samples", "[maxmemory-samples 7]");
}

fn info_counts_the_proxys_denials(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut client = proxy.user("app", "~t:* +@all -del");
    for request in [
        "AUTH app x",
        "DEL t:k",
        "DEL t:k",
        "GET a",
        "GET b",
        "GET c",
        "PUBLISH c x",
    ] {
        assert!(client.call(request).is_error());
    }
    let mut admin = proxy.client();
    let names = ["auth", "cmd", "key", "channel"].map(|name| format!("acl_access_denied_{name}"));
    assert_eq!(
        names.each_ref().map(|name| admin.info(name)),
        ["1", "2", "3", "1"]
    );
    let info = admin.call("INFO").text();
    assert_eq!(info.matches("acl_access_denied_key").count(), 1);
    assert!(info.contains("# Respgate\r\n") && info.contains("redis_version:"));
    assert!(admin.call("INFO respgate").text().starts_with("# Respgate"));
    assert!(!admin.call("INFO memory").text().contains("# Respgate"));
    admin.ok("CONFIG RESETSTAT");
    assert_eq!(admin.info("acl_access_denied_key"), "0");
}

#[test]
fn info_counts_the_proxys_clients() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut clients = [(); 30].map(|()| proxy.client());
    (clients.iter_mut()).for_each(|client| client.is("GET k", "nil"));
    assert_eq!(clients[0].info("connected_clients"), "30");
}

#[test]
fn config_rewrite_keeps_only_the_upstreams_settings() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address()).policy(OPEN).start();
    proxy.client().pipeline(&[
        ("CONFIG SET maxmemory-samples 7", "OK"),
        ("CONFIG SET acllog-max-len 7", "OK"),
        ("CONFIG SET acl-pubsub-default allchannels", "OK"),
        ("CONFIG SET requirepass gate", "OK"),
        ("CONFIG REWRITE", "OK"),
    ]);
    let config = fs::read_to_string(server.client().info("config_file")).unwrap();
    assert!(config.contains("maxmemory-samples 7"), "{config}");
    for name in ["acllog-max-len", "acl-pubsub-default", "requirepass"] {
        assert!(!config.contains(name), "{config}");
    }
    assert_eq!(fs::read_to_string(proxy.policy_path()).unwrap(), OPEN);
}

#[test]
fn vector_sets_are_in_the_usual_categories() {
    let (_server, proxy) = stack(Kind::Redis82);
    let mut admin = proxy.client();
    for (command, access) in [("vadd", "write"), ("vcard", "read")] {
        let mut categories = vec!["read", "write", "fast", "slow"];
        categories.retain(|name| {
            admin
                .call(["ACL", "CAT", name])
                .texts()
                .contains(&command.into())
        });
        assert_eq!((categories[0], categories.len()), (access, 2), "{command}");
    }
    let mut writer = proxy.user("writer", "~* +@write");
    writer.pipeline(&[("VADD v VALUES 1 1 a", "1"), ("VCARD v", "-NOPERM")]);
}

#[test]
fn config_get_and_a_scripts_info_name_the_servers_that_info_hides() {
    let primary = Server::start(Kind::Valkey91);
    let replica = primary.replica();
    let builder = Proxy::to(&replica.address());
    let proxy = builder.flag("announce", "proxy.example:1").start();
    let mut client = proxy.client();
    for (request, names_it) in [
        ("INFO replication", false),
        ("CONFIG GET replicaof", true),
        ("EVAL \"return redis.call('info', 'replication')\" 0", true),
    ] {
        let reply = client.call(request).text();
        assert_eq!(reply.contains("127.0.0.1"), names_it, "{reply}");
    }
}
