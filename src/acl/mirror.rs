//! A user's rights in the upstream's own ACL language, to confine what a script calls.

use super::Name;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct MirrorRules {
    pub owner: Name,
    /// Arguments for the upstream's `ACL SETUSER name reset on #hash …`.
    pub rules: Vec<Vec<u8>>,
}
