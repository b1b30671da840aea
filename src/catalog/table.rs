//! The table itself: building it, extending it, and finding a request's command in it.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use foldhash::quality::FixedState;
use serde_json::{Value as Json, json};

use super::effect::Effect;
use super::forms::{Forms, Further};
use super::layout::ArgumentLayout;
use super::revision::{Listed, revise};
use super::row::{Row, assumed_access, items, subcommands};
use super::unresolved::HTTP_WORDS;
use super::verb::OWN_COMMANDS;
use super::{ChannelKind, Command, CommandId, Flags, Relay, Traits, Unresolved, Verb};
use super::{families, in_namespace, reach, reply_names, routing, traits, twin, verb};
use crate::resp::Request;

/// In the order of Valkey's `ACL CAT`.
const CATEGORIES: &str = "keyspace read write set sortedset list hash string bitmap hyperloglog \
    geo stream pubsub admin fast slow blocking dangerous connection transaction scripting";

/// Valkey's commands and the proxy's own, in the order of their ids.
static REFERENCE: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let own = OWN_COMMANDS
        .iter()
        .map(|(name, arity)| json!([name, arity, ["admin", "noscript"], 0, 0, 0, ["@slow"]]));
    let mut rows = rows_in(include_str!("commands.json"));
    rows.extend(own.filter_map(|row| Row::read(&row)));
    rows
});

/// Slots of the name index. Half stay empty, so that every search ends.
const SLOTS: usize = 4096;

/// An ACL category, such as `@read`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Category(u8);

impl Category {
    pub(super) fn bit(self) -> u128 {
        1 << self.0
    }
}

/// The commands and categories that are known.
#[derive(Clone, Debug, PartialEq)]
pub struct Catalog {
    commands: Vec<Command>,
    categories: Vec<String>,
    /// Open addressing over the top-level names, hashed without regard to case.
    by_name: Vec<Option<CommandId>>,
    for_lua: String,
    lua_version: u64,
}

impl Catalog {
    pub fn built_in() -> Arc<Self> {
        static BUILT_IN: LazyLock<Arc<Catalog>> = LazyLock::new(|| {
            let mut catalog = Catalog {
                commands: Vec::new(),
                categories: CATEGORIES.split(' ').map(String::from).collect(),
                by_name: vec![None; SLOTS],
                for_lua: String::new(),
                lua_version: 0,
            };
            let redis = rows_in(include_str!("redis_commands.json"));
            for row in REFERENCE.iter().cloned().chain(redis) {
                catalog.put(row, None);
            }
            Arc::new(catalog.extended(&Json::Null))
        });
        BUILT_IN.clone()
    }

    /// The table for a server whose RESP2 answer to `COMMAND` is `reply`. No id changes. A command
    /// of the reference is revised by the server's row, and any other is what that row says.
    pub fn extended(&self, reply: &Json) -> Self {
        self.extended_among(reply, &[])
    }

    /// The same for a Cluster's node, among nodes of other releases that have answered `others`,
    /// or null if they refused. Those add caution, and no command.
    pub fn extended_among(&self, reply: &Json, others: &[&Json]) -> Self {
        let others: Vec<_> = others.iter().copied().map(rows_by_name).collect();
        let mut catalog = self.clone();
        for command in catalog.commands.iter_mut().skip(REFERENCE.len()) {
            command.is_offered = false;
        }
        for listed in items(reply) {
            let Some(row) = Row::read(listed) else {
                continue;
            };
            let mut parts: Vec<_> = subcommands(listed).iter().filter_map(Row::read).collect();
            // Before 7.0, one row stands for all the subcommands.
            if let Some(family) = self.find(row.name.as_bytes()).filter(|_| !row.is_detailed) {
                let known = (family.subcommands.iter()).filter_map(|id| REFERENCE.get(id.index()));
                parts.extend(known.map(|part| Row {
                    name: part.name.clone(),
                    ..row.clone()
                }));
            }
            for row in std::iter::once(row).chain(parts) {
                let elsewhere = others.iter().filter_map(|rows| counterpart(&row, rows));
                let (elsewhere, name): (Vec<_>, _) = (elsewhere.collect(), row.name.clone());
                catalog.adopt(row, &elsewhere);
                if elsewhere.len() < others.len()
                    && let Some(id) = catalog.find(name.as_bytes()).map(|command| command.id)
                {
                    catalog.commands[id.index()].traits |= Traits::LACKING_ON_A_NODE;
                }
            }
        }
        catalog.for_lua = catalog.write_for_lua();
        catalog.lua_version = FixedState::default().hash_one(&catalog.for_lua);
        catalog
    }

    /// Differs between tables whose `for_lua` does.
    pub fn lua_version(&self) -> u64 {
        self.lua_version
    }

