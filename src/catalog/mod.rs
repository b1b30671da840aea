//! The command table: every fact about a command, and what a request touches. No other module
//! knows a command by its name.
//!
//! `commands.json` is Valkey 9.1's `COMMAND` reply, the reference, and `redis_commands.json` what
//! Redis 8.2 has beyond it. `scripts/generate-commands` writes both.

mod command;
mod companions;
mod effect;
mod families;
mod forms;
mod in_namespace;
mod key_spec;
mod layout;
mod lua;
mod reach;
mod reply_names;
mod revision;
mod routing;
mod row;
mod secrets;
mod sentinel;
mod table;
mod touch;
mod traits;
mod twin;
mod unresolved;
mod verb;

pub use command::{Command, CommandId, Flags};
pub use families::is_foreign_name;
pub use in_namespace::{InNamespace, NamespaceVerb};
pub use reach::{Reach, Scope};
pub use reply_names::ReplyNames;
pub use routing::{Audience, Join, Routing, Spread};
pub use secrets::{as_shown, is_secret_setting};
pub use sentinel::{SentinelVerb, is_sentinel_event, may_be_sentinel_event};
pub use table::{Catalog, Category};
pub use touch::{Access, ChannelKind, ChannelUse, Malformed, Touch};
pub use traits::{ScriptForm, Traits};
pub use twin::{Twin, TwinForm};
pub use unresolved::Unresolved;
pub use verb::{
    AclVerb, ClientVerb, ClusterVerb, ConfigVerb, ConnectionVerb, Listing, Relay, ServerVerb,
    TrackingVerb, TransactionVerb, Verb,
};

#[cfg(test)]
mod tests;
