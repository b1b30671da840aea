//! Ending a blocked request while the upstream stalls, or the paths to it are slow or dead.

use crate::support::*;

const WORKER: &str = "~jobs* +@all";
const SHARED: &str = "upstream_shared_connections";
const OWN: &str = "upstream_own_connections";

fn behind_an_endpoint() -> (Server, Endpoint, Proxy) {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address).start();
    (server, endpoint, proxy)
}

#[test]
fn a_stall_loses_no_element_though_other_clients_take_the_spares() {
    let server = Server::start(Kind::Redis70);
    let proxy = Proxy::to(&server.address())
        .flag("http", "127.0.0.1:0")
        .start();
    let (mut worker, mut admin) = (proxy.user("worker", WORKER), proxy.client());
    let mut producer = server.client();
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    proxy.wait_for_metric(SHARED, 1.0);
    server.freeze();
    let mut others = [(); 8].map(|()| proxy.client());
    others.iter_mut().for_each(|one| one.send("BLPOP other 0"));
    proxy.wait_for_metric(OWN, 9.0);
    producer.send("RPUSH jobs one");
    // Each change is answered after two seconds, so the stall lasts four.
    admin.ok("ACL SETUSER worker -blpop");
    admin.ok("ACL SETUSER worker -brpop");
    server.thaw();
    worker.receives("jobs one");
}

#[test]
fn a_wait_that_outlasts_the_timeout_may_have_taken_an_element() {
    let (server, proxy) = stack_with(Kind::Redis70, "--upstream-timeout 1s");
    let mut worker = proxy.user("worker", WORKER);
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    server.freeze();
    proxy.client().ok("ACL SETUSER worker -blpop");
    worker.read().fails("may have been executed");
    server.thaw();
}

#[test]
fn one_dead_connection_does_not_pass_for_a_stall() {
    let (server, endpoint, proxy) = behind_an_endpoint();
    let (mut worker, mut admin) = (proxy.user("worker", WORKER), proxy.client());
    endpoint.silence_connection_of("idle", || admin.is("GET idle", "nil"));
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    // Those are the supervisor's, the two links, this call's and four spares.
    eventually("the spares are open", || {
        server.stat("connected_clients") >= 8
    });
    endpoint.delay_new_connections(PATIENCE);
    admin.ok("ACL SETUSER worker resetkeys");
    server.call("RPUSH jobs one");
    worker.read().fails("NOPERM");
    server.call("LPOP jobs").is("one");
}

for_each!([
    spares_the_next_wait = ("PING", "[jobs two]"),
    ends_it_behind_a_watch = ("WATCH jobs", "nil")
]: a_late_client_unblock);

fn a_late_client_unblock((state, outcome): (&str, &str)) {
    let (server, endpoint, proxy) = behind_an_endpoint();
    let (mut worker, mut admin) = (proxy.user("worker", WORKER), proxy.client());
    let id = worker.call("CLIENT ID");
    worker.call(state);
    worker.send_all(["BLPOP jobs 0", "BLPOP jobs 0"]);
    server.wait_for_blocked(1);
    endpoint.hold_back(Some("UNBLOCK"));
    admin.send(format!("CLIENT UNBLOCK {id}"));
    eventually("it is on its way", || endpoint.is_holding_one());
    server.call("RPUSH jobs one");
    worker.receives("jobs one");
    server.wait_for_blocked(1);
    endpoint.hold_back(None);
    eventually("it has arrived", || server.calls("client|unblock") == 1);
    server.call("RPUSH jobs two");
    worker.read().is(outcome);
}

#[test]
fn tracking_that_begins_right_after_an_unblocked_wait_keeps_its_connection() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut worker = proxy.client().speaking(3);
    let id = worker.call("CLIENT ID");
    worker.ok("WATCH jobs");
    worker.send_all(["BLPOP jobs 0", "UNWATCH", "CLIENT TRACKING ON", "GET k"]);
    server.wait_for_blocked(1);
    proxy.client().is(format!("CLIENT UNBLOCK {id}"), "1");
    for reply in ["nil", "OK", "OK", "nil"] {
        worker.read().is(reply);
    }
    server.call("SET k v");
    assert!(worker.read().to_string().contains("invalidate"));
}
