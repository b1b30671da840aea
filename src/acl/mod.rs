//! Users, roles, rules, the file format and the decision.

mod addresses;
mod denial;
mod edit;
mod glob;
mod mirror;
mod settings;

pub use addresses::{Addresses, Peer};
pub use denial::Reason;
pub use edit::Edit;
pub use glob::glob_matches;
pub use mirror::MirrorRules;
pub use settings::{Isolation, MirrorDialect, Settings};

/// The name of a user or a role.
pub type Name = std::sync::Arc<[u8]>;
