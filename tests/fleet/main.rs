//! Several proxies that keep their policy in one store.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod dynamic_users;
mod faults;
mod separation;

use sha2::{Digest, Sha256};
use support::*;

const KEY: &str = "respgate:policy";
const SEED: &str = "# The fleet\nuser default on nopass ~* &* +@all\nuser ann on >secret ~a +get\n";

struct Fleet {
    proxies: Vec<Proxy>,
    upstream: Server,
    store_url: String,
}

impl Fleet {
    /// Three proxies that start at once, each with `SEED` as its file.
    fn start(store_url: &str) -> Fleet {
        let mut fleet = Fleet {
            proxies: Vec::new(),
            upstream: Server::start(Kind::Valkey91),
            store_url: store_url.to_owned(),
        };
        fleet.proxies = in_parallel(3, |_| fleet.member().policy(SEED).start());
        fleet
    }

    fn member(&self) -> ProxyBuilder {
        Proxy::to(&self.upstream.address()).flag("policy-store", &self.store_url)
    }

    #[track_caller]
    fn wait_for_users(&self, users: &[&str]) {
        for proxy in &self.proxies {
            eventually(&format!("the users are {users:?}"), || {
                users_of(proxy) == users
            });
        }
    }
}

fn users_of(proxy: &Proxy) -> Vec<String> {
    proxy.client().call("ACL USERS").sorted()
}

/// What the store holds, or nothing if that is no string.
fn stored(store: &Server) -> String {
    let reply = store.call(["GET", KEY]);
    if reply.is_nil() || reply.is_error() {
        String::new()
    } else {
        reply.text()
    }
}

/// The stored form, as it is documented.
fn record(revision: u64, text: &str) -> String {
    let checksum = hex::encode(Sha256::digest(format!("{revision} 0\n{text}")));
    format!("respgate-policy 1 {revision} 0 {checksum}\n{text}")
}
