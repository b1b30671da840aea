//! The smallest change to the policy that would allow a refused request.

use bstr::ByteSlice;

use super::{Case, Explanation, shown};
use crate::acl::decision::{GRANTS, Script, unnamed_reach};
use crate::acl::glob::escape_glob;
use crate::acl::rules::{Need, Selector, can_be_shown};
use crate::acl::{Denial, Edit, Isolation};
use crate::catalog::{ChannelKind, ChannelUse, Reach, Scope, Touch, Traits};

impl Case<'_> {
    /// Asks the decision itself, with the missing grants in place, what else stands in the way.
    pub(super) fn find_fixes(self, explanation: &mut Explanation) {
        let (grant, _) = self.principal.trace(self.command, self.request, self.db);
        let mut rules = grant.map_or_else(|| self.missing_grants(), |_| Vec::new());
        let mut remaining = self.denial_with(&rules);
        if let Some(denial) = &remaining
            && self.command.reach == Reach::Script
            && !self.principal.runs_unconfined(self.command, self.request)
            // An exemption for declared keys says nothing of the others that a script can reach.
            && (denial.is_of_script() || !self.arguments().is_empty())
        {
            rules.push(Script::called_by(self.command, self.request).rule().into());
            let vetted = self.denial_with(&rules);
            if vetted.is_none() && denial.rule != GRANTS {
                explanation
                    .because
                    .push(format!("it is refused by {}", denial.rule));
            }
            remaining = vetted;
        }
        if !rules.is_empty() {
            explanation.missing_grants = Some(shown(&rules.join(&b' ')));
        }
        if let Some(denial) = remaining.filter(|denial| denial.rule != GRANTS) {
            explanation.exemption = Some(self.exemption());
            explanation
                .because
                .push(format!("it is refused by {}", denial.rule));
        }
    }

    fn denial_with(self, rules: &[Vec<u8>]) -> Option<Denial> {
        let name = self.principal.name();
        let edit = Edit::SetUser {
            name: name.to_vec(),
            rules: [rules, &["noshadow".into()]].concat(),
        };
        let edited = self.policy.apply(&edit).ok()?.policy;
        let principal = edited.principal(name, self.peer, self.client_name)?;
        principal.decide(self.command, self.request, self.db).err()
    }

    /// What the user's own rules lack.
    fn missing_grants(self) -> Vec<Vec<u8>> {
        let (root, command) = (self.principal.root_grant(), self.command);
        let is_strict = self.policy.settings().isolation == Isolation::Strict
            || self.principal.namespace().is_some();
        let reach = unnamed_reach(command).filter(|_| is_strict);
        let mut every_key = reach.map_or(Need::empty(), |(access, _)| Need::of(access));
        let mut databases = Vec::from_iter(command.uses_selected_db.then_some(self.db));
        let mut every_database =
            command.has(Traits::NEEDS_ALL_DATABASES) || matches!(reach, Some((_, Scope::All)));
        let mut rules: Vec<Vec<u8>> = Vec::new();
        if is_strict && command.has(Traits::SHOWS_MESSAGES) && !root.selector.all_channels {
            rules.push("&*".into());
        }
        if !root.allows_call(command, self.request) {
            rules.push(format!("+{}", command.name).into());
        }
        for (argument, touch) in self.arguments() {
            let own = self.principal.own_name(argument);
            match touch {
                Touch::Key(access) if !root.allows_key(argument, Need::of(access)) => {
                    rules.push(Need::of(access).rule(&literal_glob(own)));
                }
                Touch::Channel(usage) if !root.allows_channel(argument, usage) => {
                    rules.push(match usage {
                        // Only the very pattern allows it, or else everything.
                        ChannelUse::Subscribe(ChannelKind::Pattern) if !can_be_shown(own) => {
                            "&*".into()
                        }
                        ChannelUse::Subscribe(ChannelKind::Pattern) => [b"&", own].concat(),
                        _ => [b"&", &literal_glob(own)[..]].concat(),
                    });
                }
                Touch::AnyKey(access) => every_key |= Need::of(access),
                Touch::Database(Some(number)) => databases.push(number),
                Touch::Database(None) => every_database = true,
                _ => {}
            }
        }
        if !every_key.is_empty() && !root.allows_all_in_sight(every_key) {
            rules.push(every_key.rule(b"*"));
        }
        if let Some(granted) = &root.selector.databases {
            if every_database {
                rules.push("alldbs".into());
            } else if !databases.iter().all(|number| granted.contains(number)) {
                let all = granted.iter().copied().chain(databases).collect();
                rules.push(Selector::database_rule(&all).into());
            }
        }
        if command.has(Traits::LOADS_FUNCTIONS) && self.principal.gains_by_loading_functions() {
            rules.push("script=*".into());
        }
        // No pattern may follow `&*`.
        rules.sort_by_key(|rule| rule == b"&*");
        let mut seen = foldhash::HashSet::default();
        rules.retain(|rule| seen.insert(rule.clone()));
        rules
    }

    fn exemption(self) -> String {
        let target = |(argument, touch): (&[u8], Touch)| {
            let sign = match touch {
                Touch::Key(_) => "~",
                Touch::Channel(_) => "&",
                Touch::ConsumerGroup => "consumer-group=",
                Touch::AnyKey(_) => return Some("~*".into()),
                Touch::Database(_) => return None,
            };
            let glob = literal_glob(argument)
                .replace("$", "\\$")
                .replace(",", "\\,");
            Some(format!(
                "{sign}{}",
                shown(if glob.is_empty() { b"*" } else { &glob })
            ))
        };
        let mut targets: Vec<_> = self.arguments().into_iter().filter_map(target).collect();
        targets.dedup();
        let on = match targets.is_empty() || unnamed_reach(self.command).is_some() {
            true => String::new(),
            false => format!(" on {}", targets.join(" ")),
        };
        let escaped = |c: char| {
            [
                "\\".repeat(usize::from("*?[]{}\\,/)".contains(c))),
                c.into(),
            ]
            .concat()
        };
        let user: String = shown(self.principal.name()).chars().map(escaped).collect();
        format!("allow user={user} to {}{on}", self.command.name)
    }
}

/// The narrowest pattern for `name` that can be shown: `?` stands for each byte that cannot.
fn literal_glob(name: &[u8]) -> Vec<u8> {
    let mut glob = escape_glob(name);
    for (start, end, _) in glob.clone().char_indices() {
        if !can_be_shown(&glob[start..end]) {
            glob[start..end].fill(b'?');
        }
    }
    glob
}
