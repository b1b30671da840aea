//! Files of passwords, certificates and keys: their encodings, and changes to them.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

const PASSWORD_FILE: &str = "upstream-password-file";

/// The text as editors and shells save it.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![
        wide(&windows, u16::to_le_bytes),
        wide(&windows, u16::to_be_bytes),
        wide(text, u16::to_le_bytes),
        format!("{windows}\x1a").into(),
        format!("\n  {}\n\n", text.replace('\n', " \n  ")).into(),
        text.replace('\n', "\r").into(),
        wide(text, u16::to_be_bytes),
    ]
}

fn replace(path: &Path, content: impl AsRef<[u8]>) {
    let draft = path.with_extension("draft");
    fs::write(&draft, content).unwrap();
    fs::rename(draft, path).unwrap();
}

fn metric(proxy: &Proxy, name: &str) -> u64 {
    let response = ureq::get(format!("http://{}/metrics", proxy.http_address())).call();
    let body = response.unwrap().body_mut().read_to_string().unwrap();
    let start = format!("respgate_{name} ");
    let value = body.lines().find_map(|line| line.strip_prefix(&start));
    value.unwrap().parse().unwrap()
}

#[test]
fn a_password_is_read_however_it_was_saved() {
    let server = Server::with(Kind::Valkey91, "requirepass pässword");
    for form in saved_forms("pässword\n") {
        let proxy = Proxy::to(&server.address()).file_flag(PASSWORD_FILE, form);
        proxy.start().client().ok("SET k v");
    }
}

#[test]
fn a_refused_password_is_blamed_on_what_is_odd_about_its_file() {
    let server = Server::with(Kind::Valkey91, "requirepass pä");
    for (file, cause) in [
        (&b"p\xe4"[..], "not UTF-8"),
        (b"\xff\xfe\0\0p\0\0\0\xe4\0\0\0", "UTF-32"),
        ("# the cache\npä".as_bytes(), "several lines"),
    ] {
        let log = Proxy::to(&server.address())
            .file_flag(PASSWORD_FILE, file)
            .refusal();
        assert!(log.contains(PASSWORD_FILE) && log.contains(cause), "{log}");
    }
}

#[test]
fn a_password_of_any_bytes_is_taken_as_it_is() {
    let server = Server::start(Kind::Valkey91);
    let mut admin = server.client();
    for password in [
        &b" a b "[..],
        b"p\0w\0",
        b"\xff\xfep",
        b"a\nb\n",
        b"x\x1a",
        b" ",
    ] {
        admin.write(
            [
                b"*4\r\n$6\r\nCONFIG\r\n$3\r\nSET\r\n$11\r\nrequirepass\r\n",
                format!("${}\r\n", password.len()).as_bytes(),
                password,
                b"\r\n",
            ]
            .concat(),
        );
        assert_eq!(admin.read().text(), "OK");
        let end: &[u8] = if password.contains(&0) { b"" } else { b"\n" };
        let proxy = Proxy::to(&server.address()).file_flag(PASSWORD_FILE, [password, end].concat());
        proxy.start().client().ok("SET k v");
    }
}

#[test]
fn a_password_from_a_pipe_is_read_once() {
    let server = Server::with(Kind::Valkey91, "requirepass pw");
    let builder = Proxy::to(&server.address());
    let pipe = builder.path("pipe");
    run(Command::new("mkfifo").arg(&pipe)).success();
    let builder = builder.flag(PASSWORD_FILE, &pipe);
    let writer = std::thread::spawn(move || fs::write(pipe, "pw\n").unwrap());
    let proxy = builder.start();
    writer.join().unwrap();
    let mut admin = server.client();
    admin.ok("CONFIG SET requirepass other");
    admin.call("CLIENT KILL TYPE normal");
    proxy.wait_for_log("refused the login");
    admin.ok("CONFIG SET requirepass pw");
    proxy.client().eventually_is("SET k v", "OK");
    assert!(!proxy.log().contains("stays in use"));
}

on_every_upstream!(a_new_connection_uses_a_changed_password_at_once);

