//! Starting up: the policy file, the upstream's credentials, and upstreams that hold back.

use crate::support::*;

const SECRET: &str = "upstream-secret";

on_every_upstream!(
    works_with_command_config_and_client_disabled,
    logs_in_with_the_upstreams_password,
    a_wrong_or_missing_upstream_password_is_fatal,
    a_renamed_command_is_for_unrestricted_users_only,
);

fn works_with_command_config_and_client_disabled(kind: Kind) {
    let config =
        ["COMMAND", "CONFIG", "CLIENT"].map(|name| format!("rename-command {name} \"\"\n"));
    let server = Server::with(kind, &config.concat());
    let proxy = Proxy::to(&server.address()).start();
    proxy.user("app", "~t:* +@all").pipeline(&[
        ("MSET t:a 1 t:b 2", "OK"),
        ("MGET t:a other", "-NOPERM"),
        ("SELECT 1", "OK"),
        ("CLIENT SETNAME worker", "OK"),
        ("CLIENT GETNAME", "worker"),
        ("RPUSH t:q x", "1"),
        ("BLPOP t:q 0", "[t:q x]"),
        ("WATCH t:a", "OK"),
        ("MULTI", "OK"),
        ("INCR t:a", "QUEUED"),
        ("EXEC", "[1]"),
    ]);
}

fn protected(kind: Kind) -> Server {
    Server::with(kind, &format!("requirepass {SECRET}"))
}

fn logs_in_with_the_upstreams_password(kind: Kind) {
    let server = protected(kind);
    let address = server.address();
    for builder in [
        Proxy::to(&format!("redis://:{SECRET}@{address}")),
        Proxy::to(&address).file_flag("upstream-password-file", format!("{SECRET}\n")),
    ] {
        let proxy = builder.flag("loglevel", "debug").start();
        proxy.client().ok("SET k v");
        proxy.client().is(
            "BLPOP q 0.01",
            if kind == Kind::Redis50 {
                "-ERR timeout is not an integer or out of range"
            } else {
                "nil"
            },
        );
        assert!(!proxy.log().contains(SECRET));
    }
}

#[test]
fn logs_in_as_the_upstreams_own_user() {
    let server = protected(Kind::Redis70);
    server
        .client()
        .ok("ACL SETUSER gate on >p@ss/word ~* &* +@all");
    let url = format!("redis://gate:p%40ss%2Fword@{}", server.address());
    let proxy = Proxy::to(&url).start();
    proxy.client().ok("SET k v");
    assert!(server.call("CLIENT LIST").text().contains("user=gate"));
}

fn a_wrong_or_missing_upstream_password_is_fatal(kind: Kind) {
    let server = protected(kind);
    let address = server.address();
    for url in [format!("redis://:wrong-secret@{address}"), address.clone()] {
        let log = Proxy::to(&url).refusal();
        assert!(log.contains(&address) && log.contains("password"), "{log}");
        assert!(!log.contains("wrong-secret"), "{log}");
    }
}

fn a_renamed_command_is_for_unrestricted_users_only(kind: Kind) {
    let server = Server::with(
        kind,
        "rename-command FLUSHALL wipe\nrename-command COMMAND \"\"",
    );
    let proxy = Proxy::to(&server.address()).start();
    let mut admin = proxy.client();
    admin.ok("SET k v");
    assert!(proxy.user("app", "~t:* +@all").call("wipe").is_error());
    admin.is("GET k", "v");
    admin.ok("wipe");
    admin.is("GET k", "nil");
}

#[test]
fn a_down_upstream_is_named_to_the_client_and_in_the_log() {
    let port = Port::reserve();
    let address = port.address();
    let proxy = Proxy::to(&format!("redis://:{SECRET}@{address}")).start();
    let mut client = proxy.client();
    assert!(!client.fails("GET k", &address).contains(SECRET));
    client.is("ACL WHOAMI", "default");
    proxy.wait_for_log(&address);
    assert!(!proxy.log().contains(SECRET));

    let _server = Server::on(port, Kind::Valkey91, &format!("requirepass {SECRET}"));
    client.eventually_is("GET k", "nil");
}

#[test]
fn a_down_upstream_is_not_named_before_a_login() {
    let port = Port::reserve();
    let address = port.address();
    let proxy = Proxy::to(&address).policy("user app on >pw +@all").start();
    for hello in ["HELLO 3", "HELLO 3 AUTH app wrong"] {
        let error = proxy.client().fails(hello, "upstream");
        assert!(!error.contains(&address), "{error}");
    }
    proxy.login("app", "pw").fails("HELLO 3", &address);
}

#[test]
fn a_malformed_upstream_url_stops_the_start() {
    for url in [
        "http://:hunter2@127.0.0.1:1",
        "redis://:hunter2@127.0.0.1:99999",
    ] {
        let log = Proxy::to(url).refusal();
        assert!(
            log.contains("upstream") && !log.contains("hunter2"),
            "{log}"
        );
    }
}

#[test]
fn a_bad_policy_file_stops_the_start_with_file_line_and_cause() {
    let port = Port::reserve();
    let log = Proxy::to(&port.address())
        .policy("user a on >hunter2 +get\n\nuser b on >hunter2 +gett\n")
        .refusal();
    assert!(
        log.contains("users.acl:3:") && log.contains("gett"),
        "{log}"
    );
    assert!(!log.contains("hunter2"), "{log}");

    let log = Proxy::to(&port.address())
        .flag("acl-file", "absent.acl")
        .refusal();
    assert!(log.contains("absent.acl"), "{log}");
}

