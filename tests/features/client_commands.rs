//! `CLIENT` describes and steers the proxy's clients, never the shared connections.

use crate::support::*;

in_both_protocols!(
    info_and_list_describe_the_proxys_clients,
    kill_takes_every_filter,
    replies_can_be_switched_off,
    unpause_gets_past_paused_writes,
);
on_every_upstream!(script_kill_gets_past_a_busy_script);

#[track_caller]
fn has_fields(line: &str, fields: &str) {
    for field in fields.split(' ') {
        assert!(
            line.split_whitespace().any(|f| f == field),
            "no {field} in {line}"
        );
    }
}

fn info_and_list_describe_the_proxys_clients(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client().speaking(protocol);
    admin.ok("ACL SETUSER app on >pw ~* &* +@all");
    let mut client = proxy.login("app", "pw").speaking(protocol);
    let id = client.call("CLIENT ID").integer();
    assert!(id > admin.call("CLIENT ID").integer());
    client.call("HELLO").field("id").is(&id.to_string());
    client.pipeline(&[
        ("CLIENT GETNAME", "nil"),
        (
            "CLIENT SETNAME 'two words'",
            "-ERR Client names cannot contain spaces",
        ),
        ("CLIENT SETNAME worker", "OK"),
        ("CLIENT GETNAME", "worker"),
        ("CLIENT SETINFO LIB-NAME mylib", "OK"),
        ("CLIENT SETINFO LIB-VER 1.2", "OK"),
        ("CLIENT NO-EVICT ON", "OK"),
        ("SELECT 4", "OK"),
        ("GET k", "nil"),
    ]);
    let fields = format!(
        "id={id} addr={} laddr={} name=worker db=4 user=app resp={protocol} \
         lib-name=mylib lib-ver=1.2 flags=e",
        client.local_address(),
        proxy.address()
    );
    let info = client.call("CLIENT INFO");
    assert_eq!(matches!(info, Reply::Verbatim(_)), protocol == 3);
    has_fields(&info.text(), &fields);
    has_fields(&admin.call(format!("CLIENT LIST ID {id}")).text(), &fields);
    assert_eq!(admin.call("CLIENT LIST").text().lines().count(), 2);

    admin.is("CLIENT LIST TYPE pubsub", "");
    client.call("SUBSCRIBE news");
    let subscribers = admin.call("CLIENT LIST TYPE pubsub").text();
    has_fields(&subscribers, &format!("id={id} sub=1"));
}

#[test]
fn a_filter_that_is_given_twice_means_what_it_does_in_valkey() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut direct = [(); 2].map(|()| server.client());
    let mut proxied = [(); 2].map(|()| proxy.client());
    for filter in [
        "ID {x} ID {y}",
        "NOT-ID {x} NOT-ID {y}",
        "NAME x NAME y",
        "NOT-NAME x NOT-NAME y",
        "NAME x NOT-NAME x",
        "TYPE pubsub TYPE normal",
        "FLAGS P FLAGS NN",
    ] {
        let [expected, actual] = [&mut direct, &mut proxied].map(|[x, y]| {
            x.ok("CLIENT SETNAME x");
            y.ok("CLIENT SETNAME y");
            let filter = filter
                .replace("{x}", &x.call("CLIENT ID").text())
                .replace("{y}", &y.call("CLIENT ID").text());
            let list = x.call(format!("CLIENT LIST {filter}")).text();
            [" name=x ", " name=y "].map(|name| list.contains(name))
        });
        assert_eq!(actual, expected, "{filter}");
    }
}

fn kill_takes_every_filter(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client().speaking(protocol);
    admin.ok("ACL SETUSER app on >pw ~* &* +@all");
    for (filter, reply) in [
        ("{address}", "OK"),
        ("ID {id}", "1"),
        ("ADDR {address}", "1"),
        ("LADDR {listener}", "1"),
        ("USER app", "1"),
        ("TYPE pubsub", "1"),
        ("NAME victim", "1"),
        ("USER app ID {id} SKIPME no", "1"),
    ] {
        let mut victim = proxy.login("app", "pw");
        victim.ok("CLIENT SETNAME victim");
        let filter = filter
            .replace("{id}", &victim.call("CLIENT ID").text())
            .replace("{address}", &victim.local_address())
            .replace("{listener}", proxy.address());
        victim.call("SUBSCRIBE news");
        admin.is("CLIENT KILL USER app MAXAGE 1000", "0");
        admin.is(format!("CLIENT KILL {filter}"), reply);
        victim.is_closed();
        admin.is("GET k", "nil");
    }
    admin.fails("CLIENT KILL 127.0.0.1:1", "No such client");
    admin.fails("CLIENT KILL USER nobody", "No such user");
    admin.is("CLIENT KILL TYPE normal", "0");
    admin.is("CLIENT KILL TYPE normal SKIPME no", "1");
    admin.is_closed();
}

