//! The command table, and what a request touches.
//!
//! `commands.json` is Valkey 9.1's `COMMAND` reply, written by `scripts/generate-commands`.

mod command;
mod handling;
mod key_spec;
mod options;
mod reach;
mod row;
mod table;
mod touch;

pub use command::{Command, CommandId, Flags};
pub use handling::Handling;
pub use reach::{Listing, Reach, Scope};
pub use table::{Catalog, Category, Unresolved};
pub use touch::{Access, ChannelUse, Malformed, Touch};

#[cfg(test)]
mod tests;
