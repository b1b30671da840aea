//! Makes rules of what a user has used, and of what it will need.

use std::collections::{BTreeMap, BTreeSet};

use super::evidence::Evidence;
use super::patterns::{self, Patterns};
use super::scripts::ScriptUse;
use super::suggestion::{Rule, Suggestion, shown};
use super::usage::{Usage, Width};
use super::vetting::{self, Vetted};
use crate::acl::rules::{Need, Selector};
use crate::acl::{Peer, Policy};
use crate::catalog::{Catalog, Command, CommandId, Traits};

const RESETS: [&str; 4] = [
    "clearselectors",
    "resetscripts",
    "resetkeys",
    "resetchannels",
];
/// For a script of which nothing is known. The keys still confine it.
const ORDINARY_COMMANDS: [&str; 3] = ["+@read", "+@write", "-@dangerous"];

/// `blindness` says why the upstream's scripts cannot be watched, if that is so.
pub fn suggestion(
    usage: &Usage,
    user: &[u8],
    policy: &Policy,
    blindness: Option<&str>,
) -> Suggestion {
    let principal = policy.principal(user, &Peer::unknown(), b"");
    let tried = |least: Need| {
        let mut draft = Draft {
            usage,
            catalog: policy.catalog(),
            holds_roles: principal
                .as_ref()
                .is_some_and(|one| !one.user().roles.is_empty()),
            is_in_namespace: policy.namespace_of(user).is_some(),
            least,
            vetted: Vetted::new(),
        };
        draft.vetted = vetting::needed(usage, &draft.rules(), user, policy);
        draft
    };
    let mut draft = tried(Need::empty());
    // Some mirrors cannot tell reading from writing. Granting both gives away less than vetting.
    if !draft.vetted.is_empty() {
        let whole = tried(Need::all());
        if whole.vetted.len() < draft.vetted.len() {
            draft = whole;
        }
    }
    Suggestion {
        rules: draft.rules(),
        warnings: draft.warnings(blindness),
        notes: draft.notes(),
        began: usage.began,
        requests: usage.requests,
    }
}

struct Draft<'a> {
    usage: &'a Usage,
    catalog: &'a Catalog,
    holds_roles: bool,
    is_in_namespace: bool,
    /// The access that every key pattern gives.
    least: Need,
    vetted: Vetted,
}

