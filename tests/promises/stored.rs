//! What users stored with a release opens whole, and means the same.

use std::fs;

use crate::facts::{Facts, content, grid};
use crate::release::Release;
use crate::releases;
use crate::site::Site;
use crate::support::*;

pub const SAVED: &str = "recorded/saved.acl";
const STORED: &str = "recorded/store.value";
const KEY: &str = "respgate:policy";

/// Has the program edit the policy, and keeps what it writes to a file and to a store.
pub fn record(release: &Release) {
    let saved = edited(release, |proxy| proxy).proxy;
    fs::copy(saved.policy_path(), release.path(SAVED)).unwrap();
    let store = Server::start(Kind::Valkey91);
    edited(release, |proxy| proxy.flag("policy-store", store.address()));
    fs::write(release.path(STORED), store.call(["GET", KEY]).bytes()).unwrap();
}

fn edited(release: &Release, configure: impl FnOnce(ProxyBuilder) -> ProxyBuilder) -> Site {
    let seed = release.read("questions/policy.acl");
    let site = Site::start(Kind::Valkey91, |proxy| configure(proxy.policy(seed)));
    let mut admin = site.proxy.client();
    for edit in release.questions("edits.txt") {
        assert!(!admin.call(&edit).is_error(), "{edit}");
    }
    admin.ok("ACL SAVE");
    site
}

fn listing(proxy: &Proxy) -> Facts {
    let (mut facts, mut admin) = (Facts::default(), proxy.client().speaking(3));
    for request in ["ACL LIST", "ACL RULES"] {
        let lines = admin.call(request);
        facts.add(format!("{request} lines"), lines.items().len());
        for (index, line) in lines.items().iter().enumerate() {
            facts.add(format!("{request} {index:03}"), content(line));
        }
    }
    for (names, describe) in [("ACL USERS", "GETUSER"), ("ACL ROLES", "GETROLE")] {
        for name in admin.call(names).items() {
            let reply = admin.call([b"ACL", describe.as_bytes(), name.bytes()]);
            for field in reply.items().chunks(2) {
                let question = format!("ACL {describe} {} {}", content(name), field[0]);
                facts.add(question, format!("'{}'", content(&field[1])));
            }
        }
    }
    facts
}

/// Every user's verdict on each request in a file of questions.
fn decisions(release: &Release, proxy: &Proxy, file: &str) -> String {
    let mut admin = proxy.client();
    let users = admin.call("ACL USERS").texts();
    let rows = release.questions(file).into_iter().map(|request| {
        admin.send_all((users.iter()).map(|user| format!("ACL DRYRUN {user} {request}")));
        (request, users.iter().map(|_| admin.read()).collect())
    });
    grid(&users, rows)
}

#[track_caller]
fn assert_same_meaning(release: &Release, mut site: Site) {
    release.is_kept("listing.txt", listing(&site.proxy));
    let verdicts = decisions(release, &site.proxy, "requests.txt");
    release.is_kept("strict.grid", verdicts);

    let mut facts = Facts::default();
    for line in release.questions("conversations.txt") {
        let shown =
            |(_, reply): &(_, Option<Reply>)| reply.as_ref().map_or("closed".into(), content);
        let replies: Vec<_> = site.converse(&line).iter().map(shown).collect();
        facts.add(line, replies.join(" | "));
    }
    release.is_kept("conversations.txt", facts);
}

#[test]
fn a_saved_policy_means_the_same_and_is_saved_unchanged() {
    for release in releases() {
        let saved = release.read(SAVED);
        let site = Site::start(Kind::Valkey91, |proxy| proxy.policy(&saved));
        site.proxy.client().ok("ACL SAVE");
        assert_eq!(fs::read_to_string(site.proxy.policy_path()).unwrap(), saved);
        assert_same_meaning(release, site);
    }
}

#[test]
fn the_same_edits_give_the_same_meaning() {
    for release in releases() {
        let site = edited(release, |proxy| proxy);
        site.proxy.client().ok("ACL LOAD");
        assert_same_meaning(release, site);
    }
}

#[test]
fn a_stored_policy_means_the_same_before_and_after_a_change() {
    for release in releases() {
        let (store, stored) = (Server::start(Kind::Valkey91), release.read(STORED));
        store.call(["SET", KEY, &stored]).is("OK");
        let start = || {
            Site::start(Kind::Valkey91, |proxy| {
                proxy.flag("policy-store", store.address())
            })
        };
        assert_same_meaning(release, start());
        store.call(["GET", KEY]).is(&stored);

        let change = [("ACL SETUSER new", "OK"), ("ACL DELUSER new", "1")];
        start().proxy.client().pipeline(&change);
        assert_ne!(store.call(["GET", KEY]).text(), stored);
        assert_same_meaning(release, start());
    }
}

fn assert_same_decisions(name: &str, kind: Kind, isolation: &str, requests: &str) {
    for release in releases() {
        let site = Site::start(kind, |proxy| {
            (proxy.policy(release.read(SAVED))).flag("isolation", isolation)
        });
        release.is_kept(name, decisions(release, &site.proxy, requests));
    }
}

#[test]
fn every_command_is_decided_the_same() {
    let requests = "requests-of-every-command.txt";
    assert_same_decisions("commands.grid", Kind::Valkey91, "strict", requests);
}

#[test]
fn decisions_are_the_same_with_the_isolation_of_redis() {
    assert_same_decisions("lenient.grid", Kind::Valkey91, "redis", "requests.txt");
}

#[test]
fn decisions_are_the_same_over_redis_8() {
    let requests = "requests-redis-8.txt";
    assert_same_decisions("redis-8.grid", Kind::Redis82, "strict", requests);
}

#[test]
fn files_in_other_encodings_and_for_other_servers_read_the_same() {
    let upstream = Server::start(Kind::Valkey91);
    for release in releases() {
        for file in release.path("questions/files").read_dir().unwrap() {
            let path = file.unwrap().path();
            let proxy = Proxy::to(&upstream.address()).policy(fs::read(&path).unwrap());
            let name = format!("listing-{}.txt", path.file_stem().unwrap().display());
            release.is_kept(&name, listing(&proxy.start()));
        }
    }
}
