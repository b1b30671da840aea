//! What a command really does to a key, where its key specs say otherwise.
//!
//! Grants go by the specs, to give Valkey's verdicts. Guard rules go by this.

use super::row::assumed_access;
use super::{Access, Flags};
use crate::resp::Request;

/// How a command's real access to its keys follows from the declared one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Effect {
    AsDeclared,
    Also(Access),
    /// The server has made up the specs of a module's command, and only its flags tell.
    Instead(Access),
    /// `SET` may compare the old value.
    Set,
    /// `ZADD` may return or compare a score.
    Zadd,
}

impl Effect {
    pub fn of(name: &str, flags: Flags) -> Self {
        match name {
            // They return entries.
            "xclaim" => Self::Also(Access::READ),
            "xautoclaim" => Self::Also(Access::READ | Access::UPDATE),
            // They tell whether a guess at the value is right.
            "delifeq" | "delex" => Self::Also(Access::READ),
            // They overwrite.
            "hsetex" | "pfdebug" => Self::Also(Access::UPDATE),
            // The specs of vector sets are made up too, but what they do is known.
            "vadd" => Self::Also(Access::INSERT),
            "vrem" => Self::Also(Access::DELETE),
            "vsetattr" => Self::AsDeclared,
            "set" => Self::Set,
            "zadd" => Self::Zadd,
            _ if flags.contains(Flags::MODULE) => Self::Instead(assumed_access(flags)),
            _ => Self::AsDeclared,
        }
    }

    #[inline]
    pub fn on_key(self, declared: Access, request: Request<'_>) -> Access {
        let is_any = |index, words: &[&str]| words.iter().any(|word| request.is(index, word));
        let reads = match self {
            Self::AsDeclared => false,
            Self::Also(access) => return declared | access,
            Self::Instead(access) if declared == Access::READ | Access::UPDATE => return access,
            Self::Instead(_) => false,
            Self::Set => {
                (3..request.count()).any(|at| is_any(at, &["ifeq", "ifne", "ifdeq", "ifdne"]))
            }
            Self::Zadd => {
                let is_option = |at: &usize| is_any(*at, &["nx", "xx", "gt", "lt", "ch", "incr"]);
                let options = (2..request.count()).take_while(is_option);
                let has = |words| options.clone().any(|at| is_any(at, words));
                has(&["incr"]) || (has(&["ch"]) && has(&["gt", "lt"]))
            }
        };
        if reads {
            declared | Access::READ
        } else {
            declared
        }
    }
}
