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

/// A worker that was served while its `CLIENT UNBLOCK` is held back, and has sent its next pop.
fn served_during_a_late_unblock(server: &Server, endpoint: &Endpoint, proxy: &Proxy) -> Client {
    let (mut worker, mut admin) = (proxy.user("worker", WORKER), proxy.client());
    let id = worker.call("CLIENT ID");
    // With a watch, the next pop is not tried on a shared connection first.
    worker.ok("WATCH jobs");
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    endpoint.hold_back(Some("UNBLOCK"));
    admin.send(format!("CLIENT UNBLOCK {id}"));
    eventually("it is on its way", || endpoint.is_holding_one());
    server.call("RPUSH jobs one");
    worker.receives("jobs one");
    worker.send("BLPOP jobs:next 0");
    worker.is_silent();
    worker
}

#[test]
fn a_late_client_unblock_does_not_end_the_next_wait() {
    let (server, endpoint, proxy) = behind_an_endpoint();
    let mut worker = served_during_a_late_unblock(&server, &endpoint, &proxy);
    endpoint.hold_back(None);
    eventually("it has arrived", || server.calls("client|unblock") == 1);
    server.call("RPUSH jobs:next two");
    worker.receives("jobs:next two");
}

#[test]
fn a_pop_that_waits_for_that_is_not_sent_once_it_has_lost_its_right() {
    let (server, endpoint, proxy) = behind_an_endpoint();
    let mut worker = served_during_a_late_unblock(&server, &endpoint, &proxy);
    proxy.client().ok("ACL SETUSER worker -blpop");
    server.call("RPUSH jobs:next two");
    endpoint.hold_back(None);
    worker.read().fails("NOPERM");
    server.call("LLEN jobs:next").is("1");
}
