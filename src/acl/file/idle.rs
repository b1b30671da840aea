//! Rules that load and then do nothing: grants that isolation voids, and guard rules whose patterns
//! lie outside the namespace that they are about.

use bstr::ByteSlice;

use super::document::Document;
use crate::acl::Namespace;
use crate::acl::decision::{Grant, unnamed_reach};
use crate::acl::glob::can_begin_with;
use crate::acl::rules::{
    Grants, Guard, Mistake, Need, Rules, Selector, TargetKind, Who, is_keyword,
};
use crate::catalog::{Catalog, Command, Traits};

/// Under strict isolation: each `+command` on a line that reaches more than the line's patterns give.
pub fn void_grants(words: &[&[u8]], grants: &Grants, catalog: &Catalog) -> Vec<Mistake> {
    let (mut compiled, mut found) = (None, Vec::new());
    for selector in grants.all_selectors() {
        for (_, name) in selector.commands.iter().filter(|(grants, _)| *grants) {
            let mut void = wide_commands(name, selector, catalog);
            if void.is_empty() {
                continue;
            }
            let compiled: &Vec<_> = compiled.get_or_insert_with(|| {
                let compile = |selector: &Selector| Grant::new(selector.clone(), None, catalog);
                grants.all_selectors().map(compile).collect()
            });
            void.retain(|command| {
                let mut allowing = compiled.iter().filter(|one| one.allows_command(command));
                allowing.clone().next().is_some() && !allowing.any(|one| reaches(one, command))
            });
            let rule = [b"+", &name[..]].concat();
            let is_rule = |word: &&[u8]| {
                word.trim_with(|c| "()".contains(c))
                    .eq_ignore_ascii_case(&rule)
            };
            let at = words.iter().rposition(is_rule).unwrap_or(1);
            if !void.is_empty() && found.iter().all(|earlier: &Mistake| earlier.word != at) {
                found.push(void_grant(at, &void));
            }
        }
    }
    found
}

/// Those of a rule's commands that reach keys without naming them.
fn wide_commands<'a>(name: &[u8], selector: &Selector, catalog: &'a Catalog) -> Vec<&'a Command> {
    let Some(command) = catalog.find(name) else {
        return Vec::new();
    };
    // Beside narrower patterns, `+script` or `+config` is meant for the harmless subcommands.
    let is_tenant = selector.keys.iter().any(|(_, glob)| glob != b"*");
    let parts = command.subcommands.iter().map(|id| catalog.command(*id));
    let whole = command.subcommands.is_empty().then_some(command);
    let commands = parts.filter(|_| !is_tenant).chain(whole);
    commands
        .filter(|one| unnamed_reach(one).is_some())
        .collect()
}

fn reaches(grant: &Grant, command: &Command) -> bool {
    let databases = grant.selector.databases.iter().flatten();
    (grant.check_reach(command, databases.copied().next().unwrap_or(0))).is_ok()
}

fn void_grant(word: usize, commands: &[&Command]) -> Mistake {
    let reaches = commands.iter().filter_map(|command| unnamed_reach(command));
    let need: Need = reaches.map(|(access, _)| Need::of(access)).collect();
    let (reach, channels) = match commands.iter().any(|one| one.has(Traits::SHOWS_MESSAGES)) {
        true => ("every key and channel", " &*"),
        false => ("every key", ""),
    };
    let rules: Vec<_> = commands
        .iter()
        .map(|one| format!("+{}", one.name))
        .collect();
    let (keys, rules) = (need.rule(b"*"), rules.join(" "));
    let message =
        format!("{rules} has no effect: --isolation strict asks for access to {reach} with it");
    let hint = format!(
        "if it is needed, add the selector ({}{channels} {rules})",
        keys.as_bstr()
    );
    Mistake::new(word, message).hint(hint)
}

/// Finds the patterns of guard rules that no name in their clients' namespaces can match.
pub struct Namespaces<'a> {
    document: &'a Document,
    /// Those that the file's users have, in the order of their prefixes.
    held: Vec<Namespace>,
    /// By a group's number: the namespaces that all its clients are in.
    groups: Vec<Option<Vec<Namespace>>>,
}

