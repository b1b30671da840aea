//! TLS towards clients and towards the upstream.

use std::fs;

use crate::support::*;

fn listening_with(identity: &Identity, server: &Server) -> ProxyBuilder {
    Proxy::to(&server.address())
        .flag("listen", "tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
}

fn connect(proxy: &Proxy, authority: &Authority, identity: Option<&Identity>) -> Client {
    proxy.client().tls(authority.client_config(identity))
}

#[test]
fn redis_cli_connects_over_tls() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server)
        .policy("user app on >pw ~t:* +@all")
        .start();
    let cli = |request: &str| {
        let mut command = redis_cli(proxy.address().strip_prefix("tls://").unwrap());
        command.args(["--user", "app", "--pass", "pw", "--tls", "--cacert"]);
        run(command.arg(&authority.file).args(request.split(' '))).success()
    };
    assert_eq!(cli("SET t:k v"), "OK\n");
    assert!(cli("GET private").starts_with("NOPERM"));
}

#[test]
fn long_pipelines_and_large_values_cross_tls() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server).start();
    let mut plain = proxy.client();
    plain.send("GET k");
    assert!(plain.try_read().is_err(), "plain text was answered");

    let mut client = connect(&proxy, &authority, None);
    let value = "v".repeat(3 * MEGABYTE);
    client.ok(["SET", "k", &value]);
    client.write([encode("GET k").repeat(4), encode("INCR n").repeat(10_000)].concat());
    for _ in 0..4 {
        assert!(client.read().bytes() == value.as_bytes());
    }
    for n in 1..=10_000 {
        assert_eq!(client.read().integer(), n);
    }
}

#[test]
fn a_client_certificate_logs_in_as_the_user_it_names() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server)
        .policy(
            "user app on ~t:* +@all\nuser retired off ~* +@all\nuser far on +@all from=127.0.0.2",
        )
        .flag("tls-ca-cert-file", &authority.file)
        .flag("tls-auth-clients", "optional")
        .flag("tls-auth-clients-user", "CN")
        .start();
    let named = |name| connect(&proxy, &authority, Some(&authority.issue(name)));
    named("app").pipeline(&[("ACL WHOAMI", "app"), ("GET private", "-NOPERM")]);
    for name in ["retired", "far", "nobody"] {
        named(name).fails("PING", "NOAUTH");
    }
    connect(&proxy, &authority, None).fails("PING", "NOAUTH");

    let stranger = Authority::generate();
    let mut impostor = connect(&proxy, &authority, Some(&stranger.issue("app")));
    assert!(impostor.try_call("PING").is_err());
}

#[test]
fn client_certificates_can_be_required() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server)
        .policy(format!("{OPEN}user app on +@all"))
        .flag("tls-ca-cert-file", &authority.file)
        .flag("tls-auth-clients", "yes")
        .start();
    assert!(connect(&proxy, &authority, None).try_call("PING").is_err());
    connect(&proxy, &authority, Some(&authority.issue("app"))).is("ACL WHOAMI", "default");
}

#[test]
fn a_ca_file_requires_a_certificate_unless_that_is_turned_off() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let identity = authority.issue("proxy");
    let builder = || listening_with(&identity, &server).flag("tls-ca-cert-file", &authority.file);
    let proxy = builder().start();
    assert!(connect(&proxy, &authority, None).try_call("PING").is_err());
    proxy.wait_for_log("has shown no certificate");
    let proxy = builder().flag("tls-auth-clients", "no").start();
    connect(&proxy, &authority, None).is("PING", "PONG");
}

#[test]
fn a_login_by_certificate_is_audited_and_one_that_fails_leaves_the_usual_start() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server)
        .policy(format!("{OPEN}user app on +@all\nuser retired off +@all"))
        .flag("tls-ca-cert-file", &authority.file)
        .flag("tls-auth-clients-user", "CN")
        .flag("audit-log", "-")
        .start();
    for (name, user) in [
        ("retired", "default"),
        ("nobody", "default"),
        ("app", "app"),
    ] {
        connect(&proxy, &authority, Some(&authority.issue(name))).is("ACL WHOAMI", user);
    }
    proxy.wait_for_log(r#""command":"tls","decision":"allow""#);
}

