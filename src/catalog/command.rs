//! One entry of the command table.

use super::effect::Effect;
use super::families;
use super::forms::Forms;
use super::key_spec::KeySpec;
use super::layout::ArgumentLayout;
use super::twin::Twin;
use super::{Category, InNamespace, Reach, ReplyNames, Routing, ScriptForm, Traits, Verb};

/// A dense index into the table. Subcommands have ids of their own, and extending the table
/// changes no id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CommandId(pub(super) u16);

impl CommandId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

bitflags::bitflags! {
    /// The flags of `COMMAND` that matter here, under the same names.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u16 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const ADMIN = 1 << 2;
        const NOSCRIPT = 1 << 3;
        const NO_AUTH = 1 << 4;
        const NO_MULTI = 1 << 5;
        const BLOCKING = 1 << 6;
        const PUBSUB = 1 << 7;
        const MODULE = 1 << 8;
        const MOVABLEKEYS = 1 << 9;
    }
}

/// All that is known of a command or a subcommand.
#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub id: CommandId,
    /// In lower case; a subcommand's is `config|get`.
    pub name: Box<str>,
    pub parent: Option<CommandId>,
    pub subcommands: Vec<CommandId>,
    pub flags: Flags,
    pub reach: Reach,
    pub verb: Verb,
    pub routing: Routing,
    pub reply_names: ReplyNames,
    pub in_namespace: InNamespace,
    pub traits: Traits,
    /// Set if it is a blocking pop.
    pub twin: Option<Twin>,
    /// Set if it runs a script.
    pub script: Option<ScriptForm>,
    /// Whether it acts on the selected database, so that `db=` applies to it.
    pub uses_selected_db: bool,
    /// Whether it is of the reference, or the upstream lists it.
    pub is_offered: bool,
    pub(super) forms: Forms,
    pub(super) categories: u128,
    pub(super) key_specs: Vec<KeySpec>,
    pub(super) layout: ArgumentLayout,
    pub(super) effect: Effect,
}

impl Command {
    pub fn is_in(&self, category: Category) -> bool {
        self.categories & category.bit() != 0
    }

    /// Whether it may have `count` arguments, its name included.
    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        self.forms.takes(count)
    }

    #[inline]
    pub fn has(&self, one: Traits) -> bool {
        self.traits.contains(one)
    }

    /// The name of its parent, or its own if it has none.
    pub fn family(&self) -> &str {
        self.name.split('|').next().unwrap_or_default()
    }

    /// Whether servers' own ACLs are known to find the wrong keys in it.
    pub fn misleads_key_specs(&self) -> bool {
        self.layout.replaces_key_specs()
    }

    /// Whether a request for it can name a key.
    pub fn names_keys(&self) -> bool {
        !self.key_specs.is_empty() || self.misleads_key_specs()
    }

    /// Whether it is of a module that is not known to insist on the keys that it declares.
    pub fn may_omit_keys(&self) -> bool {
        self.flags.contains(Flags::MODULE) && self.has(Traits::MAY_SPLIT_REPLY) && self.takes(1)
    }

    /// Whether the upstream has it, though it may be in neither `@fast` nor `@slow` there.
    pub fn is_offered_vector_set(&self) -> bool {
        self.is_offered && families::is_vector_set(&self.name)
    }

    /// Whether a request for it can name a consumer group.
    pub fn names_groups(&self) -> bool {
        matches!(
            self.layout,
            ArgumentLayout::Group(_) | ArgumentLayout::Xread
        )
    }
}
