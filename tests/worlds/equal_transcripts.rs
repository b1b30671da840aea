//! The same conversation, in two worlds that differ only in what is hidden, goes the same way.

use std::time::Instant;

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
        let mut author = Author::new(&language, number, seeds.fork());
        if only_user.as_ref().is_some_and(|name| name != user.name) {
            continue;
        }
        let leak = (0..CONVERSATIONS_PER_USER * size)
            .find_map(|_| trial.smallest_leak(author.conversation(), user));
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
    fn smallest_leak(&mut self, mut conversation: Conversation, user: &User) -> Option<String> {
        let mut leak = self.confirmed_leak(&conversation, user)?;
        let deadline = Instant::now() + PATIENCE / 3;
        let mut keep_if_leaking = |shorter: Conversation, current: &mut Conversation| {
            if Instant::now() < deadline
                && let Some(found) = self.confirmed_leak(&shorter, user)
            {
                (leak, *current) = (found, shorter);
            }
        };
        for turn in (0..conversation.0.len()).rev() {
            let mut shorter = conversation.clone();
            shorter.0.remove(turn);
            keep_if_leaking(shorter, &mut conversation);
        }
        for turn in 0..conversation.0.len() {
            for step in (0..conversation.0[turn].steps.len()).rev() {
                let mut shorter = conversation.clone();
                shorter.0[turn].steps.remove(step);
                keep_if_leaking(shorter, &mut conversation);
            }
        }
        Some(format!("{conversation}{leak}"))
    }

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
        if let Some(fault) = busy.fault.or(quiet.fault) {
            return Some(Leak::Fault(format!("  {fault:.600}")));
        }
        let mut pairs = busy.lines.iter().zip(&quiet.lines);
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
