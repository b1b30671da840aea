//! What the operator and the upstream decide, beside the policy's own text.

use std::collections::BTreeSet;
use std::sync::Arc;

/// How commands that name no key are treated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Isolation {
    /// Filter listings, and refuse commands that reach keys outside the user's patterns
    #[default]
    Strict,
    /// Leave commands that name no key as Redis's ACL does
    Redis,
}

/// What bears on decisions beside the policy's text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub isolation: Isolation,
    pub all_channels_by_default: bool,
    /// `None` if scripts cannot run as mirror users.
    pub mirrors: Option<Arc<MirrorDialect>>,
}

impl Settings {
    pub fn with_all_channels(&self, all_channels_by_default: bool) -> Self {
        Self {
            all_channels_by_default,
            ..self.clone()
        }
    }
}

/// What the upstream's own ACL can say.
#[derive(Debug, PartialEq)]
pub struct MirrorDialect {
    pub version: (u32, u32),
    /// Its `ACL CAT fast` and `slow`, in lower case; from 7.0 on with `a|b` subcommands.
    pub commands: BTreeSet<String>,
    /// It has nodes whose addresses no client may learn.
    pub hides_nodes: bool,
}
