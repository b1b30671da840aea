//! Who may call what, from where.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::*;
use crate::web::Web;
use crate::{POLICY, Site};

/// Each endpoint, and the commands that it stands for.
const ENDPOINTS: [(&str, &str); 14] = [
    ("GET /api/users", "acl|list"),
    ("GET /api/namespaces", "acl|list"),
    ("GET /api/namespaces?activity=true", "acl|list acl|stats"),
    ("GET /api/namespaces?order=denied", "acl|list acl|stats"),
    ("GET /api/roles", "acl|roles acl|getrole"),
    ("GET /api/suggestion?user=shop", "acl|suggest"),
    ("GET /api/stats", "acl|stats"),
    ("GET /api/clients", "client|list"),
    ("GET /api/denials", "acl|log"),
    ("GET /api/denials/0", "acl|log acl|explain"),
    ("POST /api/explain", "acl|explain"),
    ("GET /api/policy", "acl|list acl|getrole acl|rules"),
    ("POST /api/policy/check", "acl|list acl|getrole acl|rules"),
    (
        "PUT /api/policy",
        "acl|setuser acl|deluser acl|setrole acl|delrole acl|load acl|save",
    ),
];

#[test]
fn each_endpoint_needs_a_login_and_exactly_its_commands() {
    let site = Site::start();
    let (mut root, viewer) = (site.redis_as("root"), site.web_as("viewer"));
    let forged = site.web().with("authorization", "Bearer 00");
    for (endpoint, commands) in ENDPOINTS {
        site.web().send(endpoint, json!({})).is(401, "Log in");
        forged.send(endpoint, json!({})).is(401, "Log in");
        let grants = commands
            .replace("acl|", "+acl|")
            .replace("client|", "+client|");
        root.ok(format!("ACL SETUSER viewer -@all {grants}"));
        let status = viewer.send(endpoint, json!({})).status;
        assert!(
            ![401, 403].contains(&status) && status < 500,
            "{endpoint}: {status}"
        );
        for command in commands.split(' ') {
            root.ok(format!("ACL SETUSER viewer shadow +@all -{command}"));
            viewer.send(endpoint, json!({})).is(403, command);
        }
    }
    let log = root.call("ACL LOG 1");
    log.items()[0].field("object").is("acl|save");
}

#[test]
fn guard_rules_and_address_rules_hold() {
    let rules = "user near on >near-secret +@all from=127.0.0.2\n\
                 deny from=127.0.0.3 to login\n\
                 deny from=127.0.0.4 to @admin\n\
                 deny from=127.0.0.5 to acl|log disconnect\n\
                 trust from=127.0.0.1 as root\n";
    let site = Site::with(|proxy| proxy.policy(format!("{POLICY}{rules}")));
    let (web, root) = (site.web(), site.web_as("root"));
    web.get("/api/denials").is(401, "Log in");

    web.try_log_in("near", "near-secret").is(401, "Wrong");
    let near = web.coming_from("127.0.0.2").log_in("near", "near-secret");
    near.get("/api/denials").json();
    let forwarded = web.with("x-forwarded-for", "127.0.0.2");
    forwarded.try_log_in("near", "near-secret").is(401, "Wrong");
    near.coming_from("127.0.0.1")
        .get("/api/denials")
        .is(401, "ended");

    web.coming_from("127.0.0.3")
        .try_log_in("root", "root-secret")
        .is(401, "Wrong");
    root.coming_from("127.0.0.4")
        .get("/api/denials")
        .is(403, "NOPERM");
    root.get("/api/denials").json();
    root.coming_from("127.0.0.5")
        .get("/api/denials")
        .is(403, "NOPERM");
    root.get("/api/denials").is(401, "ended");
}

#[test]
fn a_session_ends_when_its_login_would_fail() {
    let site = Site::start();
    let mut root = site.redis_as("root");
    for change in [
        "SETUSER viewer off",
        "SETUSER viewer resetpass >other",
        "SETUSER viewer expires=2020-01-01",
        "DELUSER viewer",
    ] {
        let viewer = site.web_as("viewer");
        assert!(!root.call(format!("ACL {change}")).is_error());
        viewer.get("/api/session").is(401, "ended");
        root.ok("ACL LOAD");
        viewer.get("/api/session").is(401, "ended");
    }
    let viewer = site.web_as("viewer");
    viewer.send("POST /api/logout", json!({})).json();
    viewer.get("/api/session").is(401, "ended");
}

