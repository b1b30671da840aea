//! A set of commands, as a bitmap over their ids.

use crate::catalog::{Catalog, Command, CommandId};

/// A set of commands.
#[derive(Clone, Default)]
pub struct CommandSet(Vec<u64>);

impl CommandSet {
    pub fn of<'a>(commands: impl IntoIterator<Item = &'a Command>) -> Self {
        let mut set = Self::default();
        for command in commands {
            set.put(command.id, true);
        }
        set
    }

    #[inline]
    pub fn contains(&self, id: CommandId) -> bool {
        let word = self.0.get(id.index() / 64);
        word.is_some_and(|word| word >> (id.index() % 64) & 1 == 1)
    }

    pub fn put(&mut self, id: CommandId, is_member: bool) {
        let (word, bit) = (id.index() / 64, id.index() % 64);
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        self.0[word] = self.0[word] & !(1 << bit) | u64::from(is_member) << bit;
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }
}

/// What `command`, `command|subcommand` or `@category` stands for, with the subcommands of each.
pub fn named<'a>(name: &[u8], catalog: &'a Catalog) -> Vec<&'a Command> {
    let mut found: Vec<_> = match name {
        [b'@', name @ ..] => {
            let category = catalog.category(name);
            let is_in = |command: &&Command| category.is_some_and(|c| command.is_in(c));
            catalog.commands().iter().filter(is_in).collect()
        }
        _ => catalog.find(name).into_iter().collect(),
    };
    let subcommands = found.iter().flat_map(|command| &command.subcommands);
    let subcommands: Vec<_> = subcommands.map(|id| catalog.command(*id)).collect();
    found.extend(subcommands);
    found
}