impl Draft<'_> {
    fn rules(&self) -> Vec<Rule> {
        let mut rules: Vec<_> = RESETS.map(Rule::clearing).into();
        rules.extend(self.holds_roles.then(|| Rule::clearing("resetroles")));

        let keys = patterns::of_names(&self.usage.keys, self.least);
        rules.extend(self.pattern_rules(keys, "key", |glob, need| need.rule(glob)));
        let mut channels = patterns::of_names(&self.usage.channels, Need::all());
        for (glob, evidence) in &self.usage.subscriptions {
            patterns::add_subscription(&mut channels, glob, evidence);
        }
        rules.extend(self.pattern_rules(channels, "channel", |glob, _| [b"&", glob].concat()));

        let evidence = self.usage.database_evidence.as_ref();
        let is_wide = self.usage.databases.is_none();
        let databases = Rule::new(self.databases(), "the databases used", evidence);
        rules.push(databases.warning(is_wide.then(|| "it opens every database".into())));

        rules.push(Rule::clearing("-@all"));
        rules.extend(self.rules_for_the_unseen());
        rules.extend(self.command_rules());
        rules.extend(self.selectors());
        rules.extend(
            self.usage
                .scripts
                .used()
                .filter_map(|script| self.vetting_rule(script)),
        );
        rules
    }

    fn pattern_rules(
        &self,
        patterns: Patterns,
        kind: &str,
        text: impl Fn(&[u8], Need) -> Vec<u8>,
    ) -> Vec<Rule> {
        let rule = |(glob, pattern): (Vec<u8>, patterns::Pattern)| {
            let reason = match pattern.is_subscription {
                true => "a pattern subscription".into(),
                false => format!("{kind}s used"),
            };
            let mut evidence = pattern.seen.evidence.clone();
            evidence.since = pattern.seen.last_new();
            Rule::new(text(&glob, pattern.seen.need()), reason, Some(&evidence))
                .warning(pattern.warnings(&glob, kind, self.is_in_namespace))
        };
        patterns::without_needless(patterns)
            .into_iter()
            .map(rule)
            .collect()
    }

    fn databases(&self) -> String {
        match &self.usage.databases {
            None => "alldbs".into(),
            Some(none) if none.is_empty() => "db=0".into(),
            Some(numbers) => Selector::database_rule(numbers),
        }
    }

    /// A vetted script needs no rights for its calls.
    fn confined_scripts(&self) -> impl Iterator<Item = &ScriptUse> {
        (self.usage.scripts.used()).filter(|script| !self.vetted.contains_key(&script.rule))
    }

    fn is_needed(&self, id: CommandId) -> bool {
        self.usage
            .commands
            .get(&id)
            .is_some_and(|used| used.is_sent)
            || self
                .confined_scripts()
                .any(|script| script.calls.contains(&id))
    }

    fn rules_for_the_unseen(&self) -> Vec<Rule> {
        let is_unknown = |script: &ScriptUse| script.watched_runs == 0 && script.spelled.is_none();
        let rule = |text: &&str| {
            let warning = "it stands in for calls that are not known, and is wider than they need";
            Rule::new(text, "for scripts that were never seen to run", None)
                .warning(text.starts_with('+').then(|| warning.into()))
        };
        match self.confined_scripts().any(is_unknown) {
            true => ORDINARY_COMMANDS.iter().map(rule).collect(),
            false => Vec::new(),
        }
    }

    fn command_rules(&self) -> Vec<Rule> {
        let (usage, catalog) = (self.usage, self.catalog);
        let mut rules = BTreeMap::new();
        let mut add = |command: &Command, reason: &str, evidence: Option<&Evidence>| {
            let rule = || Rule::new(format!("+{}", command.name), reason, evidence);
            (rules.entry(command.name.clone()))
                .or_insert_with(|| rule().warning(self.danger(command)));
        };
        let used = (usage.commands.iter())
            .filter(|(id, used)| used.is_narrow && self.is_needed(**id))
            .map(|(id, used)| (catalog.command(*id), used));
        for (command, used) in used.clone() {
            let reason = if used.is_sent {
                "sent"
            } else {
                "called by a script"
            };
            add(command, reason, Some(&used.evidence));
        }
        for (command, _) in used.filter(|(_, used)| used.is_sent) {
            let reason = format!("goes with {}", command.name.to_uppercase());
            catalog
                .companions(command)
                .for_each(|one| add(one, &reason, None));
        }
        let spelled = self
            .confined_scripts()
            .flat_map(|script| script.spelled.iter().flatten());
        for id in spelled {
            add(
                catalog.command(*id),
                "in the text of a script, but not seen to run",
                None,
            );
        }
        for command in catalog.upkeep_commands() {
            add(command, "for reconnects and health checks", None);
        }
        for command in catalog
            .handshake_commands()
            .filter(|_| !usage.has_seen_a_login)
        {
            add(
                command,
                "no connection was seen from its start, so it may be in the handshake",
                None,
            );
        }
        rules.into_values().collect()
    }

    fn danger(&self, command: &Command) -> Option<String> {
        let name = command.name.to_uppercase();
        (self.catalog.is_dangerous(command) && !self.is_in_namespace)
            .then(|| format!("{name} is in @dangerous or @admin. Keep it only if it is needed"))
    }

    /// What reaches every key gets a selector of its own, so that the other commands do not.
    fn selectors(&self) -> Vec<Rule> {
        let mut groups = BTreeMap::<Width, (BTreeSet<&str>, Evidence)>::new();
        for (id, used) in self
            .usage
            .commands
            .iter()
            .filter(|(id, _)| self.is_needed(**id))
        {
            let Some(width) = used.width else { continue };
            let new = || (BTreeSet::new(), Evidence::new(used.evidence.since));
            let (names, evidence) = groups.entry(width).or_insert_with(new);
            names.insert(&self.catalog.command(*id).name);
            evidence.join(&used.evidence);
            evidence.since = evidence.since.max(used.evidence.since);
        }
        let selector = |(width, (names, evidence)): (Width, (BTreeSet<&str>, Evidence))| {
            let (keys, access) = match (width.reads, width.writes) {
                (true, true) => ("~*", "read and change"),
                (false, true) => ("%W~*", "change or delete"),
                (_, false) => ("%R~*", "read"),
            };
            let channels = if width.channels {
                "&*"
            } else {
                "resetchannels"
            };
            let databases = if width.databases {
                "alldbs".into()
            } else {
                self.databases()
            };
            let names = Vec::from_iter(names);
            let text = format!("({keys} {channels} {databases} +{})", names.join(" +"));
            let mut warning = format!("{} can {access} every key", names.join(", ").to_uppercase());
            warning += match self.is_in_namespace {
                true => " of the namespace",
                false => {
                    ", a neighbour's too: there is no stem to keep. Do without, or give the user \
                     namespace=NAME"
                }
            };
            Rule::new(text, "reaches keys that it does not name", Some(&evidence))
                .warning([warning])
        };
        groups.into_iter().map(selector).collect()
    }

    fn vetting_rule(&self, script: &ScriptUse) -> Option<Rule> {
        let cause = self.vetted.get(&script.rule)?;
        // Whoever holds `function=` may not load functions.
        let loads = |id: &CommandId| self.catalog.command(*id).has(Traits::LOADS_FUNCTIONS);
        let rule =
            match script.rule.starts_with("function=") && self.usage.commands.keys().any(loads) {
                true => "script=*",
                false => &script.rule,
            };
        let warning = format!(
            "it must be vetted, since {cause}. A vetted script runs with the proxy's own rights: \
             it can reach every key and channel, a neighbour's too, wherever its arguments lead it"
        );
        Some(Rule::new(rule, "a script that was run", Some(&script.evidence)).warning([warning]))
    }

    fn warnings(&self, blindness: Option<&str>) -> Vec<String> {
        let mut warnings = Vec::new();
        let usage = self.usage;
        let sample = |evidence: &Evidence| shown(evidence.sample.as_deref().unwrap_or_default());
        if !usage.has_seen_a_login {
            warnings.push(
                "no connection was seen from its start, so its handshake and its subscriptions \
                 may be missing. Restart the application while it learns"
                    .into(),
            );
        }
        warnings.extend(usage.other_subscriptions.iter().map(|evidence| {
            format!(
                "PSUBSCRIBE will be refused for patterns like '{}': they are too many, or no rule \
                 can hold them. A role's &${{ATTRIBUTE}}:*, or &* with namespace=NAME, allows any \
                 pattern inside",
                sample(evidence)
            )
        }));
        warnings.extend(usage.unknown_commands.iter().map(|evidence| {
            let name = sample(evidence);
            format!("commands like '{name}' will be refused: no table knows them")
        }));
        let cause = (blindness.map(|cause| format!(" ({cause})"))).unwrap_or_default();
        for script in self.confined_scripts() {
            let (name, runs) = (script.rule.replace('=', " "), script.evidence.requests());
            // Some runs may still be on their way, or have been discarded.
            let excused = if script.was_missed { 0 } else { runs / 4 };
            if script.watched_runs == 0 {
                warnings.push(format!(
                    "{name} was never seen to run{cause}, so keys that it does not declare will \
                     be refused"
                ));
            } else if script.was_cut_short {
                warnings.push(format!(
                    "{name} made too many calls in one run to read them all"
                ));
            } else if script.watched_runs < runs - excused {
                let watched = script.watched_runs;
                warnings.push(format!(
                    "{name} was watched in only {watched} of its {runs} runs{cause}"
                ));
            }
        }
        warnings
    }

    fn notes(&self) -> Vec<&'static str> {
        let notes = [
            (
                true,
                "Words that never varied are kept. If one is a host name, another host may be refused.",
            ),
            (
                !self.is_in_namespace,
                "An application with the same names shares them. Only namespace=NAME keeps two apart.",
            ),
            (
                self.least.is_all(),
                "Every key may be read and written, since these scripts' mirror user cannot tell the two apart.",
            ),
        ];
        notes
            .into_iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, note)| note)
            .collect()
    }
}
