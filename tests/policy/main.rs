//! The policy language, enforced by a real proxy, and the commands that check and explain it.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod examples;
mod guards;
mod kinds;
mod learning;
mod limits;
mod loading;
mod logins;
mod roles;
mod scripts;
mod shadow;
mod tokens;
mod warnings;

use support::*;

/// Every right, and any password.
const FULL: &str = "on nopass ~* &* +@all";

/// A proxy with an open `default` user to manage it, and these lines.
fn enforcing(lines: &str) -> (Server, Proxy) {
    let server = Server::start(Kind::Valkey91);
    let proxy = proxy_with(&server, lines).start();
    (server, proxy)
}

fn proxy_with(server: &Server, lines: &str) -> ProxyBuilder {
    let builder = Proxy::to(&server.address()).policy(format!("{OPEN}{lines}\n"));
    let audit_log = builder.path("audit.log");
    builder
        .flag("audit-log", audit_log)
        .flag("login-delay", "0s")
}

fn replace_policy(proxy: &Proxy, lines: &str) {
    proxy.write_policy(format!("{OPEN}{lines}\n"));
    proxy.client().ok("ACL LOAD");
}

/// Waits for a line of the audit log that holds all of `parts`.
#[track_caller]
fn assert_audited(proxy: &Proxy, parts: &[&str]) {
    eventually(&format!("{parts:?} is audited"), || {
        let log = std::fs::read_to_string(proxy.path("audit.log")).unwrap_or_default();
        log.lines()
            .any(|line| parts.iter().all(|part| line.contains(part)))
    });
}
