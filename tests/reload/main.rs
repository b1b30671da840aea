//! The policy file, changes to the policy, the audit log and login throttling.

#[path = "../support/mod.rs"]
mod support;

mod affected;
mod audit_log;
mod listings;
mod live;
mod load_and_save;
mod succession;
mod throttle;

use support::*;

/// A policy in which `ann` may read the keys that match `keys`.
fn ann_reads(keys: &str) -> String {
    format!("{OPEN}user ann on >secret ~{keys} +get\n")
}

fn start(policy: impl AsRef<[u8]>) -> (Server, Proxy) {
    start_with(|proxy| proxy.policy(policy))
}

fn start_with(configure: impl FnOnce(ProxyBuilder) -> ProxyBuilder) -> (Server, Proxy) {
    let server = Server::start(Kind::Valkey91);
    let proxy = configure(Proxy::to(&server.address())).start();
    (server, proxy)
}

fn may_read(client: &mut Client, key: &str) -> bool {
    !client.call(["GET", key]).is_error()
}
