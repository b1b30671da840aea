//! What ties the calls that the upstream shows to the user and the script that made them.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::Script;

/// Without it, nobody can make another user's ticket.
static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Stands for one script of one `learn` user. No client ever sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    pub(in crate::acl) user: u64,
    pub(in crate::acl) script: u64,
}

impl Ticket {
    pub fn new(user: &[u8], script: &Script<'_>) -> Self {
        Self {
            user: user_number(user),
            script: script_number(script),
        }
    }

    pub fn to_bits(self) -> u128 {
        (u128::from(self.user) << 64) | u128::from(self.script)
    }

    pub fn from_bits(bits: u128) -> Self {
        Self {
            user: (bits >> 64) as u64,
            script: bits as u64,
        }
    }
}

pub fn user_number(name: &[u8]) -> u64 {
    SECRET.hash_one(name)
}

pub fn script_number(script: &Script<'_>) -> u64 {
    SECRET.hash_one(script)
}
