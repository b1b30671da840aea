//! Users, roles, rules, the file format and the decision.
//!
//! `file` and `edit` turn text into the `rules` that a `Policy` holds. `decision` compiles those
//! for one client, and is the only place that says yes or no. `change` says whom a new policy
//! concerns.

mod addresses;
mod change;
mod decision;
mod disposal;
mod edit;
mod explain;
mod file;
mod glob;
mod learn;
mod listing;
mod login;
mod namespace;
mod pattern_index;
mod policy;
mod replay;
mod rules;
mod settings;
mod token;
mod users;

pub use addresses::{Addresses, Peer};
pub use change::{Affected, Change, Succession};
pub use decision::{
    Denial, Finding, MirrorRules, Permit, Principal, Reason, Refused, RefusedKind, Sight, Ticket,
    keyspace_event,
};
pub use edit::Edit;
pub use explain::explain;
pub use file::{Diagnostic, Parsed, decode};
pub use glob::{can_begin_with, glob_matches, glob_matches_cheaply};
pub use learn::{Learner, Phase, ScriptCall, Suggestion};
pub use listing::Strings;
pub use login::{Admission, Credential, LoginRefusal};
pub use namespace::Namespace;
pub use policy::{Policy, PolicyCell, Stamp};
pub use replay::{PolicyDigest, Subject};
pub use settings::{Isolation, MirrorDialect, Settings};
pub use token::TokenKeys;

/// The name of a user or a role.
pub type Name = std::sync::Arc<[u8]>;

#[cfg(test)]
mod tests;
