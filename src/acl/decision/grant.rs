//! A compiled selector, and whether it allows a request.

use bstr::ByteSlice;

use super::command_set::{CommandSet, named};
use crate::acl::glob::{begins_literally, split_stem};
use crate::acl::pattern_index::PatternIndex;
use crate::acl::rules::{Client, Need, Selector, expand, placeholders};
use crate::acl::{Isolation, Name, Namespace};
use crate::catalog::{Catalog, ChannelKind, ChannelUse, Command, CommandId, Malformed};
use crate::catalog::{Reach, Scope, Touch, Traits, Verb};
use crate::resp::Request;

/// One selector, ready to check requests.
pub struct Grant {
    commands: CommandSet,
    first_arguments: Vec<(CommandId, Vec<u8>)>,
    keys: PatternIndex<Need>,
    channels: PatternIndex<()>,
    /// The prefixes that placeholders have made, under which every channel is granted.
    own_prefixes: Vec<Vec<u8>>,
    /// The access that the pattern `*` gives.
    every_key: Need,
    /// In a namespace, what `every_key` and `&*` would be if that were the whole server.
    inside: Option<Inside>,
    /// Whether any of its commands names or lists keys. Its key patterns are idle otherwise.
    pub uses_keys: bool,
    /// Likewise for channels.
    pub uses_channels: bool,
    /// With its placeholders filled in.
    pub selector: Selector,
    /// The role that it comes from.
    pub role: Option<Name>,
    /// Its place among its holder's selectors; 0 for the rules outside parentheses.
    pub number: usize,
}

struct Inside {
    namespace: Namespace,
    every_key: Need,
    every_channel: bool,
}

/// Why a selector does not allow a request. Of several selectors' failures Valkey reports the
/// greatest, so the order matters. Numbers are indexes of arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    /// With its number, or `None` for all of them. The index is 0 if no argument names it.
    Database(usize, Option<u32>),
    Command,
    Key(usize),
    Channel(usize),
    ConsumerGroup(usize),
    Malformed(&'static str),
    /// The request can reach any key, through this argument.
    EveryKey(usize),
    /// It shows the messages of every channel.
    EveryChannel,
    /// It could replace a function that the user may run unconfined.
    VettedFunction,
    /// An old server would run part of the script that it is only to load.
    RunsWhenLoaded,
    /// It reaches beyond the user's namespace.
    BeyondNamespace,
    /// It would tell of keys in all databases, without saying in which.
    Broadcast,
}

impl Grant {
    pub fn new(mut selector: Selector, namespace: Option<&Namespace>, catalog: &Catalog) -> Self {
        let inside = namespace.map(|namespace| Inside {
            namespace: namespace.clone(),
            every_key: access_to_every_key(&selector),
            every_channel: selector.all_channels,
        });
        if let Some(namespace) = namespace {
            selector = selector.within(namespace);
        }
        let everything = catalog.commands().iter().filter(|_| selector.all_commands);
        let mut grant = Self {
            commands: CommandSet::of(everything),
            first_arguments: Vec::new(),
            keys: PatternIndex::new(selector.keys.iter().map(|(need, glob)| (glob, *need))),
            channels: PatternIndex::new(selector.channels.iter().map(|glob| (glob, ()))),
            own_prefixes: Vec::new(),
            every_key: access_to_every_key(&selector),
            inside,
            uses_keys: false,
            uses_channels: false,
            selector: Selector::default(),
            role: None,
            number: 0,
        };
        for (grants, name) in &selector.commands {
            grant.apply_command_rule(*grants, name, catalog);
        }
        let may_run =
            |c: &&Command| grant.allows_command(c) || grant.first_arguments(c).next().is_some();
        let commands = catalog.commands().iter().filter(may_run);
        Self {
            uses_keys: commands.clone().any(is_about_keys),
            uses_channels: commands.clone().any(is_about_channels),
            selector,
            ..grant
        }
    }

