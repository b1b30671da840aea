//! `MONITOR`, the slow log and replication show everyone's requests.

use crate::monitored::shown_during;
use crate::support::*;
use crate::{enforcing, proxy_with};

const SECRET: &str = "hunter2-hunter2";

for_each!([
    monitor = "MONITOR",
    slowlog = "SLOWLOG GET",
    sync = "SYNC",
    psync = "PSYNC ? -1"
]: what_shows_published_messages_needs_every_channel);

fn what_shows_published_messages_needs_every_channel(request: &str) {
    let (_server, proxy) = enforcing(Kind::Redis70, "deny user=guarded to subscribe on &x");
    for (name, rules) in [
        ("no-channels", "~* resetchannels +@all"),
        ("some-channels", "~* &t:* +@all"),
        ("guarded", "~* &* +@all"),
    ] {
        eprintln!("as {name}");
        proxy.user(name, rules).fails(request, "NOPERM");
    }
    proxy.user("whole", "~* &* +@all").is("SLOWLOG GET 0", "[]");
}

fn send_passwords(server: &Server, admin: &mut Client) {
    admin.ok(["CONFIG", "SET", "masterauth", SECRET]);
    let port = server.port();
    admin.is(
        format!("MIGRATE 127.0.0.1 {port} absent 0 1000 AUTH {SECRET}"),
        "NOKEY",
    );
}

#[test]
fn the_slow_log_of_redis_5_shows_no_password() {
    let server = Server::with(Kind::Redis50, "slowlog-log-slower-than 0");
    let proxy = proxy_with(&server, "").start();
    let mut admin = proxy.client();
    send_passwords(&server, &mut admin);
    let alone = admin.call("SLOWLOG GET 128");
    for log in [alone, admin.transaction(&["SLOWLOG GET 128"])] {
        let log = log.text();
        assert!(!log.contains(SECRET), "{log}");
        assert!(log.contains("masterauth (redacted)]"), "{log}");
        assert!(log.contains("absent 0 1000 AUTH (redacted)]"), "{log}");
    }
}

#[test]
fn the_monitor_of_redis_5_shows_no_password() {
    let (server, proxy) = stack(Kind::Redis50);
    let shown = shown_during(&server, &mut proxy.client(), || {
        send_passwords(&server, &mut proxy.client());
    });
    assert!(!format!("{shown:?}").contains(SECRET), "{shown:?}");
    let migrate = shown.iter().find(|seen| seen.is("migrate")).unwrap();
    assert_eq!(migrate.option("auth"), Some("(redacted)"));
}

#[test]
fn the_logs_show_the_proxys_address_and_neither_logins_nor_what_it_answers() {
    let config = format!("requirepass {SECRET}\nslowlog-log-slower-than 0\nslowlog-max-len 9999");
    let server = Server::with(Kind::Redis50, &config);
    let proxy = Proxy::to(&format!("redis://:{SECRET}@{}", server.address())).start();
    let mut tenant = proxy.user("tenant", TENANT);
    let shown = shown_during(&server, &mut proxy.client(), || {
        tenant.pipeline(&[
            ("CLIENT SETNAME answered", "OK"),
            ("GET denied", "-NOPERM"),
            ("GET t:k", "nil"),
        ]);
    });
    let read = shown.iter().find(|seen| seen.is("get")).unwrap();
    assert_ne!(read.link, tenant.local_address());

    // Each `call` logs in.
    let raw = server.call("SLOWLOG GET 128").text().to_lowercase();
    assert!(raw.contains("[auth "), "{raw}");
    let slow = proxy.client().call("SLOWLOG GET 9999").text();
    for log in [format!("{shown:?}"), slow].map(|log| log.to_lowercase()) {
        assert!(log.contains("t:k"), "{log}");
        for word in ["auth", "answered", "denied"] {
            assert!(!log.contains(word), "{log}");
        }
    }
}