fn a_new_connection_uses_a_changed_password_at_once(kind: Kind) {
    let server = Server::with(kind, "requirepass secret-0");
    let builder = Proxy::to(&server.address()).file_flag(PASSWORD_FILE, "secret-0\n");
    let (proxy, mut admin) = (builder.start(), server.client());
    let mut subscribers = Vec::new();
    for (index, form) in (1..).zip([0, 3, 4]) {
        let password = format!("secret-{index}\n");
        replace(&proxy.path(PASSWORD_FILE), &saved_forms(&password)[form]);
        admin.ok(["CONFIG", "SET", "requirepass", password.trim()]);
        // Each needs a connection of its own.
        let mut subscriber = proxy.client();
        subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
        subscribers.push(subscriber);
    }
    assert!(!proxy.log().contains("secret-"));
}

#[test]
fn each_change_is_logged_and_counted_once_and_a_bad_one_changes_nothing() {
    let server = Server::with(Kind::Valkey91, "requirepass first");
    let proxy = Proxy::to(&server.address())
        .file_flag(PASSWORD_FILE, "first")
        .flag("http", "127.0.0.1:0")
        .start();
    let (path, mut admin) = (proxy.path(PASSWORD_FILE), server.client());
    let mut still_logs_in = |logged: &str| {
        proxy.wait_for_log(logged);
        admin.call("CLIENT KILL TYPE normal");
        proxy.client().eventually_is("SET k v", "OK");
    };
    fs::remove_file(&path).unwrap();
    still_logs_in("No such file");
    replace(&path, "\n");
    still_logs_in("it is empty");
    replace(&path, b"\xff\xfes\0e");
    still_logs_in("not valid UTF-16");
    replace(&path, "first");
    still_logs_in("back to what is in use");

    replace(&path, "second");
    proxy.wait_for_log("has changed, but");
    proxy.client().ok("SET k v");
    server.client().ok("CONFIG SET requirepass second");
    still_logs_in("reloaded the password");

    let log = proxy.log();
    for (text, count) in [
        ("stays in use", 3),
        ("reloaded the", 1),
        ("has changed, but", 1),
    ] {
        assert_eq!(log.matches(text).count(), count, "{text}: {log}");
    }
    assert_eq!(metric(&proxy, "file_reloads_total"), 1);
    assert_eq!(metric(&proxy, "file_reload_failures_total"), 3);
}

/// The ids of the other connections of a type.
fn connections(server: &mut Client, kind: &str) -> Vec<String> {
    let list = server.call(["CLIENT", "LIST", "TYPE", kind]).text();
    let others = list.lines().filter(|line| !line.contains("cmd=client"));
    others
        .map(|line| line.split(' ').next().unwrap().into())
        .collect()
}

#[test]
fn open_connections_to_the_store_log_in_again() {
    let (server, store) = (Server::start(Kind::Valkey91), Server::start(Kind::Valkey91));
    let mut admin = store.client();
    admin.ok("ACL SETUSER gate on >first ~* &* +@all");
    let proxy = Proxy::to(&server.address())
        .policy(OPEN)
        .flag("policy-store", format!("redis://gate@{}", store.address()))
        .file_flag("policy-store-password-file", "first")
        .start();
    let subscriber = wait_for("it subscribes", || connections(&mut admin, "pubsub").pop());
    let poller = connections(&mut admin, "normal").remove(0);

    // The file is ahead of the server at first.
    replace(&proxy.path("policy-store-password-file"), "second");
    proxy.wait_for_log("has changed, but");
    proxy.client().ok("ACL SETUSER ann");
    assert_eq!(
        connections(&mut admin, "pubsub"),
        std::slice::from_ref(&subscriber)
    );

    admin.ok("ACL SETUSER gate resetpass >second");
    admin.ok("CONFIG RESETSTAT");
    eventually("both have logged in again", || {
        let now = connections(&mut admin, "pubsub");
        now.len() == 1 && now[0] != subscriber && store.calls("auth") >= 2
    });
    proxy.client().ok("ACL SETUSER bob");
    assert!(connections(&mut admin, "normal").contains(&poller));
}