    /// A role's selector, with the client's values in place of its placeholders.
    pub fn filled_in(selector: &Selector, client: Client<'_>, catalog: &Catalog) -> Self {
        let namespace = client.user.and_then(|user| user.namespace.as_ref());
        let own_prefix = |glob: &Vec<u8>| {
            placeholders(glob).next()?;
            let glob = expand(glob, client)?;
            let (prefix, rest) = split_stem(&glob);
            (rest == b"*" && !prefix.is_empty())
                .then(|| namespace.map(|own| own.real(&prefix)).unwrap_or(prefix))
        };
        let own_prefixes = selector.channels.iter().filter_map(own_prefix).collect();
        let mut selector = selector.clone();
        let fill = |glob: &mut Vec<u8>| expand(glob, client).map(|full| *glob = full).is_some();
        selector.keys.retain_mut(|(_, glob)| fill(glob));
        selector.channels.retain_mut(fill);
        selector.merge_patterns();
        Self {
            own_prefixes,
            ..Self::new(selector, namespace, catalog)
        }
    }

    fn apply_command_rule(&mut self, grants: bool, name: &[u8], catalog: &Catalog) {
        let mut commands = named(name, catalog);
        if commands.is_empty()
            && let Some((family, argument)) = name.split_once_str("|")
            && let Some(command) = catalog.find(family).filter(|c| c.subcommands.is_empty())
        {
            if grants {
                return self.first_arguments.push((command.id, argument.into()));
            }
            // The rule was read before the table knew that the command has no subcommands.
            commands.push(command);
        }
        for command in commands {
            self.commands.put(command.id, grants);
            self.first_arguments.retain(|(id, _)| *id != command.id);
        }
    }

    #[inline]
    pub fn check(
        &self,
        command: &Command,
        request: Request<'_>,
        db: u32,
        isolation: Isolation,
    ) -> Result<(), Failure> {
        if self.selector.databases.is_some() {
            self.check_databases(command, request, db)?;
        }
        if !self.allows_call(command, request) {
            return Err(Failure::Command);
        }
        let (mut named, mut indirect) = (None, None);
        let read = command.touches(request, |index, touch| match touch {
            _ if named.is_some() => {}
            Touch::Key(access) if !self.allows_key(request.arg(index), Need::of(access)) => {
                named = Some(Failure::Key(index));
            }
            Touch::Channel(usage) if !self.allows_channel(request.arg(index), usage) => {
                named = Some(Failure::Channel(index));
            }
            Touch::AnyKey(access) if !self.allows_all_in_sight(Need::of(access)) => {
                indirect.get_or_insert(Failure::EveryKey(index));
            }
            _ => {}
        });
        if let Some(failure) = named.or(indirect) {
            return Err(failure);
        }
        match read {
            Err(Malformed(error)) if !self.allows_all_data() => Err(Failure::Malformed(error)),
            _ if command.reach == Reach::Named || isolation == Isolation::Redis => Ok(()),
            _ => self.check_reach(command, db),
        }
    }

    fn check_databases(
        &self,
        command: &Command,
        request: Request<'_>,
        db: u32,
    ) -> Result<(), Failure> {
        let (mut refused, mut uses_selected) = (None, command.uses_selected_db);
        // `check` deals with malformed arguments.
        let _ = command.touches(request, |index, touch| {
            // `EXEC` uses it only if it has a condition.
            uses_selected |= matches!(touch, Touch::Key(_));
            if let Touch::Database(named) = touch
                && !self.allows_database(named)
            {
                refused.get_or_insert(Failure::Database(index, named));
            }
        });
        if command.has(Traits::NEEDS_ALL_DATABASES) {
            refused.get_or_insert(Failure::Database(0, None));
        } else if uses_selected && !self.allows_database(Some(db)) {
            refused.get_or_insert(Failure::Database(0, Some(db)));
        }
        refused.map_or(Ok(()), Err)
    }

