//! The command table: every fact about a command, and what a request touches. No other module
//! knows a command by its name.
//!
//! `commands.json` is Valkey 9.1's `COMMAND` reply, written by `scripts/generate-commands`.

mod command;
mod effect;
mod in_namespace;
mod key_spec;
mod layout;
mod lua;
mod reach;
mod reply_names;
mod routing;
mod row;
mod secrets;
mod table;
mod touch;
mod traits;
mod verb;

pub use command::{Command, CommandId, Flags};
pub use in_namespace::{InNamespace, NamespaceVerb};
pub use reach::{Reach, Scope};
pub use reply_names::ReplyNames;
pub use routing::{Join, Routing, Spread};
pub use secrets::{as_shown, is_secret_setting};
pub use table::{Catalog, Category, Unresolved, is_foreign_name};
pub use touch::{Access, ChannelKind, ChannelUse, Malformed, Touch};
pub use traits::{ScriptForm, Traits};
pub use verb::{
    AclVerb, ClientVerb, ClusterVerb, ConfigVerb, ConnectionVerb, Listing, Relay, ServerVerb,
    TrackingVerb, TransactionVerb, Verb,
};

#[cfg(test)]
mod tests;
