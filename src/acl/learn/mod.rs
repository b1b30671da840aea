//! Records what `learn` users do, and suggests the rules that would allow just that.

mod shapes;

use std::collections::BTreeSet;

use bstr::ByteSlice;
use dashmap::DashMap;

use self::shapes::Shapes;
use super::decision::{Script, unnamed_reach};
use super::rules::{Need, Selector, is_forbidden};
use super::{Name, Principal};
use crate::catalog::{ChannelKind, ChannelUse, Command, Flags, Reach, Scope, Touch};
use crate::catalog::{TrackingVerb, Traits, Verb};
use crate::resp::Request;

/// The most scripts, subscription patterns or databases that are kept for one user.
const MOST_ITEMS: usize = 256;
const LONGEST_ITEM: usize = 256;

/// What each `learn` user has used.
#[derive(Default)]
pub struct Learner {
    users: DashMap<Name, Usage>,
}

#[derive(Default)]
struct Usage {
    commands: BTreeSet<Box<str>>,
    keys: Shapes,
    every_key: Need,
    channels: Shapes,
    /// `PSUBSCRIBE` needs its very pattern granted.
    subscriptions: BTreeSet<Vec<u8>>,
    scripts: BTreeSet<Vec<u8>>,
    databases: BTreeSet<u32>,
    every_database: bool,
    holds_roles: bool,
}

impl Learner {
    pub fn record(&self, principal: &Principal, command: &Command, request: Request<'_>, db: u32) {
        if command.flags.contains(Flags::NO_AUTH) {
            return;
        }
        let mut usage = self.users.entry(principal.name().clone()).or_default();
        usage.holds_roles = !principal.user().roles.is_empty();
        match principal.namespace() {
            Some(namespace) => usage.record(
                command,
                namespace.restore(command, request).as_request(),
                db,
            ),
            None => usage.record(command, request, db),
        }
    }

    /// Rules for `ACL SETUSER` that replace the user's grants; `None` if nothing is recorded.
    pub fn suggest(&self, user: &[u8]) -> Option<Vec<u8>> {
        Some(self.users.get(user)?.rules().join(&b' '))
    }

    pub fn forget(&self, user: &[u8]) {
        self.users.remove(user);
    }
}

impl Usage {
    fn record(&mut self, command: &Command, request: Request<'_>, db: u32) {
        if !self.commands.contains(&command.name) {
            self.commands.insert(command.name.clone());
        }
        if command.uses_selected_db {
            self.add_database(db);
        }
        if let Some((access, scope)) = unnamed_reach(command) {
            self.every_key |= Need::of(access);
            self.every_database |= scope == Scope::All || command.has(Traits::NEEDS_ALL_DATABASES);
        }
        if command.has(Traits::SHOWS_MESSAGES) {
            remember(&mut self.subscriptions, b"*");
        }
        // A broadcast is about every database.
        self.every_database |= command.verb == Verb::Tracking(TrackingVerb::Switch)
            && (3..request.count()).any(|index| request.is(index, "bcast"));
        if command.reach == Reach::Script {
            match Script::called_by(command, request) {
                Script::Unidentified => {}
                Script::Function(name) if name.is_empty() || name.contains(&b'*') => {}
                script => remember(&mut self.scripts, script.rule().as_bytes()),
            }
        }
        // The server refuses malformed arguments, so there is nothing more to learn from them.
        let _ = command.touches(request, |index, touch| match touch {
            Touch::Key(access) => self.keys.add(request.arg(index), Need::of(access)),
            Touch::AnyKey(access) => self.every_key |= Need::of(access),
            Touch::Channel(ChannelUse::Subscribe(ChannelKind::Pattern)) => {
                remember(&mut self.subscriptions, request.arg(index));
            }
            Touch::Channel(_) => self.channels.add(request.arg(index), Need::all()),
            Touch::Database(Some(number)) => self.add_database(number),
            Touch::Database(None) => self.every_database = true,
            Touch::ConsumerGroup => {}
        });
    }

    fn add_database(&mut self, number: u32) {
        if self.databases.len() < MOST_ITEMS {
            self.databases.insert(number);
        }
    }

    fn rules(&self) -> Vec<Vec<u8>> {
        let resets = [
            "clearselectors",
            "resetscripts",
            "resetkeys",
            "resetchannels",
        ];
        let mut rules: Vec<Vec<u8>> = resets.map(Vec::from).into();
        rules.extend(self.holds_roles.then(|| "resetroles".into()));

        let mut keys = self.keys.clone();
        if !self.every_key.is_empty() {
            keys.add_everything(self.every_key);
        }
        rules.extend(keys.globs().iter().map(|(glob, need)| need.rule(glob)));

        let mut channels = self.subscriptions.clone();
        channels.extend(self.channels.globs().into_keys());
        if channels.contains(&b"*"[..]) {
            channels.retain(|glob| glob == b"*");
        }
        rules.extend(channels.iter().map(|glob| [b"&", &glob[..]].concat()));

        rules.push(match () {
            () if self.every_database => "alldbs".into(),
            () if self.databases.is_empty() => "db=0".into(),
            () => Selector::database_rule(&self.databases).into(),
        });
        rules.push("-@all".into());
        rules.extend(self.commands.iter().map(|name| format!("+{name}").into()));
        rules.extend(self.scripts.iter().cloned());
        rules
    }
}

/// Keeps an item, if it is fit to be part of a rule and there is room.
fn remember(items: &mut BTreeSet<Vec<u8>>, item: &[u8]) {
    let is_fit = item.len() <= LONGEST_ITEM && !item.bytes().any(is_forbidden);
    if is_fit && items.len() < MOST_ITEMS && !items.contains(item) {
        items.insert(item.into());
    }
}
