//! The same conversation, in two worlds that differ only in what is hidden, goes the same way.

use bstr::ByteSlice;
use fastrand::Rng;

use crate::MARK;
use crate::author::{Author, Language};
use crate::conversation::Conversation;
use crate::support::*;
use crate::transcript::{Transcript, play};
use crate::users::{Sight, USERS, User};
use crate::world::World;

const CONVERSATIONS_PER_USER: u64 = 2;

on_every_upstream!(hidden_things_change_nothing);

fn hidden_things_change_nothing(kind: Kind) {
    let sink = Server::start(Kind::Valkey91);
    let mut trial = Trial {
        worlds: World::pair(kind),
        sink: sink.client(),
        replies: 0,
        errors: 0,
        deliveries: 0,
    };
    let (seed, size) = (setting("SEED", kind as u64), setting("SIZE", 1));
    let only_user = std::env::var("ONLY_USER").ok();
    let mut seeds = Rng::with_seed(seed);
    let language = Language::of(&sink, &mut seeds);
    let mut leaks = Vec::new();
    for (number, user) in USERS.iter().enumerate() {
        let mut author = Author::new(&language, &USERS, number, seeds.fork());
        if only_user.as_ref().is_some_and(|name| name != user.name) {
            continue;
        }
        let leak = (0..CONVERSATIONS_PER_USER * size).find_map(|_| {
            (author.conversation()).shortest_with(|talk| trial.confirmed_leak(talk, user))
        });
        if let Some(leak) = leak {
            eprintln!("SEED={seed} SIZE={size} ONLY_USER={}\n{leak}\n", user.name);
            leaks.push(user.name);
        }
    }
    assert!(leaks.is_empty(), "{kind:?} leaks to {leaks:?}");

    let (replies, errors, deliveries) = (trial.replies, trial.errors, trial.deliveries);
    println!("{kind:?}: {replies} replies, {errors} errors, {deliveries} deliveries");
    assert!(errors < replies * 2 / 3, "{errors} of {replies} are errors");
    assert!(deliveries > 0 || only_user.is_some(), "nothing was pushed");
}

struct Trial {
    worlds: [World; 2],
    /// Where `MIGRATE` leads.
    sink: Client,
    replies: usize,
    errors: usize,
    deliveries: usize,
}

enum Leak {
    /// One world alone shows it.
    Fault(String),
    Difference(String),
}

impl Trial {
    /// A push can race with a request that ends its subscription. So a difference must repeat, as
    /// one that hidden things cause does.
    fn confirmed_leak(&mut self, conversation: &Conversation, user: &User) -> Option<String> {
        let difference = match self.leak(conversation, user)? {
            Leak::Fault(fault) => return Some(fault),
            Leak::Difference(difference) => difference,
        };
        if (0..2).all(|_| self.leak(conversation, user).is_some()) {
            return Some(difference);
        }
        println!(
            "{}: this did not repeat:\n{conversation}{difference}",
            user.name
        );
        None
    }

    fn leak(&mut self, conversation: &Conversation, user: &User) -> Option<Leak> {
        let [busy, quiet] = self.worlds.each_mut().map(|world| {
            self.sink.ok("FLUSHALL");
            observe(conversation, user, world)
        });
        self.replies += busy.replies;
        self.errors += busy.errors;
        self.deliveries += busy.deliveries;
        if let Some(fault) = busy.fault.as_ref().or(quiet.fault.as_ref()) {
            return Some(Leak::Fault(format!("  {fault:.600}")));
        }
        let mut pairs = busy.all_lines().into_iter().zip(quiet.all_lines());
        let (busy, quiet) = pairs.find(|(busy, quiet)| busy != quiet)?;
        Some(Leak::Difference(format!(
            "  one world: {busy:.600}\n  the other: {quiet:.600}"
        )))
    }
}

fn observe(conversation: &Conversation, user: &User, world: &mut World) -> Transcript {
    world.prepare(user);
    let hidden = world.data(user, Sight::Hidden);
    let mut transcript = play(conversation, user, world);
    if world.data(user, Sight::Hidden) != hidden {
        transcript.fault = Some("hidden data has changed".into());
    }
    for ((db, key), (dump, _)) in world.data(user, Sight::Visible) {
        if dump.contains_str(MARK) {
            transcript.fault = Some(format!("a secret has reached {key} in database {db}"));
        }
    }
    transcript
}
