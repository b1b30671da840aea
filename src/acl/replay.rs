//! What it takes to make one edit on several proxies, and to see that they agree.

use std::collections::BTreeSet;

use super::policy::{role_line, user_line};
use super::rules::{Style, Vocabulary, is_keyword};
use super::{Edit, Policy, file};
use crate::hash::sha256;

/// The rules without an argument that only take something away.
const REVOKING: &str = "off reset resetpass resetkeys resetchannels resetdbs resetroles \
    resetscripts nocommands clearselectors nojwt noshadow";

/// A user or a role that an edit names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject<'a> {
    User(&'a [u8]),
    Role(&'a [u8]),
}

impl Edit {
    pub fn subjects(&self) -> BTreeSet<Subject<'_>> {
        match self {
            Self::SetUser { name, .. } => [Subject::User(name)].into(),
            Self::SetRole { name, .. } => [Subject::Role(name)].into(),
            Self::DeleteUsers(names) => names.iter().map(|name| Subject::User(name)).collect(),
            Self::DeleteRoles(names) => names.iter().map(|name| Subject::Role(name)).collect(),
        }
    }

    pub fn deletes(&self) -> bool {
        matches!(self, Self::DeleteUsers(_) | Self::DeleteRoles(_))
    }

    /// Whether it takes something away, and gives nothing.
    pub fn only_revokes(&self) -> bool {
        let revokes = |rule: &Vec<u8>| {
            matches!(rule[..], [b'-' | b'<' | b'!', ..])
                || REVOKING.split(' ').any(|word| is_keyword(rule, word))
        };
        match self {
            Self::SetUser { rules, .. } | Self::SetRole { rules, .. } => {
                !rules.is_empty() && rules.iter().all(revokes)
            }
            Self::DeleteUsers(_) | Self::DeleteRoles(_) => true,
        }
    }

    /// The same edit, with hashes in place of passwords.
    pub fn without_passwords(&self) -> Self {
        let mut edit = self.clone();
        if let Self::SetUser { rules, .. } | Self::SetRole { rules, .. } = &mut edit {
            for rule in rules {
                if let Some(hashed) = file::hashed(rule) {
                    *rule = hashed;
                }
            }
        }
        edit
    }
}

impl Policy {
    /// Like `apply`, with one result whatever this proxy's upstream and settings are.
    /// `all_channels_by_default` is the setting where the edit was first made.
    pub fn replay(&self, edit: &Edit, all_channels_by_default: bool) -> Result<Self, Vec<u8>> {
        let known = Vocabulary {
            all_channels_by_default,
            in_file: true,
            ..self.vocabulary()
        };
        Ok(self.apply_knowing(edit, known)?.policy)
    }

    /// What a file would say of it, if it exists.
    pub fn line_of(&self, subject: Subject<'_>) -> Option<Vec<u8>> {
        Some(match subject {
            Subject::User(name) => user_line(name, self.users.get(name)?, Style::Exact),
            Subject::Role(name) => role_line(name, self.roles.get(name)?, Style::Exact),
        })
    }

    /// Equal for equal users, roles and rules, however their text is laid out.
    pub fn digest(&self) -> PolicyDigest {
        let users = self.users.keys().map(|name| Subject::User(name));
        let roles = self.roles.keys().map(|name| Subject::Role(name));
        let mut digest = PolicyDigest::default();
        digest.toggle(&self.rules.lines.join(&b'\n'));
        let lines = users.chain(roles).filter_map(|one| self.line_of(one));
        lines.for_each(|line| digest.toggle(&line));
        digest
    }
}

/// The exclusive or of the hashes of a policy's lines, so that an edit can bring it up to date.
#[derive(Clone, Copy, Default)]
pub struct PolicyDigest([u8; 32]);

impl PolicyDigest {
    /// Adds a line, or takes it out again.
    pub fn toggle(&mut self, line: &[u8]) {
        for (own, other) in self.0.iter_mut().zip(sha256(line)) {
            *own ^= other;
        }
    }

    /// 48 bits, which a metric can hold exactly. It is hashed once more, or the difference of two
    /// would be that of one user's line, against which passwords could be tried.
    pub fn shown(self) -> u64 {
        let hash = sha256(self.0);
        (hash.iter().take(6)).fold(0, |shown, byte| shown << 8 | u64::from(*byte))
    }
}
