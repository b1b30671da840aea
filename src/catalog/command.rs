//! One entry of the command table.

use super::key_spec::KeySpec;
use super::options::Reader;
use super::{Category, Handling, Reach};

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

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub id: CommandId,
    /// In lower case; a subcommand's is `config|get`.
    pub name: Box<str>,
    pub parent: Option<CommandId>,
    pub subcommands: Vec<CommandId>,
    pub flags: Flags,
    pub reach: Reach,
    pub handling: Handling,
    /// Whether it acts on the selected database, so that `db=` applies to it.
    pub uses_selected_db: bool,
    pub(super) arity: i32,
    pub(super) categories: u128,
    pub(super) key_specs: Vec<KeySpec>,
    pub(super) reader: Reader,
}

impl Command {
    pub fn is_in(&self, category: Category) -> bool {
        self.categories & category.bit() != 0
    }

    /// Whether it may have `count` arguments, its name included.
    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        count == wanted || (self.arity < 0 && count > wanted)
    }

    /// The name without its parent's: `get` for `config|get`.
    pub fn short_name(&self) -> &str {
        self.name.rsplit('|').next().unwrap_or_default()
    }

    /// The name of its parent, or its own if it has none.
    pub fn family(&self) -> &str {
        self.name.split('|').next().unwrap_or_default()
    }

    /// Whether servers' own ACLs are known to find the wrong keys in it.
    pub fn misleads_key_specs(&self) -> bool {
        self.reader.replaces_key_specs()
    }
}
