//! A tenant can't read, change, destroy or list what is not theirs.

#[path = "../support/mod.rs"]
mod support;

mod keyless;
mod marks;
mod mirrors;
mod scripts;

use support::*;

/// A server that holds `private` and `t:mine`, its proxy, and a client of `tenant`.
fn tenancy(kind: Kind, flags: &str, further_rules: &str) -> (Server, Proxy, Client) {
    let (server, proxy) = stack_with(kind, flags);
    server.client().ok("MSET private secret t:mine own");
    let tenant = proxy.user("tenant", &format!("{TENANT} {further_rules}"));
    (server, proxy, tenant)
}