    /// ` name=code` for every command that a script can call; see `lua.rs`.
    pub fn for_lua(&self) -> &str {
        &self.for_lua
    }

    /// Every command and subcommand, in the order of their ids.
    pub fn commands(&self) -> &[Command] {
        &self.commands
    }

    pub fn command(&self, id: CommandId) -> &Command {
        &self.commands[id.index()]
    }

    pub fn categories(&self) -> &[String] {
        &self.categories
    }

    /// Those of the reference, and those that the upstream has a command in.
    pub fn offered_categories(&self) -> impl Iterator<Item = &String> {
        let offered = self.commands.iter().filter(|command| command.is_offered);
        let bits = offered.fold(0, |bits, command| bits | command.categories);
        let numbered = self.categories.iter().zip(0..);
        numbered.filter_map(move |(name, n)| (bits & Category(n).bit() != 0).then_some(name))
    }

    pub fn category(&self, name: &[u8]) -> Option<Category> {
        let named = |known: &String| known.as_bytes().eq_ignore_ascii_case(name);
        Some(Category(self.categories.iter().position(named)? as u8))
    }

    /// Finds `get` or `config|get`, in any case.
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        match memchr::memchr(b'|', name) {
            None => self.top_level(name),
            Some(bar) => self.subcommand(self.top_level(&name[..bar])?, &name[bar + 1..]),
        }
    }

    /// The command that makes this kind of subscription.
    pub fn subscriber(&self, kind: ChannelKind) -> Option<&Command> {
        self.top_level(match kind {
            ChannelKind::Plain => b"subscribe",
            ChannelKind::Pattern => b"psubscribe",
            ChannelKind::Shard => b"ssubscribe",
        })
    }

    /// Whether the upstream's error says which command a transaction cannot hold. Valkey's does,
    /// and only Valkey counts `MULTI` among them.
    pub fn names_refused_commands(&self) -> bool {
        (self.top_level(b"multi")).is_some_and(|multi| multi.flags.contains(Flags::NO_MULTI))
    }

    #[inline]
    pub fn resolve(&self, request: Request<'_>) -> Result<&Command, Unresolved<'_>> {
        let mut command = self
            .top_level(request.arg(0))
            .ok_or(Unresolved::UnknownCommand)?;
        if !command.subcommands.is_empty() && request.count() > 1 {
            command = self
                .subcommand(command, request.arg(1))
                .ok_or(Unresolved::UnknownSubcommand(command))?;
        }
        if command.takes(request.count()) {
            Ok(command)
        } else if (command.forms).upstream_admits(request.count(), Further::Refused) {
            Err(Unresolved::NewerForm(command))
        } else {
            Err(Unresolved::WrongArity(command))
        }
    }

    #[inline]
    fn top_level(&self, name: &[u8]) -> Option<&Command> {
        self.by_name[self.slot(name)].map(|id| self.command(id))
    }

    /// The slot that holds `name`, or the empty one where it belongs.
    #[inline]
    fn slot(&self, name: &[u8]) -> usize {
        let mix = |hash: usize, byte: &u8| hash.wrapping_mul(31) ^ usize::from(byte | 0x20);
        let mut slot = name.iter().take(32).fold(0, mix) % SLOTS;
        while let Some(id) = self.by_name[slot] {
            if self.command(id).name.as_bytes().eq_ignore_ascii_case(name) {
                break;
            }
            slot = (slot + 1) % SLOTS;
        }
        slot
    }

    fn subcommand(&self, parent: &Command, name: &[u8]) -> Option<&Command> {
        let mut subcommands = parent.subcommands.iter().map(|id| self.command(*id));
        subcommands
            .find(|sub| sub.name.as_bytes()[parent.name.len() + 1..].eq_ignore_ascii_case(name))
    }

    fn adopt(&mut self, theirs: Row, elsewhere: &[Row]) {
        let id = self.find(theirs.name.as_bytes()).map(|known| known.id);
        let is_disputed = elsewhere
            .iter()
            .any(|row| row.key_specs != theirs.key_specs);
        let known = id.and_then(|id| REFERENCE.get(id.index()));
        match known.or(is_disputed.then_some(&theirs)) {
            None => self.put(theirs, None),
            Some(known) => {
                let is_new = |name: &str| !CATEGORIES.split(' ').any(|old| old == name);
                let (row, listed) = revise(known, &theirs, elsewhere, is_new);
                self.put(row, Some(listed));
            }
        }
    }

    /// Adds a command, or replaces the one of its name.
    fn put(&mut self, row: Row, listed: Option<Listed>) {
        let known = self.find(row.name.as_bytes()).map(|c| (c.id, c.parent));
        let Some((id, parent)) = known.or_else(|| self.make_room(&row.name)) else {
            return;
        };
        let categories = row.categories.iter().filter_map(|name| self.intern(name));
        let categories = categories.fold(0, |bits, category| bits | category.bit());
        let mut command = compile(row, listed, (id, parent), categories);
        match self.commands.get_mut(id.index()) {
            Some(old) => {
                command.subcommands = std::mem::take(&mut old.subcommands);
                *old = command;
            }
            None => self.commands.push(command),
        }
    }

    /// The id for a new command, and its parent's. The command must be pushed next.
    fn make_room(&mut self, name: &str) -> Option<(CommandId, Option<CommandId>)> {
        if self.commands.len() >= SLOTS / 2 || HTTP_WORDS.contains(&name) {
            return None;
        }
        let id = CommandId(self.commands.len() as u16);
        let Some((family, _)) = name.split_once('|') else {
            let slot = self.slot(name.as_bytes());
            self.by_name[slot] = Some(id);
            return Some((id, None));
        };
        let parent = self.top_level(family.as_bytes())?.id;
        self.commands[parent.index()].subcommands.push(id);
        Some((id, Some(parent)))
    }

    fn intern(&mut self, category: &str) -> Option<Category> {
        let has_room = self.categories.len() < u128::BITS as usize;
        if has_room && self.category(category.as_bytes()).is_none() {
            self.categories.push(category.to_ascii_lowercase());
        }
        self.category(category.as_bytes())
    }
}

