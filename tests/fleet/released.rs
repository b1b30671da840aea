//! Upgrades and the way back, with the released program, which `scripts/build-released` builds.

use std::process::Command;
use std::sync::LazyLock;

use crate::support::*;
use crate::{SEED, member, metric, stored, users_of};

static RELEASED: LazyLock<String> = LazyLock::new(|| {
    let built = Command::new(repository("scripts/build-released"))
        .output()
        .unwrap();
    assert!(
        built.status.success(),
        "{}",
        String::from_utf8_lossy(&built.stderr)
    );
    String::from_utf8(built.stdout).unwrap().trim().into()
});

struct Site {
    store: Server,
    upstream: Server,
}

impl Site {
    fn start() -> Site {
        let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
        Site { store, upstream }
    }

    fn current(&self) -> ProxyBuilder {
        member(&self.upstream, &self.store.address()).policy(SEED)
    }

    fn released(&self) -> ProxyBuilder {
        self.current().program(&RELEASED)
    }

    fn in_format_1(&self) -> Proxy {
        self.current().flag("policy-store-format", "1").start()
    }
}

/// Through each proxy in turn, makes a user and deletes it, and sees both everywhere.
#[track_caller]
fn assert_all_in_step(proxies: &[&Proxy]) {
    let everywhere = |exists: bool| {
        for proxy in proxies {
            eventually("the change has arrived", || {
                users_of(proxy).contains(&"probe".into()) == exists
                    && metric(proxy, "store_up") == 1.0
            });
        }
    };
    for proxy in proxies {
        proxy.client().ok("ACL SETUSER probe");
        everywhere(true);
        proxy.client().is("ACL DELUSER probe", "1");
        everywhere(false);
    }
}

#[test]
#[ignore = "builds the release"]
fn the_documented_upgrade_and_way_back_keep_every_proxy_in_step() {
    let site = Site::start();
    let old = site.released().start();
    old.client().ok("ACL SETUSER bob on >pw");
    let first = site.in_format_1();
    assert_all_in_step(&[&old, &first]);
    drop(old);
    let second = site.current().start();
    assert_all_in_step(&[&first, &second]);
    drop(first);
    second.client().is("ACL DELUSER ann", "1");
    assert!(stored(&site.store).starts_with("respgate-policy 2 "));
    let listed = second.client().call("ACL LIST").texts();

    let first = site.in_format_1();
    drop(second);
    let old = site.released().start();
    assert_all_in_step(&[&old, &first]);
    assert_eq!(metric(&first, "store_faults_total"), 0.0);
    drop(first);
    assert_eq!(old.client().call("ACL LIST").texts(), listed);
    old.login("bob", "pw");
    assert_all_in_step(&[&old, &site.released().start()]);
}

#[test]
#[ignore = "builds the release"]
fn without_the_flag_a_released_proxy_says_that_it_is_out_of_step() {
    let mut site = Site::start();
    let old = site.released().start();
    let new = site.current().start();
    old.client().ok("ACL SETUSER bob");
    eventually("the new one follows", || users_of(&new).len() == 3);
    site.store.call("SAVE").is("OK");
    assert_eq!(metric(&old, "store_up"), 1.0);

    new.client().is("ACL DELUSER ann", "1");
    let assert_out_of_step = |store: &Server| {
        eventually("the store is in format 2", || {
            stored(store).starts_with("respgate-policy 2 ")
        });
        old.client().fails("ACL SETUSER eve", "is in format 2");
        old.client().fails("ACL LOAD", "is in format 2");
        eventually("it says so", || metric(&old, "store_up") == 0.0);
        assert_eq!(users_of(&new), ["bob", "default"]);
    };
    assert_out_of_step(&site.store);
    assert!(site.released().refusal().contains("is in format 2"));
    site.store.restart();
    assert_out_of_step(&site.store);

    // The released proxy is alone with a store that is old, and then empty.
    new.signal(Signal::STOP);
    let lose_all = |store: &mut Server| store.call("FLUSHALL").is("OK");
    for lose in [Server::restart, lose_all] {
        lose(&mut site.store);
        old.client().fails("ACL SETUSER eve", "cannot be used");
        assert!(stored(&site.store).starts_with("respgate-policy 1 3 "));
        std::thread::sleep(std::time::Duration::from_millis(500));
        assert_eq!(metric(&old, "store_up"), 0.0);
    }
    // It can still publish a file there, in which the deleted user stands.
    old.write_policy(format!("{SEED}user bob on\n"));
    old.client().ok("ACL LOAD");
    new.signal(Signal::CONT);
    assert_out_of_step(&site.store);
    assert_eq!(
        new.client().call("ACL GETUSER bob").field("flags").texts(),
        ["on"]
    );

    let back = site.in_format_1();
    assert_all_in_step(&[&old, &back]);
    assert_eq!(users_of(&old), ["bob", "default"]);
}
