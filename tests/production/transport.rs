//! Unix sockets, IPv6 and the PROXY protocol.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

const BALANCER: &str = "127.0.0.9";
const OFFICE: &str = "127.0.0.2";

#[test]
fn unix_sockets_work_on_both_sides() {
    let folder = TempDir::new().unwrap();
    let [back, front] =
        ["back", "front"].map(|name| folder.path().join(name).display().to_string());
    let server = Server::with(Kind::Valkey91, &format!("unixsocket {back}"));
    let start = || {
        let builder = Proxy::to(&format!("unix://{back}"));
        builder.flag("listen", format!("unix:{front}")).start()
    };
    start().client().ok("SET k v");
    server.client().is("GET k", "v");

    // The first proxy was killed, and left its socket file behind.
    let mut proxy = start();
    proxy
        .client()
        .pipeline(&[("RPUSH q job", "1"), ("BLPOP q 0", "[q job]")]);
    proxy.signal(Signal::TERM);
    proxy.wait().success();
    assert!(!fs::exists(front).unwrap());
}

#[test]
fn ipv6_works_on_both_sides() {
    let server = Server::with(Kind::Valkey91, "bind 127.0.0.1 ::1");
    let proxy = Proxy::to(&format!("redis://[::1]:{}", server.port()))
        .policy("user six on >pw ~* +@all from=::1")
        .flag("listen", "[::1]:0")
        .flag("listen", "127.0.0.1:0")
        .start();
    let mut client = proxy.login("six", "pw");
    client.ok("SET k v");
    let address = format!(" addr={} ", client.local_address());
    assert!(client.call("CLIENT INFO").text().contains(&address));
    assert!(server.call("CLIENT LIST").text().contains(" addr=[::1]:"));
    Client::connect(&proxy.listeners[1]).fails("AUTH six pw", "WRONGPASS");
}

#[test]
fn the_upstream_may_be_a_host_name() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&format!("localhost:{}", server.port())).start();
    proxy.client().ok("SET k v");
    server.client().is("GET k", "v");
}

fn behind_a_balancer(server: &Server) -> Proxy {
    Proxy::to(&server.address())
        .policy(format!("user office on >pw ~* +@all from={OFFICE}"))
        .flag("proxy-protocol-from", BALANCER)
        .start()
}

for_each!([v1 = "send-proxy", v2 = "send-proxy-v2"]: address_rules_see_through_haproxy);

fn address_rules_see_through_haproxy(option: &str) {
    let server = Server::start(Kind::Valkey91);
    let proxy = behind_a_balancer(&server);
    let (port, config) = (Port::reserve(), proxy.path("haproxy.cfg"));
    let front = port.address();
    let text = format!(
        "global\n maxconn 100\nlisten redis\n bind {front}\n timeout connect 30s\n \
         timeout client 60s\n timeout server 60s\n server gate {} source {BALANCER} {option}\n",
        proxy.address()
    );
    fs::write(&config, text).unwrap();
    let _haproxy = Process::spawn(
        Command::new(tool("bin/haproxy"))
            .args(["-db", "-f"])
            .arg(config),
    );
    eventually("HAProxy listens", || {
        Client::try_connect(&front, None).is_ok()
    });

    let mut client = Client::connect_from(OFFICE, &front);
    client.pipeline(&[("AUTH office pw", "OK"), ("SET k v", "OK")]);
    let address = format!(" addr={} ", client.local_address());
    assert!(client.call("CLIENT INFO").text().contains(&address));
    Client::connect_from("127.0.0.3", &front).fails("AUTH office pw", "WRONGPASS");
}

#[test]
fn a_proxy_header_is_read_from_balancers_only_and_always() {
    let server = Server::start(Kind::Valkey91);
    let proxy = behind_a_balancer(&server);
    let header = format!("PROXY TCP4 {OFFICE} 127.0.0.1 1000 2000\r\n");

    let mut outsider = proxy.client();
    outsider.write(&header);
    assert!(outsider.read().is_error());
    outsider.fails("AUTH office pw", "WRONGPASS");
    Client::connect_from(OFFICE, proxy.address()).ok("AUTH office pw");

    for (opening, expected) in [
        (&header[..], Some("OK")),
        ("", None),
        ("PROXY TCP4 x\r\n", None),
    ] {
        let mut balancer = Client::connect_from(BALANCER, proxy.address());
        balancer.write([opening.as_bytes(), &encode("AUTH office pw")].concat());
        let reply = balancer.try_read().ok().map(|reply| reply.to_string());
        assert_eq!(reply.as_deref(), expected, "{opening:?}");
    }
}

#[test]
fn a_balancers_own_header_needs_no_addresses() {
    let server = Server::start(Kind::Valkey91);
    let proxy = behind_a_balancer(&server);
    let mut balancer = Client::connect_from(BALANCER, proxy.address());
    balancer.write(b"\r\n\r\n\0\r\nQUIT\n\x20\x11\0\0");
    balancer.fails("AUTH office pw", "WRONGPASS");
}

#[test]
fn a_unix_socket_gets_the_mode_that_is_asked_for() {
    let builder = |mode| {
        let builder = Proxy::to("unix:none").flag("listen", "unix:front");
        builder.flag("unixsocketperm", mode)
    };
    for (text, mode) in [("600", 0o600), ("0777", 0o777)] {
        let proxy = builder(text).start();
        assert_eq!(
            fs::metadata(proxy.path("front")).unwrap().mode() & 0o777,
            mode
        );
    }
    assert!(builder("rw").refusal().contains("octal"));
}

#[test]
fn both_families_are_served_on_one_port() {
    let (server, port) = (Server::start(Kind::Valkey91), Port::reserve());
    for listen in [
        "0.0.0.0:P,[::]:P",
        "[::]:P,0.0.0.0:P",
        "[::]:P,127.0.0.1:P",
        "[::]:P",
    ] {
        let _proxy = Proxy::to(&server.address())
            .policy(format!("user app on >{PASSWORD} +ping from=127.0.0.1,::1"))
            .flag("listen", listen.replace('P', &port.number.to_string()))
            .start();
        for host in ["127.0.0.1", "[::1]"] {
            Client::connect(&format!("{host}:{}", port.number)).ok(["AUTH", "app", PASSWORD]);
        }
    }
}

#[test]
fn a_client_knows_its_local_address_and_is_probed_when_quiet() {
    let server = Server::start(Kind::Valkey91);
    let builder = Proxy::to(&server.address());
    let proxy = builder.flag("listen", "127.0.0.1:0").start();
    let mut client = proxy.client();
    let info = client.call("CLIENT INFO").text();
    assert!(info.contains(&format!(" laddr={} ", proxy.address())));

    let in_hex = |address: &str| {
        let address: std::net::SocketAddrV4 = address.parse().unwrap();
        let ip = u32::from_ne_bytes(address.ip().octets());
        format!("{ip:08X}:{:04X}", address.port())
    };
    let ends = [proxy.address(), &client.local_address()].map(in_hex);
    wait_for("the socket's keepalive timer runs", || {
        let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
        let line = sockets.lines().find(|line| line.contains(&ends.join(" ")));
        let timer = line.and_then(|line| line.split_whitespace().nth(5));
        timer.filter(|timer| timer.starts_with("02:")).map(drop)
    });
}