fn rows_in(table: &str) -> Vec<Row> {
    let table = serde_json::from_str(table).unwrap_or_default();
    items(&table).iter().filter_map(Row::read).collect()
}

fn rows_by_name(reply: &Json) -> HashMap<String, Row> {
    let parts = items(reply).iter().flat_map(subcommands);
    let rows = items(reply).iter().chain(parts).filter_map(Row::read);
    rows.map(|row| (row.name.clone(), row)).collect()
}

/// Another release's row for the same command, if it has the command or does not say.
fn counterpart(row: &Row, rows: &HashMap<String, Row>) -> Option<Row> {
    let family = (row.name.split_once('|')).and_then(|(family, _)| rows.get(family));
    let does_not_say = rows.is_empty() || family.is_some_and(|family| !family.is_detailed);
    let vague = || Row {
        is_detailed: false,
        ..row.clone()
    };
    (rows.get(&row.name).cloned()).or_else(|| does_not_say.then(vague))
}

fn compile(
    row: Row,
    listed: Option<Listed>,
    (id, parent): (CommandId, Option<CommandId>),
    categories: u128,
) -> Command {
    let is_opaque = row.key_specs.is_none();
    let key_specs = row.key_specs.unwrap_or_default();
    let layout = match ArgumentLayout::for_command(&row.name, &key_specs) {
        ArgumentLayout::Specs if is_opaque => ArgumentLayout::Opaque(assumed_access(row.flags)),
        layout => layout,
    };
    let names_keys = is_opaque || !key_specs.is_empty();
    let reach = reach::classify(&row.name, row.flags, names_keys);
    let is_data = |category: &String| matches!(&category[..], "keyspace" | "read" | "write");
    let works_on_data = row.categories.iter().any(is_data) || row.flags.contains(Flags::MODULE);
    let verb = verb::classify(&row.name, row.flags, reach);
    let mut traits = traits::of(&row.name);
    traits |= listed.map_or(traits::suspected(&row.name), |listed| listed.oversights);
    // Modules word their own errors. Vector sets, and those that share links, do it with care.
    let is_foreign = row.flags.contains(Flags::MODULE)
        && verb != Verb::Relay(Relay::Stateless)
        && !families::is_vector_set(&row.name);
    let may_split = is_foreign || verb == Verb::Relay(Relay::Script);
    traits.set(Traits::MAY_SPLIT_REPLY, may_split);
    Command {
        id,
        parent,
        subcommands: Vec::new(),
        verb,
        traits,
        in_namespace: in_namespace::classify(&row.name, verb, row.flags, reach),
        routing: routing::classify(&row.name),
        reply_names: reply_names::classify(&row.name),
        twin: twin::of(&row.name),
        script: traits::script_form(&row.name),
        effect: Effect::of(&row.name, row.flags),
        uses_selected_db: names_keys || (works_on_data && row.name != "swapdb"),
        name: row.name.into(),
        flags: row.flags,
        is_offered: true,
        forms: match listed {
            Some(listed) => Forms::revised(row.arity, listed, (verb, reach, row.flags), layout),
            None => Forms::of_arity(row.arity),
        },
        reach,
        categories,
        key_specs,
        layout,
    }
}