impl<'a> Namespaces<'a> {
    pub fn new(document: &'a Document, rules: &Rules) -> Self {
        let users = document.users.values();
        let held = users.filter_map(|user| user.value.namespace.clone());
        let mut namespaces = Self {
            document,
            held: distinct(held.collect()),
            groups: vec![None; rules.groups.len()],
        };
        for (number, who) in &rules.groups {
            namespaces.groups[*number] = namespaces.confining(who);
        }
        namespaces
    }

    /// `None` if `who` may describe a client outside every namespace.
    fn confining(&self, who: &Who) -> Option<Vec<Namespace>> {
        match who {
            Who::Namespace(pattern) => {
                if let Some(name) = pattern.literal() {
                    return self.named(name);
                }
                let is_meant = |one: &&Namespace| pattern.matches(one.bare_name().as_bytes());
                let held: Vec<_> = self.held.iter().filter(is_meant).cloned().collect();
                (!held.is_empty()).then_some(held)
            }
            Who::Group(number) => self.groups[*number].clone(),
            Who::And(parts) => parts.iter().find_map(|part| self.confining(part)),
            Who::Or(parts) => {
                let each: Option<Vec<_>> = parts.iter().map(|part| self.confining(part)).collect();
                Some(distinct(each?.concat()))
            }
            _ => {
                let user = self.document.users.get(who.sole_user()?)?;
                Some(vec![user.value.namespace.clone()?])
            }
        }
    }

    /// Of a name with and without braces, those that users have, or else both. Each of many tenants
    /// may have a rule, so it looks at no other.
    fn named(&self, name: &[u8]) -> Option<Vec<Namespace>> {
        let bare = Namespace::parse(name).ok()?;
        let mut spellings = vec![bare, Namespace::parse(&[b"{", name, b"}"].concat()).ok()?];
        let is_held = |one: &Namespace| {
            (self
                .held
                .binary_search_by_key(&one.prefix(), Namespace::prefix))
            .is_ok()
        };
        if spellings.iter().any(is_held) {
            spellings.retain(is_held);
        }
        Some(spellings)
    }

    /// `words` are those of the rule's line.
    pub fn missed_targets(&self, guard: &Guard, words: &[&[u8]]) -> Vec<Mistake> {
        let namespaces = self.confining(&guard.who).unwrap_or_default();
        let mut at = words.iter().position(|w| is_keyword(w, "on")).unwrap_or(0);
        let missed = |(kind, glob): &(TargetKind, Vec<u8>)| {
            let sign = match kind {
                TargetKind::Key => "~",
                // The channels of keyspace notifications have the prefix further on.
                TargetKind::Channel if !glob.starts_with(b"__key") => "&",
                TargetKind::Channel | TargetKind::ConsumerGroup => return None,
            };
            // A placeholder may stand for anything.
            let open = (glob.find("${")).map_or(glob.clone(), |end| [&glob[..end], b"*"].concat());
            let fits = |one: &Namespace| can_begin_with(&open, one.prefix());
            let namespace = namespaces
                .first()
                .filter(|_| !namespaces.iter().any(fits))?;
            let word = [sign.as_bytes(), glob].concat();
            at += words[at..].iter().position(|w| *w == word).unwrap_or(0);
            let message = format!(
                "this pattern never applies: guard rules speak of the upstream's names, and those \
                 of namespace '{namespace}' begin with '{namespace}:'"
            );
            let hint = format!("write {sign}{}", namespace.real(glob).as_bstr());
            Some(Mistake::new(at, message).hint(hint))
        };
        guard.targets.iter().filter_map(missed).collect()
    }
}

fn distinct(mut namespaces: Vec<Namespace>) -> Vec<Namespace> {
    namespaces.sort_unstable_by(|one, other| one.prefix().cmp(other.prefix()));
    namespaces.dedup();
    namespaces
}