#[test]
fn a_port_in_use_stops_the_start() {
    let (server, proxy) = stack(Kind::Valkey91);
    let log = Proxy::to(&server.address())
        .flag("listen", proxy.address())
        .refusal();
    assert!(log.contains(proxy.address()), "{log}");
}

#[test]
fn flags_come_from_the_environment_too() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .env("RESPGATE_ACLLOG_MAX_LEN", "7")
        .start();
    proxy
        .client()
        .is("CONFIG GET acllog-max-len", "[acllog-max-len 7]");
}

#[test]
fn without_a_policy_file_the_log_warns_of_the_open_default_user() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let log = proxy.log();
    let warns = |line: &str| line.contains("WARN") && line.contains("default");
    assert!(log.lines().any(warns), "{log}");
}

#[test]
fn the_log_warns_of_flags_that_have_no_effect() {
    let (server, store) = (Server::start(Kind::Valkey91), Server::start(Kind::Valkey91));
    let authority = Authority::generate();
    let identity = authority.issue("proxy");
    let with_tls = || {
        (Proxy::to(&server.address()).flag("tls-auth-clients-user", "CN"))
            .flag("tls-cert-file", &identity.cert_file)
            .flag("tls-key-file", &identity.key_file)
            .flag("tls-ca-cert-file", &authority.file)
            .flag("http-host", "console.test")
    };
    let log = (with_tls().flag("tls-auth-clients", "no").policy(OPEN))
        .flag("upstream-tls-ca-cert-file", &authority.file)
        .flag("upstream-tls-cert-file", &identity.cert_file)
        .flag("upstream-tls-key-file", &identity.key_file)
        .flag("upstream-tls-server-name", "cache.test")
        .flag("policy-store", store.address())
        .flag("policy-store-tls-server-name", "store.test")
        .flag("sentinel-user", "watcher")
        .file_flag("sentinel-password-file", SECRET)
        .start()
        .log();
    assert_eq!(log.matches("has no effect").count(), 10, "{log}");
    assert!(log.contains("--upstream-tls-ca-cert-file has no effect, since no URL asks for TLS"));

    let log = with_tls().flag("http", "tls://127.0.0.1:0").start().log();
    assert!(!log.contains("has no effect"), "{log}");
}

#[test]
fn the_log_can_be_json() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--log-format json");
    let log = proxy.log();
    let parse = |line| serde_json::from_str::<serde_json::Value>(line).unwrap();
    let lines: Vec<_> = log.lines().map(parse).collect();
    let is_ready = |line: &serde_json::Value| line["message"] == "ready to accept connections";
    assert!(lines.iter().any(is_ready), "{log}");
}

#[test]
fn the_log_is_on_the_standard_error_and_its_level_leaves_out_the_less_severe() {
    let server = Server::start(Kind::Valkey91);
    for (level, shown) in [("info", 3), ("warn", 2), ("error", 1)] {
        // It warns of the idle flag, names the upstream, and ends because the port is taken.
        let mut serve = respgate();
        serve.args(["serve", "--http-host", "idle", "--loglevel", level]);
        serve.args(["--upstream", &server.address()]);
        let exit = run(serve.args(["--listen", &server.address()]));
        let levels = ["ERROR", "WARN", "INFO"].map(|name| exit.stderr.contains(name));
        assert_eq!(levels, [0, 1, 2].map(|rank| rank < shown), "{exit:?}");
        assert_eq!(exit.stdout, "");
    }
}

/// Starts the proxy from a shell that has run `command`.
fn after(command: &str, builder: ProxyBuilder) -> Proxy {
    let program = respgate().get_program().display().to_string();
    let script = format!("{command}; exec '{program}' serve \"$@\"");
    std::fs::write(builder.path("serve"), script).unwrap();
    builder.program("/bin/sh").start()
}

#[test]
fn maxclients_is_lowered_to_what_may_be_open() {
    let server = Server::start(Kind::Valkey91);
    let proxy = after("ulimit -n 128", Proxy::to(&server.address()));
    assert!(proxy.log().contains("--maxclients is lowered to 64"));
    let mut clients = [(); 64].map(|()| proxy.client());
    (clients.iter_mut()).for_each(|client| client.is("GET k", "nil"));
    proxy.client().read().fails("max number of clients");
}

#[test]
fn a_unix_socket_has_its_mode_by_the_umask_unless_one_is_given() {
    use std::os::unix::fs::MetadataExt;

    let proxy = after(
        "umask 027",
        Proxy::to("unix:none").flag("listen", "unix:front"),
    );
    assert_eq!(
        proxy.path("front").metadata().unwrap().mode() & 0o777,
        0o750
    );
}

#[test]
fn reuse_port_as_a_variable_is_yes_or_no() {
    let port = Port::reserve();
    let with = |value| {
        let builder = Proxy::to("unix:none").flag("listen", port.address());
        builder.env("RESPGATE_REUSE_PORT", value)
    };
    let _first = with("yes").start();
    assert!(with("no").refusal().contains(&port.address()));
    with("yes").start();
}
