//! Whatever bytes come back for a script, no other client notices, and the proxy stays right
//! about the attacker's own connection.

use fastrand::Rng;

use crate::attacker::{Attacker, Plan};
use crate::bystander::{Bystander, Habit, PARROT};
use crate::connection::{End, upstream_timeout};
use crate::forgery::LOAN;
use crate::relay::Relay;
use crate::support::*;
use crate::{MARK, sha1_of};

const ATTACKS: u64 = 80;

/// `s:secret` is open to `split` in database 0, and hidden in database 1.
const USERS: [(&str, &str); 3] = [
    ("tenant", "~t:* &t:* +@all -@admin"),
    (
        "split",
        "~t:* ~s:* &t:* +@all -@admin db=0 (~t:* db=1 +@all -@admin)",
    ),
    ("other", "~* &* +@all"),
];

on_every_upstream!(forged_replies_mislead_nobody);

fn forged_replies_mislead_nobody(kind: Kind) {
    let (seed, size) = (setting("SEED", kind as u64), setting("SIZE", 1));
    let mut random = Rng::with_seed(seed);
    let mut stage = Stage::new(kind, random.fork());
    let mut bystanders = stage.bystanders();
    let (attacks, mut survivors) = (ATTACKS * size, 0);
    for number in 0..attacks {
        let plan = Plan::new(&mut random, kind, &stage.relay.address);
        let context = format!("SEED={seed}, attack {number}: {plan:#?}");
        let mut attacker = Attacker::new(&stage.proxy, &mut stage.admin, &plan);

        random.shuffle(&mut bystanders);
        let present = &mut bystanders[..5];
        present.iter_mut().for_each(|other| other.ask(&mut random));
        attacker.attack();
        present.iter_mut().for_each(|other| other.ask(&mut random));
        stage.stir();
        present.iter_mut().for_each(|other| other.check(&context));

        let outcome = attacker.check(&mut stage.direct);
        survivors += u64::from(outcome.is_ok());
        for end in [
            outcome,
            attacker.check_revocation(&mut stage.admin, &mut stage.direct),
        ] {
            if let Err(End::Fault(fault)) = end {
                panic!("{fault}\n{context}");
            }
        }
    }
    let forgeries = stage.relay.forgeries() as u64;
    println!("{kind:?}: {attacks} attacks, {forgeries} forgeries, {survivors} stayed connected");
    assert!(forgeries > attacks / 2, "only {forgeries} forgeries");
    assert!(survivors > attacks / 4, "only {survivors} stayed connected");
}

struct Stage {
    admin: Client,
    direct: Client,
    proxy: Proxy,
    relay: Relay,
    server: Server,
}

impl Stage {
    fn new(kind: Kind, random: Rng) -> Stage {
        let server = Server::start(kind);
        let mut direct = server.client();
        for (db, secret) in [(1, MARK), (0, "open")] {
            direct.ok(format!("SELECT {db}"));
            direct.ok(format!(
                "MSET t:database {db} t:changing 1 s:secret {secret} {MARK} 1"
            ));
        }
        let relay = Relay::to(server.address(), random);
        let proxy = Proxy::to(&relay.address)
            .flag("upstream-timeout", format!("{:?}", upstream_timeout()))
            .start();
        // Older servers cannot confine these users' scripts.
        let vetting = (kind < Kind::Redis70).then(|| format!("script={}", sha1_of(PARROT)));
        for (user, rules) in USERS {
            proxy.user(
                user,
                &format!("{rules} {}", vetting.as_deref().unwrap_or("")),
            );
        }
        Stage {
            admin: proxy.client(),
            direct,
            proxy,
            relay,
            server,
        }
    }

    fn bystanders(&self) -> Vec<Bystander> {
        let mut kinds = vec![(2, Habit::None), (2, Habit::Watching)];
        if self.server.kind > Kind::Redis50 {
            kinds.extend([Habit::None, Habit::Tracking, Habit::Subscribed].map(|habit| (3, habit)));
        }
        let of_user = |(user, _)| {
            let new = move |&(protocol, habit)| Bystander::new(&self.proxy, user, protocol, habit);
            kinds.iter().map(new)
        };
        USERS.into_iter().flat_map(of_user).collect()
    }

    /// Makes real pushes, among them some that the attacker must not get.
    fn stir(&mut self) {
        self.direct.ok(["MSET", MARK, "1", "t:changing", "1"]);
        self.direct.call(["PUBLISH", LOAN, "news"]).integer();
    }
}
