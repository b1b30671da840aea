//! Modules' commands, of which the server knows little.

use crate::support::*;
use crate::{BROAD, proxy_with};

for_each!([
    without_arguments = "GRAPH.INFO",
    with_what_looks_like_an_own_key = "GRAPH.INFO t:x RunningQueries"
]: a_request_that_reports_on_every_graph_is_refused);

/// A user who has just read the graph `t:g`.
fn with_graph(lines: &str, rules: &str) -> (Server, Proxy, Client) {
    let config = format!(
        "loadmodule {} THREAD_COUNT 1",
        tool("falkordb.so").display()
    );
    let server = Server::with(Kind::Redis82, &config);
    server.call("GRAPH.QUERY t:g 'CREATE (:node)'").text();
    let proxy = proxy_with(&server, lines).start();
    let mut user = proxy.user("u", rules);
    eventually("the proxy knows the module", || {
        !user.call("GRAPH.RO_QUERY t:g 'RETURN 1'").is_error()
    });
    (server, proxy, user)
}

fn a_request_that_reports_on_every_graph_is_refused(request: &str) {
    let (_server, proxy, mut tenant) = with_graph("", TENANT);
    tenant.fails(request, "NOPERM");
    assert!(
        proxy
            .client()
            .call(request)
            .text()
            .contains("Running queries")
    );
}

#[test]
fn a_modules_write_may_delete() {
    let (server, _proxy, mut user) = with_graph("deny user=u to delete", BROAD);
    user.fails("GRAPH.DELETE t:g", "NOPERM");
    server.call("EXISTS t:g").is("1");
}

#[test]
fn a_modules_read_does_not_write() {
    let (server, proxy) = crate::enforcing(Kind::Redis82, "deny user=u to write");
    server.call("VADD v VALUES 2 1 1 a").is("1");
    let (mut user, mut tenant) = (proxy.user("u", BROAD), proxy.user("tenant", TENANT));
    tenant.eventually_is("VCARD t:absent", "0");
    user.is("VSIM v ELE a", "[a]");
    user.fails("VADD v VALUES 2 1 0 b", "NOPERM");
}
