//! docs/least-privilege.md, followed with each framework: learn three runs, enforce, and run with
//! new ids, queue numbers and a new host name.

use bstr::ByteSlice;
use respgate::internals::resp::split_words;

use crate::assert_has_no_errors;
use crate::framework::*;
use crate::support::*;
use crate::twins::{Settings, run_alone};

/// Each run's number, and its host. The first three are learned from.
type Runs = [(&'static str, &'static str); 4];

const PODS: Runs = [
    ("11", "web-7d9f8b6c5-x2x4q"),
    ("12", "web-7d9f8b6c5-k9wzt"),
    ("13", "web-66b8fxc4d7-mqpvh"),
    ("47", "web-5c7dz9f4b8-t7n2j"),
];
const MACHINES: Runs = [
    ("11", "ash"),
    ("12", "elm.example.org"),
    ("13", "oak"),
    ("47", "yew-2"),
];

struct Site {
    server: Server,
    proxy: Proxy,
    /// The reply to `ACL SUGGEST … VERBOSE`.
    suggestion: Reply,
    /// What the server ran under the suggestion, as `MONITOR` shows it.
    last_run: Vec<String>,
}

fn learn_and_enforce(framework: &Framework, kind: Kind, runs: Runs, settings: Settings) -> Site {
    let (server, proxy) = stack(kind);
    let mut admin = proxy.client();
    proxy.user("shop", "~* &* +@all learn");
    let run = |(number, host): (&str, &str)| {
        server.client().ok("FLUSHALL");
        let settings = [settings, &[("RUN_NUMBER", number), ("HOST_NAME", host)]].concat();
        let output = run_alone(framework, &proxy.url("shop"), &settings);
        let denials = proxy.client().call("ACL LOG");
        assert_has_no_errors(&output.unwrap_or_else(|failure| panic!("{failure}\n{denials}")));
        denials.is("[]");
    };
    runs[..3].iter().copied().for_each(run);

    let suggestion = admin.call("ACL SUGGEST shop VERBOSE");
    let rules = suggestion.field("rules").text();
    println!("{rules}\n{:#?}", suggestion.field("warnings").texts());
    for wide in ["script=", " ~* ", " %R~* ", " %W~* ", " &* ", "+@"] {
        assert!(!rules.contains(wide), "{wide}");
    }
    admin.ok(format!("ACL SETUSER shop {rules} nolearn"));
    server.client().ok("SCRIPT FLUSH");
    let last_run = server.watch(|| run(runs[3]));
    let site = Site {
        server,
        proxy,
        suggestion,
        last_run,
    };
    site.assert_is_kept_from_neighbours();
    site
}

impl Site {
    /// A neighbour uses names of its own, or the same ones under its prefix.
    fn assert_is_kept_from_neighbours(&self) {
        let rules = self.suggestion.field("details").items().iter();
        let samples = rules
            .map(|rule| rule.field("sample"))
            .filter(|name| !name.is_nil());
        let mut names = Vec::from_iter(samples.map(|name| format!("blog:{name}")));
        // On a host of any name, a process's id and nonce are all that tells its keys.
        if self.suggestion.field("rules").text().contains("~*:[0-9]*:") {
            let starts = MACHINES.map(|(_, host)| format!("blog:{host}:"));
            names.retain(|name| !starts.iter().any(|start| name.starts_with(start)));
        }
        names.extend(
            ["blog:1", "blog:user:7", "blog-cache-7", "session:9f3c27d1"].map(String::from),
        );
        // With these commands, only its patterns stand in the way.
        let commands = "+get +set +publish +subscribe +psubscribe +eval";
        self.proxy
            .client()
            .ok(format!("ACL SETUSER shop {commands}"));
        let mut shop = self.proxy.login("shop", PASSWORD);
        // Before 7.0, a user with `%R~` or `%W~` has no mirror, and so can run no script at all.
        if self.server.kind >= Kind::Redis70 {
            shop.is(["EVAL", "return 1", "0"], "1");
        }
        for name in &names {
            for call in [
                &["GET", name][..],
                &["SET", name, "v"],
                &["PUBLISH", name, "v"],
            ] {
                shop.fails(call, "NOPERM");
                let script = [&["EVAL", "return redis.call(unpack(ARGV))", "0"], call].concat();
                assert!(shop.call(script).is_error(), "{call:?}");
            }
            shop.fails(["SUBSCRIBE", name], "NOPERM");
        }
        shop.fails("PSUBSCRIBE *", "NOPERM");
        self.server.client().is("KEYS blog*", "[]");
    }

    #[track_caller]
    fn assert_has_rules(&self, wanted: &str) {
        let rules = self.suggestion.field("rules").text();
        for rule in wanted.split(' ') {
            assert!(
                rules.split(' ').any(|one| one == rule),
                "no {rule} in {rules}"
            );
        }
    }

