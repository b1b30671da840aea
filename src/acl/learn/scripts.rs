//! What is known of a user's scripts: what they were seen to call, and what their texts name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::evidence::{Evidence, Moment};
use crate::acl::decision::Script;
use crate::catalog::{Catalog, CommandId, Reach};

const MOST_SCRIPTS: usize = 256;
const MOST_CALLERS: usize = 16;
/// A script is waited for until it has been watched so often, or has had so many chances.
const ENOUGH_WATCHED: u64 = 3;
const ENOUGH_CHANCES: u64 = 16;

/// One script or function.
#[derive(Clone)]
pub struct ScriptUse {
    /// The rule that would vet it.
    pub rule: String,
    /// Its requests are its runs. It has none if it was only loaded.
    pub evidence: Evidence,
    pub watched_runs: u64,
    /// The commands that ran it, each with its database.
    pub callers: BTreeSet<(CommandId, u32)>,
    pub calls: BTreeSet<CommandId>,
    /// The commands that were in a transaction with it.
    pub company: BTreeSet<CommandId>,
    /// The commands on named keys that its text calls. `None` if that has not come by.
    pub spelled: Option<BTreeSet<CommandId>>,
    /// It did something that the mirror of a namespace's user refuses, whatever the rules are.
    pub leaves_its_namespace: bool,
    /// It made more calls in one run than are read.
    pub was_cut_short: bool,
    /// It was sent while some server was not watched.
    pub was_missed: bool,
}

/// By the number in their tickets. Those for which there is no room count as one, under `None`.
#[derive(Clone, Default)]
pub struct Scripts(BTreeMap<Option<u64>, ScriptUse>);

impl Scripts {
    pub fn entry(&mut self, number: u64, script: &Script<'_>, now: Moment) -> &mut ScriptUse {
        let key = self.key(number);
        self.0.entry(key).or_insert_with(|| ScriptUse {
            rule: key.map_or_else(|| Script::Unidentified.rule(), |_| script.rule()),
            evidence: Evidence::new(now),
            watched_runs: 0,
            callers: BTreeSet::new(),
            calls: BTreeSet::new(),
            company: BTreeSet::new(),
            spelled: None,
            leaves_its_namespace: false,
            was_cut_short: false,
            was_missed: false,
        })
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut ScriptUse> {
        self.0.get_mut(&self.key(number))
    }

    /// Whether so little is known of the script that its next run should not be missed.
    pub fn is_unfamiliar(&self, number: u64) -> bool {
        self.0.get(&self.key(number)).is_none_or(|script| {
            script.watched_runs < ENOUGH_WATCHED && script.evidence.requests() < ENOUGH_CHANCES
        })
    }

    /// Those that were run, and not only loaded.
    pub fn used(&self) -> impl Iterator<Item = &ScriptUse> {
        self.0.values().filter(|script| !script.callers.is_empty())
    }

    fn key(&self, number: u64) -> Option<u64> {
        Some(number).filter(|_| self.0.len() < MOST_SCRIPTS || self.0.contains_key(&Some(number)))
    }
}

impl ScriptUse {
    pub fn add_run(&mut self, caller: CommandId, db: u32, now: Moment) {
        if self.callers.is_empty() {
            self.evidence.since = now;
        }
        if self.callers.len() < MOST_CALLERS {
            self.callers.insert((caller, db));
        }
        self.evidence.add_request(now);
    }

    /// A branch that no run has taken yet will be taken one day, and a refusal in the middle of a
    /// script leaves its work half done.
    pub fn read_text(&mut self, text: &[u8], catalog: &Catalog) {
        static CALL: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r#"(?-u)[cC]all\s*\(\s*['"]([\w.]+)['"]"#).ok());
        if self.spelled.is_some() {
            return;
        }
        let words = CALL.iter().flat_map(|call| call.captures_iter(text));
        let commands = words
            .filter_map(|found| catalog.find(&found[1]))
            .filter(|command| {
                command.reach == Reach::Named
                    && command.names_keys()
                    && !catalog.is_dangerous(command)
            });
        self.spelled = Some(commands.map(|command| command.id).collect());
    }
}
