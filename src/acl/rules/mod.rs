//! The rule language. Rules are kept as text, because the command table can grow later.

mod citation;
mod fault;
mod grants;
mod guard;
mod limit;
mod names;
mod placeholder;
mod selector;
mod user;
mod who;

use std::sync::Arc;

use bstr::ByteSlice;

pub(super) use fault::{Fault, Mistake, closest};
pub(super) use grants::{Grants, Scripts, join_selectors, without_secret};
pub(super) use guard::{Guard, Kinds, TargetKind};
pub use limit::Limits;
pub(super) use names::{Vocabulary, awaits_upstream};
pub(super) use placeholder::{expand, placeholders};
pub(super) use selector::{Need, Selector, Style, enclose};
pub(super) use user::{User, check_role_name};
pub(super) use who::{Client, Meaning, Who, is_group_name};

/// The lines that belong to no user or role.
#[derive(Clone, Default)]
pub(super) struct Rules {
    /// Each group with its number, after the groups that it mentions.
    pub groups: Vec<(usize, Who)>,
    pub guards: Vec<Arc<Guard>>,
    pub limits: Vec<(Who, Limits)>,
    pub trusts: Vec<(Who, super::Name)>,
    /// All of them as they were written.
    pub lines: Vec<Vec<u8>>,
}

impl Rules {
    /// A test of whether a WHO describes `client`.
    pub fn describing<'a>(&self, client: Client<'a>) -> impl Fn(&Who) -> bool + use<'a> {
        let mut is_member = vec![false; self.groups.len()];
        for (number, who) in &self.groups {
            is_member[*number] = who.matches(client, &is_member);
        }
        move |who| who.matches(client, &is_member)
    }

    /// Gives the meaning of any of its WHOs.
    pub fn meanings(&self) -> impl Fn(&Who) -> Meaning + use<> {
        let mut groups = vec![Meaning::default(); self.groups.len()];
        for (number, who) in &self.groups {
            groups[*number] = who.meaning(&groups);
        }
        move |who| who.meaning(&groups)
    }

    /// A test of whether a WHO may describe some client of `client`'s user.
    pub fn possibly_describing<'a>(&self, client: Client<'a>) -> impl Fn(&Who) -> bool + use<'a> {
        let mut groups = vec![None; self.groups.len()];
        for (number, who) in &self.groups {
            groups[*number] = who.settled_for(client, &groups);
        }
        move |who| who.settled_for(client, &groups) != Some(false)
    }
}

/// What follows `prefix`, which may be in any case.
pub(super) fn after<'a>(word: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = word.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

pub(super) fn is_keyword(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// C's `isspace`.
pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Whether no name or pattern may hold this byte.
pub(super) fn is_forbidden(byte: u8) -> bool {
    byte == 0 || is_space(byte)
}

/// Whether a client's text can stand in a rule that is shown to somebody, and be copied from there.
/// With a space in it, it would be several rules.
pub(super) fn can_be_shown(text: &[u8]) -> bool {
    text.is_utf8() && !text.chars().any(|c| c.is_control() || c.is_whitespace())
}