    #[track_caller]
    fn assert_warns(&self, text: &str) {
        let warnings = self.suggestion.field("warnings").text();
        assert!(warnings.contains(text), "no {text} in {warnings}");
    }
}

/// Its scripts make keys of their arguments, so those are turned on a neighbour.
fn bullmq_on(kind: Kind) {
    let site = learn_and_enforce(&BULLMQ, kind, PODS, &[]);
    site.assert_has_rules("~bull:orders-*:* ~bull:parts-*:*");
    site.server.client().ok("FLUSHALL");
    let mut shop = site.proxy.login("shop", PASSWORD);
    let requests = (site.last_run.iter())
        .filter_map(|line| split_words(&line.as_bytes()[line.find("] \"")? + 2..]))
        .filter(|words| words[0].to_ascii_lowercase().starts_with(b"eval"));
    let mut refusals = 0;
    let lines = site.server.watch(|| {
        for mut words in requests {
            let keys: usize = words[2].to_str().unwrap().parse().unwrap();
            for argument in &mut words[3 + keys..] {
                *argument = argument.replace("bull:", "blog:");
            }
            let reply = shop.call(words).to_string();
            refusals += usize::from(reply.starts_with('-') && reply.contains("access"));
        }
    });
    assert!(refusals > 0);
    let touches = |line: &&String| {
        line.contains(" lua] ")
            && line
                .split('"')
                .nth(3)
                .is_some_and(|key| key.starts_with("blog:"))
    };
    assert_eq!(lines.iter().find(touches), None);
}

fn celery_on(kind: Kind) {
    let site = learn_and_enforce(&CELERY, kind, PODS, &[]);
    site.assert_has_rules("~celery-task-meta-* &celery-task-meta-* &/0.celery.pidbox");
}

fn django_on(kind: Kind) {
    let site = learn_and_enforce(&DJANGO, kind, PODS, &[("AVOIDS_FLUSH", "1")]);
    site.assert_has_rules("~:1:page:*");
    site.proxy
        .login("shop", PASSWORD)
        .fails("FLUSHDB", "NOPERM");
}

fn rq_on(kind: Kind) {
    let site = learn_and_enforce(&RQ, kind, PODS, &[]);
    site.assert_has_rules("~rq:job:*");
}

fn sidekiq_on(kind: Kind) {
    let site = learn_and_enforce(&SIDEKIQ, kind, PODS, &[]);
    site.assert_has_rules("~queue:mail-* ~web-*:*:*");
    site.assert_warns("host name");
}

fn socket_io_on(kind: Kind) {
    let site = learn_and_enforce(&SOCKET_IO, kind, PODS, &[]);
    site.assert_has_rules("&socket.io#/#* &socket.io-request#/#");
}

macro_rules! for_each_framework {
    ($($(#[$slow:meta])? $name:ident = $test:ident),+ $(,)?) => {$(
        mod $name {
            use super::*;

            #[test]
            $(#[$slow])?
            fn its_suggestion_works_and_confines() {
                $test(Kind::Valkey91);
            }

            #[test]
            #[ignore = "slow: starts the framework twelve more times"]
            fn its_suggestion_works_and_confines_on_other_upstreams() {
                [Kind::Redis62, Kind::Redis70, Kind::Redis82].into_iter().for_each($test);
            }
        }
    )+};
}

for_each_framework!(
    bullmq = bullmq_on,
    #[ignore = "slow: starts and stops four workers"]
    celery = celery_on,
    django = django_on,
    rq = rq_on,
    #[ignore = "slow: starts and stops four workers"]
    sidekiq = sidekiq_on,
    socket_io = socket_io_on,
);

#[test]
#[ignore = "slow: starts and stops four workers"]
fn sidekiq_works_on_a_host_whose_name_is_like_no_other() {
    let site = learn_and_enforce(&SIDEKIQ, Kind::Valkey91, MACHINES, &[]);
    site.assert_warns("no literal stem");
}

/// No pattern can confine `FLUSHDB`.
#[test]
fn django_is_sent_to_a_namespace_if_it_clears_its_cache() {
    let site = learn_and_enforce(&DJANGO, Kind::Valkey91, PODS, &[]);
    site.assert_warns("FLUSHDB can change or delete every key, a neighbour's too");
    site.assert_warns("namespace=");
    let mut admin = site.proxy.client();
    admin.ok("ACL SETUSER shop namespace=shop");
    admin.ok("SET blog:1 untouched");
    run_alone(&DJANGO, &site.proxy.url("shop"), &[]).unwrap();
    admin.is("GET blog:1", "untouched");
}
