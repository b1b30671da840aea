//! Three proxies through concurrent edits, freezes, cuts and a store that forgets. `SEED` picks the
//! faults and the edits, and `SIZE` says how many faults there are.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::support::*;
use crate::{Fleet, audited_errors, cut, standing};

const SHARED_USERS: usize = 3;

/// A change that a proxy has acknowledged.
#[derive(Debug)]
enum Promise {
    Exists(String),
    IsGone(String),
    /// A user, and a rule that was added to it.
    Holds(String, String),
    /// A user, and a pattern that was taken from it.
    Lacks(String, String),
}

/// Each writer makes and deletes users of its own, through any proxy, and all change the shared ones.
fn write(writer: usize, fleet: &Fleet, mut random: Rng, is_over: &AtomicBool) -> Vec<Promise> {
    let mut admins: Vec<_> = fleet.proxies.iter().map(Proxy::client).collect();
    let (mut promises, mut own) = (Vec::new(), Vec::<String>::new());
    for n in (0..).take_while(|_| !is_over.load(Relaxed)) {
        let admin = &mut admins[if random.u8(..8) == 0 {
            random.usize(..3)
        } else {
            writer
        }];
        let mut is_acknowledged = |edit: String| !admin.call(format!("ACL {edit}")).is_error();
        let name = format!("w{writer}n{n}x");
        match random.u8(..8) {
            0 | 1 if !own.is_empty() => {
                let user = own.swap_remove(random.usize(..own.len()));
                let deleted = is_acknowledged(format!("DELUSER {user}"));
                promises.extend(deleted.then_some(Promise::IsGone(user)));
            }
            2 if !own.is_empty() => {
                let user = own.swap_remove(random.usize(..own.len()));
                let revoked = is_acknowledged(format!("SETUSER {user} resetkeys"));
                promises.extend(revoked.then(|| Promise::Lacks(user.clone(), format!("~{user}"))));
            }
            3 => {
                let user = format!("shared{}", random.usize(..SHARED_USERS));
                let granted = is_acknowledged(format!("SETUSER {user} ~{name}"));
                promises.extend(granted.then(|| Promise::Holds(user, format!("~{name}"))));
            }
            _ => own.extend(is_acknowledged(format!("SETUSER {name} on ~{name}")).then_some(name)),
        }
        sleep(Duration::from_millis(random.u64(..40)));
    }
    promises.extend(own.into_iter().map(Promise::Exists));
    promises
}

fn disturb(fleet: &Fleet, store: &mut Server, endpoints: &[Endpoint], random: &mut Rng) {
    let (nowhere, address) = (Port::reserve(), store.address());
    let mut wait = |most| sleep(Duration::from_millis(random.u64(50..most)));
    let mut pick = Rng::with_seed(setting("SEED", 1));
    for _ in 0..setting("SIZE", 5) {
        // Those that are away cannot put back what the store loses, so the others fork it.
        if pick.u8(..4) > 0 {
            store.call("SAVE").is("OK");
        }
        let mut order = [0, 1, 2];
        pick.shuffle(&mut order);
        let leave = |proxy: usize, freezes: bool| match freezes {
            true => fleet.proxies[proxy].signal(Signal::STOP),
            false => cut(&endpoints[proxy], &nowhere),
        };
        let come_back = |proxy: usize| {
            fleet.proxies[proxy].signal(Signal::CONT);
            endpoints[proxy].lead_to(&[&address]);
        };
        for proxy in order.into_iter().take(pick.usize(1..=3)) {
            leave(proxy, pick.u8(..3) > 0);
            wait(300);
        }
        match pick.u8(..6) {
            0 => store.call("FLUSHALL").is("OK"),
            1 => {
                store.freeze();
                wait(2500);
                store.thaw();
            }
            _ => store.restart(),
        }
        for proxy in order {
            come_back(proxy);
            wait(400);
        }
    }
}

#[test]
fn proxies_converge_and_lose_no_acknowledged_change_unreported() {
    let mut random = Rng::with_seed(setting("SEED", 1));
    let mut store = Server::start(Kind::Valkey91);
    let endpoints = [(); 3].map(|()| Endpoint::to(&store.address()));
    let mut fleet = Fleet::behind(&endpoints, &store, OPEN);
    let is_over = AtomicBool::new(false);
    let promises: Vec<_> = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| {
            let (fleet, random, is_over) = (&fleet, random.fork(), &is_over);
            scope.spawn(move || write(writer, fleet, random, is_over))
        });
        let stop = StopOnDrop(&is_over);
        disturb(&fleet, &mut store, &endpoints, &mut random);
        drop(stop);
        writers
            .into_iter()
            .flat_map(|one| one.join().unwrap())
            .collect()
    });

    fleet.wait_until_agreed();
    fleet.proxies.push(fleet.member().start());
    fleet.wait_until_agreed();
    let list = |proxy: &Proxy| proxy.client().call("ACL LIST").texts();
    let policy = list(&fleet.proxies[0]);
    assert!(fleet.proxies.iter().all(|proxy| list(proxy) == policy));

    let line_of = |user: &str| {
        policy
            .iter()
            .find(|line| line.starts_with(&format!("user {user} ")))
    };
    let log: String = fleet.proxies.iter().map(|proxy| proxy.stderr()).collect();
    let mut lost = 0;
    for promise in &promises {
        let (is_kept, word) = match promise {
            Promise::Exists(user) => (line_of(user).is_some(), Some(format!("~{user}"))),
            Promise::Holds(user, rule) => (
                line_of(user).is_some_and(|line| line.contains(rule)),
                Some(rule.clone()),
            ),
            // A revocation holds, reported or not.
            Promise::IsGone(user) => (line_of(user).is_none(), None),
            Promise::Lacks(user, rule) => {
                (line_of(user).is_none_or(|line| !line.contains(rule)), None)
            }
        };
        if !is_kept {
            let report = word.map(|word| format!("{word}) is lost"));
            let report = report.filter(|report| log.contains(report));
            let report = report.unwrap_or_else(|| panic!("{promise:?} was broken in silence"));
            eventually("the audit log has it", || {
                (fleet.proxies.iter().flat_map(audited_errors)).any(|error| error.contains(&report))
            });
            lost += 1;
        }
    }
    assert!(!promises.is_empty());
    println!(
        "revision {}: {} promises, {} restores, {} merges, {lost} reported losses",
        standing(&fleet.proxies[0])[1],
        promises.len(),
        log.matches("; restored revision").count(),
        log.matches("merged the two").count(),
    );
}
