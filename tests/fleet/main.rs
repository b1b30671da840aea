//! Several proxies that keep their policy in one store.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod chaos;
mod cost;
mod dynamic_users;
mod faults;
mod forks;
mod formats;
mod in_step;
mod released;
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

    /// One proxy behind each of the endpoints, which lead to the store.
    fn behind(endpoints: &[Endpoint], store: &Server, policy: &str) -> Fleet {
        let upstream = Server::start(Kind::Valkey91);
        let start = |n: usize| {
            member(&upstream, &endpoints[n].address)
                .policy(policy)
                .start()
        };
        Fleet {
            proxies: in_parallel(endpoints.len(), start),
            store_url: store.address(),
            upstream,
        }
    }

    fn member(&self) -> ProxyBuilder {
        member(&self.upstream, &self.store_url)
    }

    /// Until all are in step, with one revision and one digest.
    #[track_caller]
    fn wait_until_agreed(&self) {
        eventually("the proxies agree", || {
            let all: Vec<_> = self.proxies.iter().map(standing).collect();
            all.iter().all(|one| one[0] == "1" && *one == all[0])
        });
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

fn member(upstream: &Server, store_url: &str) -> ProxyBuilder {
    Proxy::to(&upstream.address())
        .flag("policy-store", store_url)
        .flag("http", "127.0.0.1:0")
        .flag("audit-log", "-")
}

/// Nothing passes any more, and new connections are closed, until `lead_to`.
fn cut(endpoint: &Endpoint, nowhere: &Port) {
    endpoint.lead_to(&[&nowhere.address()]);
    endpoint.silence_open_connections();
}

/// Whether it is in step, its revision and its digest.
fn standing(proxy: &Proxy) -> [String; 3] {
    let info = proxy.client().call("INFO respgate").text();
    ["store_up", "revision", "digest"].map(|field| field_of(&info, field))
}

fn field_of(info: &str, field: &str) -> String {
    let start = format!("respgate_policy_{field}:");
    let value = info.lines().find_map(|line| line.strip_prefix(&start));
    value
        .unwrap_or_else(|| panic!("no {field} in {info}"))
        .into()
}

fn revision(proxy: &Proxy) -> u64 {
    standing(proxy)[1].parse().unwrap()
}

/// The status and the body.
fn http_get(proxy: &Proxy, path: &str) -> (u16, String) {
    let request = ureq::get(format!("http://{}{path}", proxy.http_address()));
    // As `default`, with any password.
    let request = request.header("authorization", "Basic ZGVmYXVsdDp4");
    let request = request
        .config()
        .proxy(None)
        .http_status_as_error(false)
        .build();
    let mut response = request.call().unwrap();
    (
        response.status().as_u16(),
        response.body_mut().read_to_string().unwrap(),
    )
}

fn metric(proxy: &Proxy, name: &str) -> f64 {
    let (start, (_, body)) = (
        format!("respgate_policy_{name} "),
        http_get(proxy, "/metrics"),
    );
    let value = body.lines().find_map(|line| line.strip_prefix(&start));
    value
        .unwrap_or_else(|| panic!("no {name}"))
        .parse()
        .unwrap()
}

/// The errors in its audit log.
fn audited_errors(proxy: &Proxy) -> Vec<String> {
    let error = |line| {
        let record: serde_json::Value = serde_json::from_str(line).ok()?;
        Some(record["error"].as_str()?.to_owned())
    };
    proxy.stdout().lines().filter_map(error).collect()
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

/// Appends an edit in format 2, as it is documented.
fn append_edit(store: &Server, revision: u64, edit: &str) {
    let words = format!("{revision} 77 0 {edit}");
    let check = hex::encode(&Sha256::digest(&words)[..8]);
    assert!(
        !store
            .call(["APPEND", KEY, &format!("{words} {check}\n")])
            .is_error()
    );
}

/// Format 1, as it is documented.
fn record(revision: u64, text: &str) -> String {
    let checksum = hex::encode(Sha256::digest(format!("{revision} 0\n{text}")));
    format!("respgate-policy 1 {revision} 0 {checksum}\n{text}")
}