fn replies_can_be_switched_off(protocol: u8) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~t:* +@all").speaking(protocol);
    client.send_all(["CLIENT REPLY OFF", "INCR t:n", "GET private", "PING"]);
    client.ok("CLIENT REPLY ON");
    client.send_all(["CLIENT REPLY SKIP", "INCR t:n"]);
    client.is("INCR t:n", "3");
    client.send("CLIENT REPLY OFF");
    assert_eq!(client.call("UNSUBSCRIBE").items()[0].text(), "unsubscribe");
    client.is("RESET", "RESET");
    client.send_all(["CLIENT REPLY SKIP", "RESET"]);
    client.is("PING", "PONG");
}

#[test]
fn no_touch_leaves_the_idle_time_alone_for_that_client_only() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut direct = server.client();
    direct.ok("SET source v");
    let dump = direct.call("DUMP source");
    direct.ok([
        &b"RESTORE"[..],
        b"k",
        b"0",
        dump.bytes(),
        b"IDLETIME",
        b"1000",
    ]);
    let mut client = proxy.client();
    client.pipeline(&[("CLIENT NO-TOUCH ON", "OK"), ("GET k", "v")]);
    assert!(direct.call("OBJECT IDLETIME k").integer() >= 1000);
    proxy.client().is("GET k", "v");
    assert!(direct.call("OBJECT IDLETIME k").integer() < 1000);
}

fn unpause_gets_past_paused_writes(protocol: u8) {
    let (server, proxy) = stack(Kind::Valkey91);
    let [mut admin, mut writer] = [(); 2].map(|()| proxy.client().speaking(protocol));
    admin.ok("CLIENT PAUSE 600000 WRITE");
    writer.send("SET k v");
    writer.is_silent();
    server.client().is("GET k", "nil");
    for _ in 0..4 {
        proxy.client().speaking(protocol).is("GET k", "nil");
    }
    admin.ok("CLIENT UNPAUSE");
    writer.read().is("OK");
}

fn script_kill_gets_past_a_busy_script(kind: Kind) {
    let server = Server::with(kind, "lua-time-limit 20");
    let proxy = Proxy::to(&server.address()).start();
    let (mut looping, mut admin) = (proxy.client(), proxy.client());
    admin.ok("SELECT 1");
    looping.send("EVAL 'while true do end' 0");
    eventually("the script is busy", || {
        server.call("PING").is_error_with("BUSY")
    });
    admin.ok("SCRIPT KILL");
    looping.read().fails("killed");
    looping.is("GET k", "nil");
}

#[test]
fn the_fields_about_the_insides_of_redis_are_zero() {
    let (_server, proxy) = stack(Kind::Valkey91);
    has_fields(
        &proxy.client().call("CLIENT LIST").text(),
        "fd=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0",
    );
}

#[test]
fn the_buffers_in_the_list_are_the_proxys() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut admin, mut client) = (proxy.client(), proxy.client());
    let list = format!("CLIENT LIST ID {}", client.call("CLIENT ID"));
    admin.call(format!("SETRANGE large {MEGABYTE} x")).integer();
    client.send_all(["GET large"; 14]);
    let unfinished = encode(["SET", "k", &"v".repeat(10_000)]);
    client.write(&unfinished[..9000]);
    eventually("input and output are shown", || {
        let line = admin.call(&list).text();
        [" qbuf=0 ", " omem=0 ", " tot-mem=0 "].map(|zero| line.contains(zero)) == [false; 3]
    });
}

#[test]
fn a_name_may_have_64_kib() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut client, longest) = (proxy.client(), "n".repeat(64 << 10));
    for setter in ["SETNAME", "SETINFO LIB-NAME", "SETINFO LIB-VER"] {
        client.ok(format!("CLIENT {setter} {longest}"));
        client.fails(format!("CLIENT {setter} {longest}n"), "64 KiB");
    }
}

#[test]
fn capa_redirect_has_no_effect() {
    let primary = Server::start(Kind::Valkey91);
    let replica = primary.replica();
    let proxy = Proxy::to(&replica.address()).start();
    for (mut client, error) in [(replica.client(), "REDIRECT"), (proxy.client(), "READONLY")] {
        // A watching client has a connection of its own.
        client.pipeline(&[("WATCH k", "OK"), ("CLIENT CAPA redirect", "OK")]);
        client.fails("SET k v", error);
    }
}

#[test]
fn no_touch_has_no_effect_over_an_old_server() {
    let (server, proxy) = stack(Kind::Redis70);
    let mut direct = server.client();
    direct.ok("SET k v");
    let dump = direct.call("DUMP k");
    let mut restore = "RESTORE k 0 dump REPLACE IDLETIME 1000".words();
    restore[3] = dump.bytes().into();
    direct.ok(restore);
    (proxy.client()).pipeline(&[("CLIENT NO-TOUCH ON", "OK"), ("GET k", "v")]);
    assert!(direct.call("OBJECT IDLETIME k").integer() < 1000);
}

#[test]
fn a_pause_from_elsewhere_holds_up_the_reads_behind_a_write() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--workers 1");
    let (mut writer, mut reader) = (proxy.client(), proxy.client());
    server.client().ok("CLIENT PAUSE 600000 WRITE");
    writer.send("SET k v");
    server.wait_for_blocked(1);
    reader.send("GET k");
    reader.is_silent();
    server.client().ok("CLIENT UNPAUSE");
    reader.read().is("v");
}
