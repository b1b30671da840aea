//! The table itself: building it, extending it, and finding a request's command in it.

use std::sync::{Arc, LazyLock};

use serde_json::{Value as Json, json};

use super::effect::Effect;
use super::layout::ArgumentLayout;
use super::row::{Row, assumed_access, items};
use super::verb::OWN_COMMANDS;
use super::{ChannelKind, Command, CommandId, Flags, Relay, Traits, Verb};
use super::{in_namespace, reach, reply_names, routing, traits, verb};
use crate::resp::Request;

/// In the order of Valkey's `ACL CAT`.
const CATEGORIES: &str = "keyspace read write set sortedset list hash string bitmap hyperloglog \
    geo stream pubsub admin fast slow blocking dangerous connection transaction scripting";

/// What other servers have and the built-in table lacks, apart from modules' dotted names.
const FOREIGN_NAMES: &str = "@bloom @cms @cuckoo @json @search @tdigest @timeseries @topk \
    @vectorset cluster|migration delex digest host: hotkeys post sflush stralgo trimslots vadd \
    vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim xackdel \
    xcfgset xdelex xidmprecord xnack";

/// How the requests of a browser begin. Old servers list them only in order to catch those.
const HTTP_WORDS: [&str; 2] = ["post", "host:"];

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

/// Why a request is not a well-formed call of a known command.
#[derive(Clone, Copy, Debug)]
pub enum Unresolved<'a> {
    UnknownCommand,
    UnknownSubcommand(&'a Command),
    WrongArity(&'a Command),
}

/// The commands and categories that are known.
#[derive(Clone, Debug, PartialEq)]
pub struct Catalog {
    commands: Vec<Command>,
    categories: Vec<String>,
    /// Open addressing over the top-level names, hashed without regard to case.
    by_name: Vec<Option<CommandId>>,
    for_lua: String,
}

impl Catalog {
    pub fn built_in() -> Arc<Self> {
        static BUILT_IN: LazyLock<Arc<Catalog>> = LazyLock::new(|| {
            let empty = Catalog {
                commands: Vec::new(),
                categories: CATEGORIES.split(' ').map(String::from).collect(),
                by_name: vec![None; SLOTS],
                for_lua: String::new(),
            };
            let valkey = serde_json::from_str(include_str!("commands.json")).unwrap_or_default();
            let extra = OWN_COMMANDS.iter().map(|(name, arity)| {
                json!([name, arity, ["admin", "noscript"], 0, 0, 0, ["@slow"]])
            });
            Arc::new(empty.extended(&valkey).extended(&extra.collect()))
        });
        BUILT_IN.clone()
    }

    /// Adds the commands and categories that are new in `reply`, a server's RESP2 answer to
    /// `COMMAND`. What is known already stays as it is.
    pub fn extended(&self, reply: &Json) -> Self {
        let mut catalog = self.clone();
        for row in items(reply).iter().filter_map(Row::read) {
            let subcommands = row.subcommands.iter().filter_map(Row::read);
            std::iter::once(row)
                .chain(subcommands)
                .for_each(|row| catalog.add(row));
        }
        catalog.for_lua = catalog.write_for_lua();
        catalog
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

    fn add(&mut self, row: Row<'_>) {
        let is_full = self.commands.len() >= SLOTS / 2;
        let is_trap = HTTP_WORDS.contains(&row.name.as_str());
        if is_full || is_trap || self.find(row.name.as_bytes()).is_some() {
            return;
        }
        let id = CommandId(self.commands.len() as u16);
        let parent = match row.name.split_once('|') {
            None => {
                let slot = self.slot(row.name.as_bytes());
                self.by_name[slot] = Some(id);
                None
            }
            Some((family, _)) => match self.top_level(family.as_bytes()).map(|c| c.id) {
                Some(parent) => {
                    self.commands[parent.index()].subcommands.push(id);
                    Some(parent)
                }
                None => return,
            },
        };
        let categories = row.categories.iter().filter_map(|name| self.intern(name));
        let categories = categories.fold(0, |bits, category| bits | category.bit());
        self.commands.push(compile(row, id, parent, categories));
    }

    fn intern(&mut self, category: &str) -> Option<Category> {
        let has_room = self.categories.len() < u128::BITS as usize;
        if has_room && self.category(category.as_bytes()).is_none() {
            self.categories.push(category.to_ascii_lowercase());
        }
        self.category(category.as_bytes())
    }
}

fn compile(row: Row<'_>, id: CommandId, parent: Option<CommandId>, categories: u128) -> Command {
    let is_opaque = row.key_specs.is_none();
    let key_specs = row.key_specs.unwrap_or_default();
    let layout = match ArgumentLayout::for_command(&row.name, &key_specs) {
        ArgumentLayout::Specs if is_opaque => ArgumentLayout::Opaque(assumed_access(row.flags)),
        layout => layout,
    };
    let names_keys = is_opaque || !key_specs.is_empty();
    let reach = reach::classify(&row.name, row.flags, names_keys);
    let is_data = |category: &&str| matches!(*category, "keyspace" | "read" | "write");
    let works_on_data = row.categories.iter().any(is_data) || row.flags.contains(Flags::MODULE);
    let verb = verb::classify(&row.name, row.flags, reach);
    let mut traits = traits::of(&row.name);
    // Modules word their own errors. Those that share links are known to do it with care.
    let is_foreign = row.flags.contains(Flags::MODULE) && verb != Verb::Relay(Relay::Stateless);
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
        script: traits::script_form(&row.name),
        effect: Effect::of(&row.name, row.flags),
        uses_selected_db: names_keys || (works_on_data && row.name != "swapdb"),
        name: row.name.into(),
        flags: row.flags,
        arity: row.arity,
        reach,
        categories,
        key_specs,
        layout,
    }
}

/// Whether some other server has a command or a category of this lower-case name.
pub fn is_foreign_name(name: &[u8]) -> bool {
    FOREIGN_NAMES
        .split(' ')
        .any(|known| known.as_bytes() == name)
}

impl Unresolved<'_> {
    /// Whether the request is a line of HTTP.
    pub fn is_http(self, request: Request<'_>) -> bool {
        matches!(self, Self::UnknownCommand) && HTTP_WORDS.iter().any(|word| request.is(0, word))
    }

    /// Redis's error for it.
    pub fn message(self, request: Request<'_>) -> Vec<u8> {
        /// Redis prints at most this much of a client's words, and stops at a NUL.
        const SHOWN: usize = 128;
        let shown = |word: &'_ [u8], room: usize| -> Vec<u8> {
            let text = word.iter().take_while(|byte| **byte != 0);
            text.take(room).copied().collect()
        };
        match self {
            Self::WrongArity(command) => {
                let name = &command.name;
                format!("ERR wrong number of arguments for '{name}' command").into()
            }
            Self::UnknownSubcommand(parent) => {
                let hint = format!("'. Try {} HELP.", parent.name.to_ascii_uppercase());
                let name = shown(request.arg(1), SHOWN);
                [b"ERR unknown subcommand '", &name[..], hint.as_bytes()].concat()
            }
            Self::UnknownCommand => {
                let mut args = Vec::new();
                for arg in request.args_from(1) {
                    let Some(room @ 1..) = SHOWN.checked_sub(args.len()) else {
                        break;
                    };
                    args.extend([b"'", &shown(arg, room)[..], b"' "].concat());
                }
                let name = shown(request.arg(0), SHOWN);
                let middle = b"', with args beginning with: ";
                [b"ERR unknown command '", &name[..], middle, &args].concat()
            }
        }
    }
}
