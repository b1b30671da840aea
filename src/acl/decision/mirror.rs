//! A user's rights in the upstream's own ACL language, to confine what a script calls.
//!
//! Commands are listed one by one, so whatever is unknown or in doubt is left out.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::grant::Grant;
use super::guards::{Object, Probe};
use super::{Principal, may_shadow, unnamed_reach};
use crate::acl::rules::{Kinds, Need, Selector, Style, TargetKind, enclose};
use crate::acl::{MirrorDialect, Name, Namespace};
use crate::catalog::{Command, Flags, InNamespace, NamespaceVerb, Reach, Scope, Traits, Verb};

/// The rights of an upstream user that confines one user's scripts.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct MirrorRules {
    pub owner: Name,
    pub namespace: Option<Namespace>,
    /// Arguments for the upstream's `ACL SETUSER name reset on #hash …`.
    pub rules: Vec<Vec<u8>>,
}

/// A user's mirrors, each made when it is first needed.
#[derive(Default)]
pub(super) struct Mirrors {
    /// For the databases that no rule singles out.
    usual: OnceLock<Option<Arc<MirrorRules>>>,
    by_database: Mutex<HashMap<u32, Option<Arc<MirrorRules>>>>,
}

impl Principal {
    /// `None` if the upstream cannot confine this user's scripts.
    pub(super) fn mirror(&self, db: u32) -> Option<Arc<MirrorRules>> {
        let dialect = self.settings.mirrors.as_deref()?;
        let build = || {
            let mirror = MirrorDraft {
                principal: self,
                dialect,
                db,
            };
            Some(Arc::new(MirrorRules {
                owner: self.name.clone(),
                namespace: self.namespace().cloned(),
                rules: mirror.rules()?,
            }))
        };
        let Mirrors { usual, by_database } = &self.mirrors;
        match self.singled_out_databases().any(|named| named == db) {
            true => by_database.lock().entry(db).or_insert_with(build).clone(),
            false => usual.get_or_init(build).clone(),
        }
    }
}

struct MirrorDraft<'a> {
    principal: &'a Principal,
    dialect: &'a MirrorDialect,
    db: u32,
}