#[test]
fn the_sentinels_password_can_change() {
    let primary = Server::start(Kind::Valkey91);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", primary.port());
    let sentinel = Server::with(Kind::Valkey91, &monitor);
    let mut admin = sentinel.client();
    admin.ok("ACL SETUSER gate on >first &* +@all");
    let proxy = Proxy::to(&format!("valkey+sentinel://{}/main", sentinel.address()))
        .flag("sentinel-user", "gate")
        .file_flag("sentinel-password-file", "first")
        .start();
    let before = wait_for("it subscribes", || connections(&mut admin, "pubsub").pop());
    admin.ok("ACL SETUSER gate resetpass >second");
    replace(&proxy.path("sentinel-password-file"), "second");
    eventually("it has subscribed anew", || {
        let now = connections(&mut admin, "pubsub");
        now.len() == 1 && now[0] != before
    });
    proxy.client().ok("SET k v");
}

#[test]
fn certificates_and_keys_are_read_however_they_were_saved() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let (port, identity) = (Port::reserve(), authority.issue("both"));
    let _server = Server::with(Kind::Redis70, &authority.server_config(&identity, &port));
    let [own, other, certificate, key] = [
        &authority.file,
        &other.file,
        &identity.cert_file,
        &identity.key_file,
    ]
    .map(|path| fs::read_to_string(path).unwrap());
    let mut sets: Vec<_> = (0..saved_forms("").len())
        .map(|form| {
            [&format!("{own}{other}"), &certificate, &key]
                .map(|text| saved_forms(text).remove(form))
        })
        .collect();
    let der = |text: &str| {
        use rustls::pki_types::pem::{PemObject, SectionKind};
        <(SectionKind, Vec<u8>)>::from_pem_slice(text.as_bytes())
            .unwrap()
            .1
    };
    sets.push([der(&own), der(&certificate), der(&key)]);
    // Joined files, and a chain that starts with its authority.
    let all = format!("{own}\u{feff}{certificate}{key}");
    let bundle = format!("{}{own}", other.trim());
    sets.push([bundle, all.clone(), all].map(String::into_bytes));

    for [bundle, certificate, key] in sets {
        let mut builder = Proxy::to(&format!("valkeys://{}", port.address()));
        for side in ["tls", "upstream-tls"] {
            builder = builder
                .file_flag(&format!("{side}-ca-cert-file"), &bundle)
                .file_flag(&format!("{side}-cert-file"), &certificate)
                .file_flag(&format!("{side}-key-file"), &key);
        }
        let proxy = builder.flag("listen", "tls://127.0.0.1:0").start();
        let config = authority.client_config(Some(&identity));
        proxy.client().tls(config).ok("SET k v");
    }
}

#[test]
fn an_authority_that_is_commented_out_is_not_trusted() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let port = Port::reserve();
    let config = authority.server_config(&authority.issue("redis"), &port);
    let _server = Server::with(Kind::Redis70, &(config + "tls-auth-clients no"));
    let [own, other] = [&authority.file, &other.file].map(|path| fs::read_to_string(path).unwrap());
    let proxy = Proxy::to(&format!("rediss://{}", port.address()))
        .file_flag(
            "upstream-tls-ca-cert-file",
            format!("{other}# {}", own.replace('\n', "\n# ")),
        )
        .start();
    proxy.client().fails("GET k", "is not signed by");
}

#[test]
fn a_key_for_tokens_is_read_however_it_was_saved() {
    use jsonwebtoken::{Algorithm, EncodingKey, Header, encode, get_current_timestamp};

    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let secret = "a secret of more than thirty-two bytes";
    let claims = serde_json::json!({"sub": "sso", "exp": get_current_timestamp() + 600});
    let private = EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap();
    let shared = EncodingKey::from_secret(secret.as_bytes()).unwrap();
    for (text, header, key) in [
        (
            pair.public_key_pem(),
            Header::new(Algorithm::ES256),
            private,
        ),
        (format!("{secret}\n"), Header::default(), shared),
    ] {
        let token = encode(&header, &claims, &key).unwrap();
        for (index, form) in saved_forms(&text).into_iter().enumerate() {
            let builder = Proxy::to("unix:none").policy("user sso on jwt");
            let proxy = builder.file_flag("jwt-key", form).start();
            let reply = proxy.client().call(["AUTH", "sso", &token]);
            assert!(!reply.is_error(), "form {index} of {text}");
        }
    }
}