    /// Whether it holds all that the command reaches without naming it.
    pub fn check_reach(&self, command: &Command, db: u32) -> Result<(), Failure> {
        let Some((access, scope)) = super::unnamed_reach(command) else {
            return Ok(());
        };
        let reached = (scope == Scope::Selected).then_some(db);
        let has_databases = scope == Scope::Named || self.allows_database(reached);
        match (self.allows_all_in_sight(Need::of(access)), has_databases) {
            (false, _) => Err(Failure::EveryKey(0)),
            (_, false) => Err(Failure::Database(0, reached)),
            _ if command.has(Traits::SHOWS_MESSAGES) && !self.selector.all_channels => {
                Err(Failure::EveryChannel)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn allows_call(&self, command: &Command, request: Request<'_>) -> bool {
        let is_first = |allowed| {
            request
                .get(1)
                .is_some_and(|a| a.eq_ignore_ascii_case(allowed))
        };
        self.allows_command(command) || self.first_arguments(command).any(is_first)
    }

    #[inline]
    pub fn allows_command(&self, command: &Command) -> bool {
        self.commands.contains(command.id)
    }

    pub fn first_arguments(&self, command: &Command) -> impl Iterator<Item = &[u8]> {
        let own = self
            .first_arguments
            .iter()
            .filter(|(id, _)| *id == command.id);
        own.map(|(_, argument)| argument.as_slice())
    }

    pub fn has_commands(&self) -> bool {
        !self.commands.is_empty() || !self.first_arguments.is_empty()
    }

    /// One pattern must give all that is needed.
    #[inline]
    pub fn allows_key(&self, key: &[u8], need: Need) -> bool {
        self.selector.all_keys || self.keys.any(key, |granted| granted.contains(need))
    }

    pub fn allows_every_key(&self, need: Need) -> bool {
        !self.every_key.is_empty() && self.every_key.contains(need)
    }

    /// Like `allows_every_key`, where a namespace counts as the whole server. That is enough only
    /// for a request that the namespace is known to hold.
    pub fn allows_all_in_sight(&self, need: Need) -> bool {
        let every_key = self
            .inside
            .as_ref()
            .map_or(self.every_key, |inside| inside.every_key);
        !every_key.is_empty() && every_key.contains(need)
    }

    pub fn allows_channel(&self, channel: &[u8], usage: ChannelUse) -> bool {
        self.selector.all_channels
            || match usage {
                ChannelUse::Subscribe(ChannelKind::Pattern) => {
                    let whole = self.inside.as_ref().filter(|inside| inside.every_channel);
                    whole.is_some_and(|inside| inside.namespace.own(channel).is_some())
                        || self.selector.channels.iter().any(|c| c == channel)
                        || (self.own_prefixes.iter()).any(|own| begins_literally(channel, own))
                }
                _ => self.channels.any(channel, |()| true),
            }
    }

    /// `None` stands for every database.
    pub fn allows_database(&self, db: Option<u32>) -> bool {
        let granted = self.selector.databases.as_ref();
        granted.is_none_or(|granted| db.is_some_and(|db| granted.contains(&db)))
    }

    pub fn allows_all_data(&self) -> bool {
        self.allows_every_key(Need::all()) && self.allows_database(None)
    }

    /// Whether it allows everything, even commands that no table knows.
    pub fn is_unrestricted(&self) -> bool {
        let selector = &self.selector;
        selector.all_commands
            && selector.commands.iter().all(|(grants, _)| *grants)
            && selector.all_channels
            && self.allows_all_data()
    }
}

fn access_to_every_key(selector: &Selector) -> Need {
    let star = selector.keys.iter().find(|(_, glob)| glob == b"*");
    match selector.all_keys {
        true => Need::all(),
        false => star.map_or(Need::empty(), |(need, _)| *need),
    }
}

fn is_about_keys(command: &Command) -> bool {
    command.reach == Reach::KeyNames || (command.names_keys() && command.reach != Reach::Script)
}

fn is_about_channels(command: &Command) -> bool {
    command.reach == Reach::ChannelNames
        || command.has(Traits::PUBLISHES)
        || matches!(command.verb, Verb::Subscribe(_))
}