impl MirrorDraft<'_> {
    fn rules(&self) -> Option<Vec<Vec<u8>>> {
        let mut rules = self.granted()?;
        let principal = self.principal;
        // A script without keys declares the bare prefix, to reach the slot of its namespace.
        let Some(key) = (principal.namespace())
            .filter(|own| own.is_hash_tag())
            .map(Namespace::prefix)
        else {
            return Some(rules);
        };
        if self.dialect.version >= (7, 0) {
            rules.push([b"(~", key, b" +eval +evalsha +eval_ro +evalsha_ro)"].concat());
            return Some(rules);
        }
        let has_key = |grant: &Grant| grant.allows_key(key, Need::all());
        (principal.user.shadow || principal.grants.iter().any(has_key)).then_some(rules)
    }

    fn granted(&self) -> Option<Vec<Vec<u8>>> {
        if self.principal.user.shadow {
            let everything = Grant::new(
                Selector::everything(),
                self.principal.namespace(),
                &self.principal.catalog,
            );
            return Some(self.words(&everything));
        }
        let is_usable =
            |grant: &&Grant| grant.has_commands() && grant.allows_database(Some(self.db));
        let grants: Vec<_> = self.principal.grants.iter().filter(is_usable).collect();
        let (first, others) = grants.split_first()?;
        if self.dialect.version < (7, 0) && (!others.is_empty() || splits_access(first)) {
            return None;
        }
        let mut rules = self.words(first);
        rules.extend(
            others
                .iter()
                .map(|grant| enclose(&self.words(grant), Style::Exact)),
        );
        Some(rules)
    }

    fn words(&self, grant: &Grant) -> Vec<Vec<u8>> {
        let mut words = match grant.allows_every_key(Need::all()) {
            true if grant.selector.all_keys => vec!["~*".into()],
            // Unlike `~*`, these leave out the empty key, as the user's own pattern does.
            true if self.dialect.version < (7, 0) => vec!["~**".into()],
            true => vec!["%RW~*".into()],
            false => grant.selector.key_words(),
        };
        if self.has_channels() {
            words.push("resetchannels".into());
            words.extend(grant.selector.channel_words());
        }
        words.push("-@all".into());
        for command in self.principal.catalog.commands() {
            let rule = format!("+{}", command.name).into_bytes();
            if !self.is_offered(command) {
                continue;
            } else if command.has(Traits::CARRIES_SCRIPTS) {
                words.push(rule);
            } else if !self.is_confined(command, grant) || !self.passes_guards(command) {
                continue;
            } else if grant.allows_command(command) {
                words.push(rule);
            } else {
                let arguments = grant.first_arguments(command);
                words.extend(arguments.map(|argument| [&rule[..], b"|", argument].concat()));
            }
        }
        words
    }

    fn has_channels(&self) -> bool {
        self.dialect.version >= (6, 2)
    }

    /// Before 7.0 a server lists no subcommands, but takes them as first arguments.
    fn is_offered(&self, command: &Command) -> bool {
        let listed = match self.dialect.version < (7, 0) {
            true => command.family(),
            false => &command.name,
        };
        command.subcommands.is_empty()
            && !command.has(Traits::LACKING_ON_A_NODE)
            && (self.dialect.commands.contains(listed) || command.is_offered_vector_set())
    }

    /// Whether the upstream's own check keeps the command within `grant`.
    fn is_confined(&self, command: &Command, grant: &Grant) -> bool {
        let principal = self.principal;
        let is_relayed = matches!(command.verb, Verb::Relay(_) | Verb::Blocking);
        if (!is_relayed && command.flags.contains(Flags::NOSCRIPT))
            || (self.dialect.hides_nodes && command.verb.shows_addresses())
        {
            return false;
        }
        match (principal.namespace(), command.in_namespace) {
            (None, _) if principal.user.shadow => return may_shadow(command, &principal.catalog),
            _ if principal.user.shadow
                && !may_shadow(command, &principal.catalog)
                && !self.holds_outright(command) =>
            {
                return false;
            }
            (None, _) | (_, InNamespace::Translated) => {}
            // A transaction may hold these beside a script, which cannot call them.
            (_, InNamespace::Emulated(NamespaceVerb::LoadScript | NamespaceVerb::ScriptsExist)) => {
            }
            (_, InNamespace::Emulated(_) | InNamespace::Narrowed | InNamespace::Refused) => {
                return false;
            }
        }
        let has_databases = principal.singled_out_databases().next().is_some();
        if command.has(Traits::CROSSES_DATABASES) && has_databases {
            return false;
        }
        match command.reach {
            Reach::ChannelNames => {
                grant.selector.all_channels && principal.sight(command, self.db).is_none()
            }
            Reach::KeyNames => grant.allows_every_key(Need::READ),
            // No keyword has a namespace's prefix, so the upstream refuses what would mislead it.
            _ if command.has(Traits::MISLEADS_BY_KEYWORDS) && principal.namespace().is_some() => {
                self.dialect.version >= (7, 0) || !command.has(Traits::FOLLOWS_PATTERNS)
            }
            _ if command.misleads_key_specs() || command.has(Traits::HIDES_KEYS) => {
                grant.allows_every_key(Need::all())
            }
            // The upstream lets a request pass in which it finds no key.
            Reach::Named if command.may_omit_keys() => grant.allows_all_data(),
            _ if command.has(Traits::HIDES_ACCESS) && splits_access(grant) => false,
            _ if command.has(Traits::PUBLISHES) => {
                self.has_channels() || grant.selector.all_channels
            }
            _ if command.has(Traits::NEEDS_ALL_DATABASES) && !grant.allows_database(None) => false,
            _ => grant.check_reach(command, self.db).is_ok(),
        }
    }

    /// Whether the user could run the command on every key of its namespace without `shadow`.
    fn holds_outright(&self, command: &Command) -> bool {
        let db = Some(self.db);
        let holds = |grant: &Grant| {
            grant.allows_command(command)
                && grant.allows_all_in_sight(Need::all())
                && grant.allows_database(db)
        };
        let probe = Probe {
            command,
            object: Object::Unnamed(TargetKind::Key),
            kinds: Kinds::KEYS,
            db,
        };
        let Principal { grants, guards, .. } = self.principal;
        grants.iter().any(holds) && !guards.as_ref().is_some_and(|all| all.denies(probe))
    }

    /// Whether no guard rule could deny the command, whatever its arguments.
    fn passes_guards(&self, command: &Command) -> bool {
        let db = match unnamed_reach(command) {
            Some((_, Scope::All)) => None,
            _ => Some(self.db),
        };
        let passes = |object, kinds| self.principal.guards_pass(command, object, kinds, db);
        let kinds = match command.flags.contains(Flags::READONLY) {
            true => Kinds::READ,
            false => Kinds::KEYS,
        };
        match command.reach {
            _ if command.has(Traits::PUBLISHES) => {
                passes(Object::Any(TargetKind::Channel), Kinds::PUBLISH)
            }
            Reach::Named => {
                let keys = match command.misleads_key_specs() {
                    true => Object::Unnamed(TargetKind::Key),
                    false => Object::Any(TargetKind::Key),
                };
                let group = Object::Any(TargetKind::ConsumerGroup);
                passes(keys, kinds) && (!command.names_groups() || passes(group, kinds))
            }
            _ if !passes(Object::Nothing, Kinds::empty()) => false,
            _ if command.has(Traits::SHOWS_MESSAGES)
                && !passes(Object::Unnamed(TargetKind::Channel), Kinds::SUBSCRIBE) =>
            {
                false
            }
            Reach::Nothing | Reach::ChannelNames => true,
            Reach::KeyNames => passes(Object::Any(TargetKind::Key), Kinds::READ),
            _ => passes(Object::Unnamed(TargetKind::Key), Kinds::KEYS),
        }
    }
}

/// Whether it has `%R~` or `%W~` patterns that matter.
fn splits_access(grant: &Grant) -> bool {
    let mut needs = grant.selector.keys.iter().map(|(need, _)| need);
    !grant.allows_every_key(Need::all()) && needs.any(|need| !need.is_all())
}
