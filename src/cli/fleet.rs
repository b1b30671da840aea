//! The flags of `serve` that say how a policy store is used.

use std::time::Duration;

use super::values::time_limit;
use crate::net::Target;
use crate::store::{StoreFormat, StoreOptions};

/// The store confirms the policy five times a second, so less would refuse for a hiccup.
const LEAST_STALENESS: Duration = Duration::from_secs(1);

/// How the store is used.
#[derive(clap::Args)]
pub(super) struct FleetArgs {
    /// The format to write to the store; 1 while older proxies use it too
    #[arg(
        long,
        env = "RESPGATE_POLICY_STORE_FORMAT",
        value_name = "FORMAT",
        default_value = "2",
        requires = "policy_store"
    )]
    policy_store_format: StoreFormat,
    /// Refuse requests once the store has not confirmed the policy for this long; 0 means never
    #[arg(
        long,
        env = "RESPGATE_POLICY_MAX_STALENESS",
        value_name = "TIME",
        default_value = "0",
        value_parser = staleness,
        requires = "policy_store"
    )]
    policy_max_staleness: Duration,
}

impl FleetArgs {
    pub fn options(&self, target: Target) -> StoreOptions {
        StoreOptions {
            target,
            format: self.policy_store_format,
            max_staleness: self.policy_max_staleness,
        }
    }
}

fn staleness(text: &str) -> Result<Duration, String> {
    Some(time_limit(text)?)
        .filter(|limit| *limit >= LEAST_STALENESS)
        .ok_or("must be at least 1s, or 0 for no limit".into())
}
