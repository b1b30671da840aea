//! The commands that a client will need one day, though it may not have sent them yet.

use super::{Catalog, Command};

/// A client that sends one of the first also sends the others: after `NOSCRIPT`, after an error,
/// or when it closes.
const COMPANIONS: [(&str, &str); 10] = [
    ("eval evalsha", "eval evalsha script|load script|exists"),
    (
        "eval_ro evalsha_ro",
        "eval_ro evalsha_ro script|load script|exists",
    ),
    ("script|load script|exists", "script|load script|exists"),
    ("multi exec discard", "multi exec discard"),
    ("watch", "unwatch multi exec discard"),
    ("subscribe", "unsubscribe"),
    ("psubscribe", "punsubscribe"),
    ("ssubscribe", "sunsubscribe"),
    ("client|tracking", "client|id"),
    (
        "cluster|slots cluster|shards cluster|nodes",
        "cluster|slots cluster|shards cluster|nodes asking readonly",
    ),
];
/// Harmless, and part of how clients set up a connection and check on it.
const UPKEEP: &str = "ping select client|setname client|setinfo";
/// Some clients send these too when they connect.
const HANDSHAKE: &str = "info echo client|id";

impl Catalog {
    pub fn companions<'a>(&'a self, command: &'a Command) -> impl Iterator<Item = &'a Command> {
        (COMPANIONS.iter())
            .filter(|(names, _)| names.split(' ').any(|name| *name == *command.name))
            .flat_map(|(_, companions)| self.named(companions))
    }

    pub fn upkeep_commands(&self) -> impl Iterator<Item = &Command> {
        self.named(UPKEEP)
    }

    pub fn handshake_commands(&self) -> impl Iterator<Item = &Command> {
        self.named(HANDSHAKE)
    }

    /// Whether it is in `@admin` or `@dangerous`.
    pub fn is_dangerous(&self, command: &Command) -> bool {
        let is_in = |name: &[u8]| self.category(name).is_some_and(|one| command.is_in(one));
        is_in(b"admin") || is_in(b"dangerous")
    }

    fn named(&self, names: &'static str) -> impl Iterator<Item = &Command> {
        names
            .split(' ')
            .filter_map(|name| self.find(name.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_is_in_the_table() {
        let catalog = Catalog::built_in();
        let lists = COMPANIONS.into_iter().flat_map(<[_; 2]>::from);
        for names in lists.chain([UPKEEP, HANDSHAKE]) {
            assert_eq!(
                catalog.named(names).count(),
                names.split(' ').count(),
                "{names}"
            );
        }
    }
}