#[test]
fn logins_are_throttled_with_those_over_resp_and_audited() {
    let site = Site::with(|proxy| {
        proxy
            .policy(POLICY)
            .flag("login-delay", "200ms")
            .flag("audit-log", "-")
    });
    let basic = |login: &str| {
        let web = site.web().with(
            "authorization",
            &format!("Basic {}", BASE64_STANDARD.encode(login)),
        );
        web.get("/api/session")
    };
    for _ in 0..3 {
        site.web().try_log_in("root", "hunter2").is(401, "Wrong");
        basic("root:hunter2").is(401, "Wrong");
        site.proxy.client().fails("AUTH root hunter2", "WRONGPASS");
    }
    let started = Instant::now();
    assert_eq!(basic("root:root-secret").json()["user"], "root");
    assert!(started.elapsed() >= Duration::from_millis(200));

    eventually("the login is audited", || {
        site.proxy.stdout().contains(r#""decision":"allow""#)
    });
    assert_eq!(
        site.proxy.stdout().matches(r#""decision":"deny""#).count(),
        9
    );
    assert!(!site.proxy.log().contains("hunter2"));
}

#[test]
fn requests_from_other_sites_are_refused() {
    let site = Site::start();
    let root = site.web_as("root");
    for (name, value) in [
        ("origin", "http://other.example"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        let foreign = root.with(name, value);
        foreign.get("/api/users").is(403, "Cross-site");
        foreign
            .try_log_in("root", "root-secret")
            .is(403, "Cross-site");
    }
    let as_a_form = site.web().with("content-type", "text/plain");
    assert_eq!(as_a_form.try_log_in("root", "root-secret").status, 415);
    let own = root.with("origin", &format!("http://{}", site.proxy.http_address()));
    own.get("/api/users").json();

    let login = site.web().try_log_in("root", "root-secret");
    let heads = [root.get("/"), site.web().get("/api/users"), login].map(|one| one.head);
    for head in heads.map(|head| head.to_lowercase()) {
        assert!(head.contains("default-src 'none'") && head.contains("frame-ancestors 'none'"));
        assert!(!head.contains("access-control") && !head.contains("www-authenticate"));
        assert!(!head.contains("set-cookie") && !head.contains("unsafe-"));
    }
}

#[test]
fn a_rebound_name_reaches_only_the_probes_and_the_metrics() {
    let site = Site::with(|proxy| proxy.policy(POLICY).flag("http-host", "gate.example"));
    let root = site.web_as("root");
    let rebound = root.with("host", "other.example:80");
    for path in ["/", "/main.js", "/api/users"] {
        rebound.get(path).is(403, "--http-host");
        for host in ["gate.example:80", "localhost", "[::1]:80"] {
            root.with("host", host).get(path).is(200, "");
        }
    }
    for path in ["/metrics", "/healthz", "/readyz"] {
        eventually(path, || rebound.get(path).status == 200);
    }
}

#[test]
fn it_can_be_served_over_tls() {
    let authority = Authority::generate();
    let identity = authority.issue("localhost");
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy(format!("{POLICY}deny not tls to @admin\n"))
        .flag("http", "tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
        .start();
    let web = Web::to(&proxy.http_address());
    assert_eq!(web.get("/healthz").status, 0);
    let root = web
        .over_tls(authority.client_config(None))
        .log_in("root", "root-secret");
    assert_eq!(root.get("/api/users").json()["total"], 4);
}

#[test]
fn over_tls_it_asks_for_a_certificate_as_the_other_listeners_do_but_logs_nobody_in_by_it() {
    let (server, authority) = (Server::start(Kind::Valkey91), Authority::generate());
    let identity = authority.issue("localhost");
    let proxy = Proxy::to(&server.address())
        .policy(POLICY)
        .flag("http", "tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
        .flag("tls-ca-cert-file", &authority.file)
        .flag("tls-auth-clients-user", "CN")
        .start();
    let showing = |shown| Web::to(&proxy.http_address()).over_tls(authority.client_config(shown));
    assert_eq!(showing(None).get("/healthz").status, 0);
    let root = authority.issue("root");
    showing(Some(&root)).get("/healthz").is(200, "ok");
    showing(Some(&root)).get("/api/users").is(401, "Log in");
}

#[test]
fn it_answers_to_the_host_that_it_listens_on() {
    // The resolver reads both short forms as 127.0.0.1, but to the proxy they are names.
    let proxy = Proxy::to("unix:none").flag("http", "127.1:0").start();
    let address = proxy.http_address();
    let web = Web::to(&format!(
        "127.0.0.1:{}",
        address.rsplit_once(':').unwrap().1
    ));
    web.with("host", "127.1").get("/").is(200, "");
    web.with("host", "127.0.1").get("/").is(403, "--http-host");
}

#[test]
fn a_session_is_unknown_to_the_next_process() {
    let token = Site::start().web().try_log_in("root", "root-secret").json()["token"].take();
    let (next, bearer) = (Site::start(), format!("Bearer {}", token.as_str().unwrap()));
    let web = next.web().with("authorization", &bearer);
    web.get("/api/session").is(401, "ended");
}

#[test]
fn under_a_stale_policy_only_sessions_and_the_counters_work() {
    let mut store = Server::start(Kind::Valkey91);
    let site = Site::with(|proxy| {
        let proxy = proxy.policy(POLICY).flag("policy-store", store.address());
        proxy.flag("policy-max-staleness", "1s")
    });
    store.kill();
    let root = site.web_as("root");
    let standing = || root.get("/api/stats").json()["store"].take();
    eventually("it is stale, and the store is down", || {
        let store = standing();
        store["stale"] == true && store["up"] == false
    });
    for (endpoint, _) in ENDPOINTS.iter().filter(|(one, _)| *one != "GET /api/stats") {
        root.send(endpoint, json!({})).is(503, "confirmed");
    }
    let root = site.web_as("root");
    root.get("/api/session").json();
    root.send("POST /api/logout", json!({})).json();
}

#[test]
fn the_manuals_watcher_can_watch_and_change_nothing_and_gets_the_answer_that_is_shown() {
    let manual = std::fs::read_to_string(repository("docs/console.md")).unwrap();
    let user = manual.lines().find(|line| line.starts_with("user watcher"));
    let site = Site::with(|proxy| {
        let policy = format!("user default off\n{}\n", user.unwrap());
        std::fs::write(proxy.path("users.acl"), policy).unwrap();
        proxy.flag("acl-file", "users.acl")
    });
    let watcher = site.web().log_in("watcher", "change-me");
    let mut may = watcher.get("/api/session").json()["may"].take();
    may.as_object_mut().unwrap().retain(|_, may| may == true);
    let wanted = ["clients", "denials", "explain", "stats", "users"];
    assert_eq!(may, Value::from_iter(wanted.map(|call| (call, true))));

    let (_, example) = manual.split_once("--json '").unwrap();
    let (question, rest) = example.split_once('\'').unwrap();
    let [question, shown] = [question, rest.split_once("```").unwrap().0]
        .map(|text| serde_json::from_str::<Value>(text).unwrap());
    assert_eq!(watcher.send("POST /api/explain", question).json(), shown);
}

#[test]
fn it_can_be_served_on_a_unix_socket() {
    let (server, folder) = (Server::start(Kind::Valkey91), tempfile::tempdir().unwrap());
    let path = folder.path().join("http.sock");
    let _proxy = Proxy::to(&server.address())
        .policy(POLICY)
        .flag("http", format!("unix:{}", path.display()))
        .start();
    for (page, status) in [("/metrics", 200), ("/api/users", 401)] {
        let (mut socket, mut response) = (UnixStream::connect(&path).unwrap(), String::new());
        write!(socket, "GET {page} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        socket.read_to_string(&mut response).unwrap();
        assert!(
            response.starts_with(&format!("HTTP/1.0 {status} ")),
            "{response}"
        );
    }
}

#[test]
fn bodies_connections_and_waits_are_bounded() {
    let site = Site::with(|proxy| proxy.policy(POLICY).flag("max-policy-size", "1kb"));
    let web = site.web();
    assert_eq!(web.try_log_in("root", &"x".repeat(70_000)).status, 413);
    let draft = json!({"text": "#".repeat(2000)});
    site.web_as("root")
        .send("POST /api/policy/check", draft)
        .is(413, "--max-policy-size");

    let idler = web.coming_from("127.0.0.2");
    let mut idle: Vec<_> = (0..300).map(|_| idler.connect()).collect();
    web.get("/healthz").is(200, "ok");
    assert_eq!(idler.get("/healthz").status, 0);
    idle[0].write_all(b"GET /healthz HTTP/1.1\r\n").unwrap();
    idle[0]
        .read_to_end(&mut Vec::new())
        .expect("the server hangs up");
    eventually("the address is served again", || {
        idler.get("/healthz").status == 200
    });
}

#[test]
fn unfinished_handshakes_from_one_address_do_not_crowd_out_the_probes() {
    let authority = Authority::generate();
    let identity = authority.issue("localhost");
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .flag("http", "tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
        .start();
    let web = Web::to(&proxy.http_address()).over_tls(authority.client_config(None));
    let idler = web.coming_from("127.0.0.2");
    let _idle: Vec<_> = (0..64).map(|_| idler.connect()).collect();
    assert_eq!(idler.get("/healthz").status, 0);
    web.get("/healthz").is(200, "ok");
}

#[test]
fn a_token_logs_in_and_its_session_ends_with_it() {
    use jsonwebtoken::{EncodingKey, Header, encode, get_current_timestamp};

    let secret = "a secret of more than thirty-two bytes";
    let policy = format!("{POLICY}user sso on jwt +acl|log\n");
    let site = Site::with(|proxy| proxy.policy(policy).file_flag("jwt-key", secret));
    let token = |user: &str, seconds: u64| {
        let claims = json!({"sub": user, "exp": get_current_timestamp() + seconds});
        let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
        encode(&Header::default(), &claims, &key).unwrap()
    };
    for (user, subject) in [("sso", "root"), ("root", "root"), ("root", "sso")] {
        let refused = site.web().try_log_in(user, &token(subject, 600));
        refused.is(401, "Wrong");
    }
    let lasting = site.web().log_in("sso", &token("sso", 600));
    lasting.get("/api/users").is(403, "NOPERM");

    let brief = site.web().log_in("sso", &token("sso", 4));
    eventually("the token ends", || brief.get("/api/session").status == 401);
    lasting.get("/api/denials").is(200, "denials");
    site.redis_as("root").ok("ACL SETUSER sso nojwt");
    lasting.get("/api/denials").is(401, "session has ended");
}