#[test]
fn an_authority_that_leaves_the_ca_file_admits_nobody_even_by_an_old_session() {
    let server = Server::start(Kind::Valkey91);
    let [own, old, new] = [(); 3].map(|()| Authority::generate());
    let proxy = listening_with(&own.issue("proxy"), &server)
        .flag("tls-ca-cert-file", &old.file)
        .start();
    let configs = [&old, &new].map(|one| own.client_config(Some(&one.issue("app"))));
    let admitted = || (configs.clone()).map(|one| proxy.client().tls(one).try_call("PING").is_ok());
    assert_eq!(admitted(), [true, false]);
    fs::rename(&new.file, &old.file).unwrap();
    proxy.wait_for_log("reloaded the TLS certificates");
    assert_eq!(admitted(), [false, true]);
}

#[test]
fn a_new_certificate_applies_without_a_restart_and_a_broken_one_does_not() {
    let server = Server::start(Kind::Valkey91);
    let (old, new) = (Authority::generate(), Authority::generate());
    let (served, renewed) = (old.issue("proxy"), new.issue("proxy"));
    let proxy = listening_with(&served, &server).start();
    let mut early = connect(&proxy, &old, None);
    early.is("GET k", "nil");

    fs::copy(&renewed.key_file, &served.key_file).unwrap();
    proxy.wait_for_log("not the certificate's key");
    connect(&proxy, &old, None).is("GET k", "nil");

    fs::write(&served.cert_file, "not a certificate").unwrap();
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("proxy.crt: it holds no PEM certificate");
    connect(&proxy, &old, None).is("GET k", "nil");

    fs::copy(&renewed.cert_file, &served.cert_file).unwrap();
    eventually("the new certificate is served", || {
        connect(&proxy, &new, None).try_call("PING").is_ok()
    });
    early.is("GET k", "nil");
}

#[test]
fn a_key_of_another_certificate_stops_the_start() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let mismatch = Identity {
        key_file: authority.issue("other").key_file,
        ..authority.issue("proxy")
    };
    let log = listening_with(&mismatch, &server).refusal();
    assert!(
        log.contains("other.key") || log.contains("proxy.crt"),
        "{log}"
    );
}

#[test]
fn an_unfinished_handshake_times_out() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let proxy = listening_with(&authority.issue("proxy"), &server)
        .flag("login-timeout", "300ms")
        .start();
    proxy.client().is_closed();
}

/// Redis 7.0, which asks for a client certificate, and its `rediss://` URL.
fn tls_upstream(authority: &Authority, identity: &Identity) -> (Server, Port, String) {
    let port = Port::reserve();
    let config = authority.server_config(identity, &port) + "requirepass pw";
    let url = format!("rediss://:pw@{}", port.address());
    (Server::with(Kind::Redis70, &config), port, url)
}

#[test]
fn the_upstream_is_reached_over_tls_with_a_client_certificate() {
    let authority = Authority::generate();
    let (_server, _port, url) = tls_upstream(&authority, &authority.issue("redis"));
    let proxy = Proxy::over_tls(&url, &authority, &authority.issue("proxy")).start();
    let value = "v".repeat(3 * MEGABYTE);
    proxy.user("tenant", TENANT).pipeline(&[
        (&format!("RPUSH t:q {value}"), "1"),
        ("BLPOP t:q 0", &format!("[t:q {value}]")),
        ("EVAL 'return 1' 0", "1"),
        ("SUBSCRIBE t:news", "[subscribe t:news 1]"),
    ]);
}

#[test]
fn an_upstream_with_the_wrong_certificate_gets_no_request() {
    let (authority, stranger) = (Authority::generate(), Authority::generate());
    for (served, trusted) in [
        (authority.issue("redis"), &stranger),
        (
            authority.issue_for("elsewhere", &["elsewhere.invalid"]),
            &authority,
        ),
    ] {
        let (server, port, url) = tls_upstream(&authority, &served);
        let proxy = Proxy::over_tls(&url, trusted, &authority.issue("proxy")).start();
        proxy.client().fails("SET k v", &port.address());
        proxy.wait_for_log("certificate");
        server.client().is("GET k", "nil");
    }
}

