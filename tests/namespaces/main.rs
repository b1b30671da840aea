//! Namespaces, by example. tests/worlds compares them with a bare server at random.

#[path = "../support/mod.rs"]
mod support;
// The console's own tests use the rest of it.
#[allow(dead_code)]
#[path = "../console/web.rs"]
mod web;

mod changes;
mod clients;
mod explanations;
mod guards;
mod keyspace;
mod names;
mod pushes;
mod records;
mod rule;
mod script_cache;
mod script_walls;
mod scripts;
mod topologies;
mod whole_server;

use support::*;

const ALL: &str = "~* &* +@all";

/// A user with every right, in the namespace of its own name.
#[track_caller]
fn tenant(proxy: &Proxy, name: &str) -> Client {
    tenant_with(proxy, name, ALL)
}

#[track_caller]
fn tenant_with(proxy: &Proxy, name: &str, rules: &str) -> Client {
    proxy.user(name, &format!("namespace={name} {rules}"))
}

/// A proxy with an open `default` user, these lines, and an audit log.
fn enforcing(lines: &str) -> (Server, Proxy) {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy(format!("{OPEN}{lines}\n"))
        .flag("audit-log", "audit.log")
        .flag("login-delay", "0s")
        .start();
    (server, proxy)
}

/// Runs respgate in a folder whose `f.acl` holds the policy. Gives the exit code and all output.
fn offline(policy: &str, arguments: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("f.acl"), policy).unwrap();
    let exit = run(respgate().current_dir(&folder).args(arguments.split(' ')));
    (exit.status.code().unwrap(), exit.stdout + &exit.stderr)
}

fn keys_of(server: &Server) -> Vec<String> {
    server.call("KEYS *").sorted()
}

fn sha1_of(script: &str) -> String {
    use sha1::Digest;
    hex::encode(sha1::Sha1::digest(script))
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in\n{text}");
    }
}
