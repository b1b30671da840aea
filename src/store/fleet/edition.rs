//! A policy with its digest and size, which an edit keeps up to date at its own cost.

use std::sync::Arc;

use super::NAME;
use super::history::{Change, Deed};
use crate::acl::{Edit, Policy, PolicyDigest};
use crate::audit::printable;
use crate::store::StoreError;
use crate::store::in_force::InForce;

/// Known of a policy without printing it.
#[derive(Clone, Copy, Default)]
pub(super) struct Measures {
    pub digest: PolicyDigest,
    /// At least the length of its text.
    pub size_bound: usize,
}

/// One state of the fleet's policy.
#[derive(Clone)]
pub(super) struct Edition {
    pub policy: Policy,
    pub measures: Measures,
}

impl Edition {
    /// Reads a stored text, and applies a log to it.
    pub async fn parse(
        text: &Arc<[u8]>,
        log: Vec<Change>,
        in_force: &InForce,
    ) -> Result<Self, StoreError> {
        let policy = in_force.parse_assuming(text, NAME, false).await?.policy;
        let size_bound = text.len();
        let measure = move |_: &Policy| {
            let digest = policy.digest();
            let measures = Measures { digest, size_bound };
            let mut edition = Self { policy, measures };
            log.iter().try_for_each(|change| edition.follow(change))?;
            Ok(edition)
        };
        in_force.derive(measure).await?
    }

    /// The text to store for `policy`, and what every proxy will make of that.
    pub async fn print(policy: Policy, in_force: &InForce) -> Result<Printed, StoreError> {
        let text = in_force.derive(move |_| stored_text(&policy)).await?;
        let edition = Self::parse(&text, Vec::new(), in_force).await?;
        Ok(Printed { text, edition })
    }

    pub fn follow(&mut self, change: &Change) -> Result<(), StoreError> {
        let Deed::Edit(edit, all_channels) = &change.deed else {
            return Ok(());
        };
        let unusable = |refusal: Vec<u8>| StoreError::Unusable {
            revision: change.stamp.revision,
            cause: printable(&refusal),
        };
        self.replay(edit, *all_channels).map_err(unusable)
    }

    pub fn replay(&mut self, edit: &Edit, all_channels: bool) -> Result<(), Vec<u8>> {
        let next = self.policy.replay(edit, all_channels)?;
        for subject in edit.subjects() {
            let lines = [&self.policy, &next].map(|policy| policy.line_of(subject));
            for line in lines.iter().flatten() {
                self.measures.digest.toggle(line);
            }
            self.measures.size_bound += lines[1].as_ref().map_or(0, |new| new.len() + "\r\n".len());
        }
        self.policy = next;
        Ok(())
    }
}

/// A whole policy, ready to be stored.
#[derive(Clone)]
pub(super) struct Printed {
    pub text: Arc<[u8]>,
    pub edition: Edition,
}

/// Written for `resetchannels` as the default, since proxies may differ in that setting.
pub(super) fn stored_text(policy: &Policy) -> Arc<[u8]> {
    let settings = policy.settings().with_all_channels(false);
    let policy = policy.rebased(policy.catalog().clone(), settings);
    policy.to_text_without_passwords().into()
}