#[test]
fn new_files_for_the_upstream_apply_to_the_next_connection() {
    let (authority, stranger) = (Authority::generate(), Authority::generate());
    let (server, port, url) = tls_upstream(&authority, &authority.issue("redis"));
    let identity = stranger.issue("proxy");
    let proxy = Proxy::over_tls(&url, &stranger, &identity).start();
    let mut client = proxy.client();
    client.fails("SET k v", &port.address());

    let accepted = authority.issue("proxy");
    fs::copy(&authority.file, &stranger.file).unwrap();
    fs::copy(&accepted.cert_file, &identity.cert_file).unwrap();
    fs::copy(&accepted.key_file, &identity.key_file).unwrap();
    client.eventually_is("SET k v", "OK");

    fs::write(&identity.key_file, "junk").unwrap();
    server.call("CLIENT KILL TYPE normal");
    client.eventually_is("GET k", "v");
    proxy.wait_for_log("no unencrypted PEM private key");
}

#[test]
fn without_a_ca_file_the_systems_authorities_count() {
    let (authority, port) = (Authority::generate(), Port::reserve());
    let config = authority.server_config(&authority.issue("redis"), &port);
    let _server = Server::with(Kind::Redis70, &format!("{config}tls-auth-clients no"));
    let trusting = |trusted: &Authority| {
        let builder = Proxy::to(&format!("rediss://{}", port.address()));
        (builder.env("SSL_CERT_FILE", trusted.file.to_str().unwrap())).start()
    };
    trusting(&authority).client().ok("SET k v");
    let proxy = trusting(&Authority::generate());
    proxy.client().fails("GET k", "is not signed by");
}

#[test]
fn a_scheme_that_does_not_fit_the_port_is_named() {
    let (authority, port) = (Authority::generate(), Port::reserve());
    let identity = authority.issue("redis");
    let server = Server::with(Kind::Redis70, &authority.server_config(&identity, &port));
    let to_plain = Proxy::over_tls(
        &format!("rediss://{}", server.address()),
        &authority,
        &identity,
    );
    let proxy = to_plain.flag("upstream-timeout", "500ms").start();
    proxy.wait_for_log("in the TLS handshake; if this is not a TLS port, use redis://");

    let proxy = Proxy::to(&port.address()).start();
    proxy.wait_for_log("if this is a TLS port, use rediss://");
    proxy.client().fails("GET k", "use rediss://");
}

#[test]
fn keys_are_exchanged_with_ml_kem_on_both_ends() {
    use rustls::crypto::aws_lc_rs::default_provider;
    use rustls::crypto::aws_lc_rs::kx_group::{X25519, X25519MLKEM768};
    use rustls::pki_types::{CertificateDer, pem::PemObject};

    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let identity = authority.issue("proxy");
    let proxy = listening_with(&identity, &server).start();
    for offered in [[X25519MLKEM768, X25519], [X25519, X25519MLKEM768]] {
        let mut provider = default_provider();
        provider.kx_groups = offered.into();
        let mut roots = rustls::RootCertStore::empty();
        let root = CertificateDer::from_pem_file(&authority.file).unwrap();
        roots.add(root).unwrap();
        let config = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let name = "localhost".try_into().unwrap();
        let mut session = rustls::ClientConnection::new(config.into(), name).unwrap();
        let address = proxy.address().strip_prefix("tls://").unwrap();
        let mut socket = std::net::TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        session.complete_io(&mut socket).unwrap();
        let chosen = session.negotiated_key_exchange_group().unwrap();
        assert_eq!(chosen.name(), X25519MLKEM768.name());
    }

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("rediss://{}", listener.local_addr().unwrap());
    let first_choice = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let mut acceptor = rustls::server::Acceptor::default();
        loop {
            assert!(acceptor.read_tls(&mut socket).unwrap() > 0);
            if let Some(accepted) = acceptor.accept().unwrap() {
                return accepted.client_hello().named_groups().unwrap()[0];
            }
        }
    });
    let _proxy = Proxy::over_tls(&url, &authority, &identity).start();
    assert_eq!(first_choice.join().unwrap(), X25519MLKEM768.name());
}