#[test]
fn a_password_is_rotated_with_no_failed_request() {
    let server = Server::with(Kind::Valkey91, "user gate on >first ~* &* +@all");
    let proxy = Proxy::to(&format!("redis://gate@{}", server.address()))
        .file_flag(PASSWORD_FILE, "first")
        .flag("spare-connections", "0")
        .start();
    let (mut admin, mut client) = (server.client(), proxy.client());
    let mut works = || {
        client.ok("SET k v");
        proxy.client().ok("WATCH k");
    };
    admin.ok("ACL SETUSER gate >second");
    works();
    replace(&proxy.path(PASSWORD_FILE), "second");
    works();
    admin.ok("ACL SETUSER gate <first");
    works();
}

#[test]
fn a_resp2_subscribers_connection_keeps_its_old_login_and_ends_with_it() {
    let server = Server::with(Kind::Valkey91, "user gate on >first >second ~* &* +@all");
    let proxy = Proxy::to(&format!("redis://gate@{}", server.address()))
        .file_flag(PASSWORD_FILE, "first")
        .start();
    let [mut resp2, mut resp3] = [2, 3].map(|protocol| {
        let mut subscriber = proxy.client().speaking(protocol);
        subscriber.send("SUBSCRIBE news");
        subscriber.receives("subscribe news 1");
        subscriber
    });
    let mut admin = server.client();
    replace(&proxy.path(PASSWORD_FILE), "second");
    let list = wait_for(
        "both subscribers' connections have tried to log in again",
        || {
            let list = admin.call("CLIENT LIST TYPE pubsub").text();
            (list.matches(" cmd=auth ").count() == 2).then_some(list)
        },
    );
    let stats = admin.call("INFO commandstats").text();
    let logins = stats.lines().find(|line| line.starts_with("cmdstat_auth:"));
    assert!(!logins.unwrap().contains("rejected_calls=0,"), "{stats}");
    admin.is("PUBLISH news before", "2");
    resp2.receives("message news before");
    resp3.receives("message news before");

    // As a host does when a token has run out.
    let old = list.lines().find(|line| line.contains(" resp=2 "));
    let id = old.expect(&list).split([' ', '=']).nth(1).unwrap();
    admin.is(["CLIENT", "KILL", "ID", id], "1");
    resp2.is_closed();
    admin.is("PUBLISH news after", "1");
    resp3.receives("message news after");
}

#[test]
fn a_ca_file_is_watched_and_the_systems_authorities_are_not() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let port = Port::reserve();
    let config = authority.server_config(&authority.issue("redis"), &port);
    let _server = Server::with(Kind::Redis70, &(config + "tls-auth-clients no"));
    let to_server = || Proxy::to(&format!("rediss://{}", port.address()));
    let of_system = || {
        let builder = to_server().env("SSL_CERT_FILE", other.file.to_str().unwrap());
        builder.file_flag("jwt-key", "a secret of more than thirty-two bytes")
    };
    let unwatched = of_system().start();
    let watched = to_server().flag("upstream-tls-ca-cert-file", &other.file);
    let watched = watched.start();

    replace(&other.file, fs::read(&authority.file).unwrap());
    watched.client().eventually_is("SET k v", "OK");
    // A whole round of reading the files lies between two reloads of another.
    for round in 1..=2 {
        let secret = format!("secret {round} of more than thirty-two bytes");
        replace(&unwatched.path("jwt-key"), secret);
        eventually("the key has been read again", || {
            unwatched.log().matches("reloaded the").count() == round
        });
    }
    unwatched.client().fails("GET k", "is not signed by");
    of_system().start().client().is("GET k", "v");
}
