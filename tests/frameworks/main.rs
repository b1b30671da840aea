//! Real frameworks at their default settings: two copies of each, in two namespaces of one Redis.
//! `learning` and `tenants` run them outside a namespace.

#[path = "../support/mod.rs"]
mod support;

mod framework;
mod learning;
mod tenants;
mod twins;
mod upstream;
mod walkthrough;

use std::collections::BTreeSet;

use framework::Framework;
use support::*;
use twins::{NAMES, run_twins};
use upstream::{keys_in_every_database, names_used_during};

/// A key of no namespace, which must outlive the copies' flushes.
const BYSTANDER: &str = "bystander";

macro_rules! for_each_framework {
    ($($name:ident = $framework:ident),+ $(,)?) => {$(
        mod $name {
            use super::*;
            use framework::$framework as FRAMEWORK;

            #[test]
            fn copies_do_not_meet_on_one_server() {
                on_one_server(&FRAMEWORK, Kind::Valkey91);
            }

            #[test]
            fn copies_do_not_meet_on_a_cluster() {
                on_a_cluster(&FRAMEWORK, Kind::Valkey91);
            }

            #[test]
            fn the_program_notices_a_shared_server() {
                on_a_shared_bare_server(&FRAMEWORK);
            }

            #[test]
            #[ignore = "slow, and tests only the program: for when a framework is upgraded"]
            fn the_program_passes_on_a_server_of_its_own() {
                on_a_bare_server_each(&FRAMEWORK);
            }

            #[test]
            #[ignore = "slow: starts the framework ten more times"]
            fn copies_do_not_meet_on_other_upstreams() {
                on_one_server(&FRAMEWORK, Kind::Redis62);
                for kind in [Kind::Redis70, Kind::Redis82] {
                    on_one_server(&FRAMEWORK, kind);
                    on_a_cluster(&FRAMEWORK, kind);
                }
            }
        }
    )+};
}

for_each_framework!(
    bullmq = BULLMQ,
    celery = CELERY,
    django = DJANGO,
    rq = RQ,
    sidekiq = SIDEKIQ,
    socket_io = SOCKET_IO,
);

fn on_one_server(framework: &Framework, kind: Kind) {
    let (server, proxy) = stack(kind);
    in_namespaces(framework, &proxy, &[server], NAMES.map(str::to_owned));
}

fn on_a_cluster(framework: &Framework, kind: Kind) {
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let namespaces = NAMES.map(|name| format!("{{{name}}}"));
    in_namespaces(framework, &proxy, &cluster.nodes, namespaces);
}

fn in_namespaces(framework: &Framework, proxy: &Proxy, nodes: &[Server], namespaces: [String; 2]) {
    let mut operator = proxy.client();
    operator.ok(["SET", BYSTANDER, "untouched"]);
    for (name, namespace) in NAMES.iter().zip(&namespaces) {
        proxy.user(name, &format!("namespace={namespace} ~* &* +@all"));
    }

    let used = names_used_during(nodes, || {
        let output = run_twins(framework, NAMES.map(|name| proxy.url(name)))
            .unwrap_or_else(|failure| panic!("{failure}\n{}", operator.call("ACL LOG")));
        assert_has_no_errors(&output);
    });
    operator.is("ACL LOG", "[]");

    let prefixes = namespaces.map(|namespace| namespace + ":");
    let is_outside = |name: &&String| !prefixes.iter().any(|prefix| name.starts_with(prefix));
    let strays: Vec<_> = used.iter().filter(is_outside).collect();
    assert!(strays.is_empty(), "used outside the prefixes: {strays:?}");
    for prefix in &prefixes {
        assert_has_usual_names(framework, prefix, &used);
    }

    let stored: Vec<_> = nodes.iter().flat_map(keys_in_every_database).collect();
    let outside: Vec<_> = stored.iter().filter(is_outside).collect();
    assert_eq!(outside, [BYSTANDER]);
    operator.is(["GET", BYSTANDER], "untouched");
}

/// Workers log an error in their housekeeping, and carry on.
fn assert_has_no_errors(output: &str) {
    for error in ["NOPERM", "CROSSSLOT", "MOVED", "ERR "] {
        assert!(!output.contains(error), "{error} in:\n{output}");
    }
}

fn bare_url(server: &Server) -> String {
    format!("redis://{}", server.address())
}

/// Shows that the program's checks can fail.
fn on_a_shared_bare_server(framework: &Framework) {
    let server = Server::start(Kind::Valkey91);
    let failure = run_twins(framework, NAMES.map(|_| bare_url(&server))).unwrap_err();
    assert!(failure.contains(framework.complaint), "{failure}");
}

fn on_a_bare_server_each(framework: &Framework) {
    let servers = NAMES.map(|_| Server::start(Kind::Valkey91));
    let used = names_used_during(&servers, || {
        let urls = servers.each_ref().map(bare_url);
        run_twins(framework, urls).unwrap_or_else(|failure| panic!("{failure}"));
    });
    assert_has_usual_names(framework, "", &used);
}

fn assert_has_usual_names(framework: &Framework, prefix: &str, used: &BTreeSet<String>) {
    for name in framework.usual_names {
        let name = format!("{prefix}{name}");
        assert!(used.contains(&name), "no {name} in {used:?}");
    }
}
