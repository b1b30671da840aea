//! Records what `learn` users and their scripts do, and suggests the rules that would allow that.
//!
//! `usage` keeps what was seen, with names as `shapes`. `draft` makes a `suggestion` of it.

mod draft;
mod evidence;
mod patterns;
mod scripts;
mod shapes;
mod siblings;
mod suggestion;
mod tokens;
mod usage;
mod vetting;
mod watch;

use std::collections::BTreeSet;
use std::time::{Instant, SystemTime};

use dashmap::DashMap;
use dashmap::mapref::one::RefMut;

pub use self::suggestion::Suggestion;
pub use self::usage::ScriptCall;
pub use self::watch::{Phase, Watch};

use self::usage::Usage;
use super::decision::{Ticket, user_number};
use super::{Policy, Principal};
use crate::catalog::{Catalog, Command, CommandId, Flags};
use crate::resp::Request;

/// What each `learn` user has used.
#[derive(Default)]
pub struct Learner {
    /// By the number in their tickets.
    users: DashMap<u64, Usage>,
    pub watch: Watch,
}

impl Learner {
    /// `request` has the upstream's names. `command` is `None` if no table knows it.
    pub fn record(
        &self,
        user: &Principal,
        (command, request, db): (Option<&Command>, Request<'_>, u32),
        catalog: &Catalog,
        time: SystemTime,
    ) {
        let mut usage = self.usage_of(user, time);
        match command {
            Some(command) if command.flags.contains(Flags::NO_AUTH) => {}
            Some(command) => usage.add_request((command, request, db), &self.watch, catalog, time),
            None => usage.add_unknown(request.arg(0), time),
        }
    }

    pub fn record_login(&self, user: &Principal, time: SystemTime) {
        self.usage_of(user, time).has_seen_a_login = true;
    }

    /// Takes the calls of one run of a script, and whether they are all. A ticket that no permit
    /// has borne belongs to nobody.
    pub fn record_run(
        &self,
        ticket: Ticket,
        run: (&[ScriptCall], bool),
        catalog: &Catalog,
        time: SystemTime,
    ) {
        if let Some(mut usage) = self.users.get_mut(&ticket.user) {
            usage.add_run(ticket.script, run, catalog, time);
        }
    }

    /// Takes the commands of a transaction that held the script.
    pub fn record_company(&self, ticket: &Ticket, commands: &BTreeSet<CommandId>) {
        if let Some(mut usage) = self.users.get_mut(&ticket.user)
            && let Some(script) = usage.scripts.get_mut(ticket.script)
        {
            script.company.extend(commands);
        }
    }

    fn usage_of(&self, user: &Principal, time: SystemTime) -> RefMut<'_, u64, Usage> {
        let entry = self.users.entry(user_number(user.name()));
        let mut usage = entry.or_insert_with(|| Usage::new(time));
        usage.namespace = user.namespace().cloned();
        usage
    }

    /// Whether a script should wait until the upstream is watched.
    pub fn holds_back(&self, ticket: &Ticket, now: Instant) -> bool {
        match self.watch.ask(now) {
            Phase::Off => true,
            Phase::On => false,
            Phase::Paused => (self.users.get(&ticket.user))
                .is_none_or(|usage| usage.scripts.is_unfamiliar(ticket.script)),
        }
    }

    /// `None` if nothing is recorded. It can take milliseconds, so it is no work for a worker.
    pub fn suggest(&self, user: &[u8], policy: &Policy) -> Option<Suggestion> {
        let usage = self.users.get(&user_number(user))?.clone();
        let blindness = self.watch.fault();
        (usage.requests > 0).then(|| draft::suggestion(&usage, user, policy, blindness.as_deref()))
    }

    pub fn forget(&self, user: &[u8]) {
        self.users.remove(&user_number(user));
    }
}

#[cfg(test)]
mod tests;
