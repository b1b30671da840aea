//! A guard rule: `allow|deny WHO to WHAT[,WHAT]... [on TARGET...] [audit] [disconnect]`.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use foldhash::HashMap;

use super::citation::Citation;
use super::selector::databases;
use super::{Fault, Mistake, Vocabulary, Who, after, is_keyword};
use crate::catalog::Access;

const FORM: &str = "write allow|deny WHO to WHAT[,WHAT] [on TARGET...] [audit] [disconnect]";
const TARGETS: &str = "a target is ~key-glob, &channel-glob, consumer-group=glob or db=N[,N]";

bitflags::bitflags! {
    /// Kinds of access. The first four have the bits of `Access`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Kinds: u8 {
        const READ = Access::READ.bits();
        const INSERT = Access::INSERT.bits();
        const UPDATE = Access::UPDATE.bits();
        const DELETE = Access::DELETE.bits();
        const PUBLISH = 1 << 4;
        const SUBSCRIBE = 1 << 5;
    }
}

impl Kinds {
    pub const WRITE: Self = Self::from_bits_retain(Access::WRITE.bits());
    pub const KEYS: Self = Self::READ.union(Self::WRITE);
    pub const CHANNELS: Self = Self::PUBLISH.union(Self::SUBSCRIBE);

    /// A key that is only looked at counts as read.
    #[inline]
    pub fn of(access: Access) -> Self {
        match access.is_empty() {
            true => Self::READ,
            false => Self::from_bits_retain(access.bits()),
        }
    }
}

/// The commands and kinds of access that a guard rule is about.
#[derive(Clone, Default)]
pub struct What {
    pub all: bool,
    pub login: bool,
    pub kinds: Kinds,
    /// Commands, subcommands and `@categories`, in lower case.
    pub names: Vec<Vec<u8>>,
}

/// What a glob in a guard rule names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TargetKind {
    Key,
    Channel,
    ConsumerGroup,
}

/// One `allow` or `deny` line.
#[derive(Clone)]
pub struct Guard {
    pub denies: bool,
    pub who: Who,
    pub what: What,
    pub targets: Vec<(TargetKind, Vec<u8>)>,
    /// `None` for all.
    pub databases: Option<BTreeSet<u32>>,
    pub audit: bool,
    pub disconnect: bool,
    pub text: Vec<u8>,
    pub source: Citation,
}

impl Guard {
    /// Reads a whole line. Reports one mistake at most for each of its three parts.
    pub fn parse(
        words: &[&[u8]],
        source: String,
        groups: &HashMap<Vec<u8>, usize>,
        known: Vocabulary<'_>,
    ) -> Result<Self, Vec<Mistake>> {
        let find = |from: usize, keywords: &[&str]| {
            let is_wanted = |at: &usize| keywords.iter().any(|k| is_keyword(words[*at], k));
            (from..words.len()).find(is_wanted)
        };
        let Some(to) = find(1, &["to"]) else {
            return Err(vec![Mistake::new(0, "the rule has no 'to'").hint(FORM)]);
        };
        let tail = find(to, &["on", "audit", "disconnect"]).unwrap_or(words.len());
        let mut mistakes = Vec::new();
        let who = Who::parse(&words[1..to], 1, groups).map_err(|mistake| mistakes.push(mistake));
        let what = What::parse(&words[to + 1..tail], to + 1, known).map_err(|m| mistakes.push(m));
        let mut guard = Self {
            denies: is_keyword(words[0], "deny"),
            who: who.unwrap_or(Who::All),
            what: what.unwrap_or_default(),
            targets: Vec::new(),
            databases: None,
            audit: false,
            disconnect: false,
            text: words.join(&b' '),
            source: Citation::new(source),
        };
        mistakes.extend(guard.read_tail(words, tail).err());
        mistakes.is_empty().then_some(guard).ok_or(mistakes)
    }

    fn read_tail(&mut self, words: &[&[u8]], first: usize) -> Result<(), Mistake> {
        let has_on = words.get(first).is_some_and(|word| is_keyword(word, "on"));
        for (at, word) in words.iter().enumerate().skip(first + usize::from(has_on)) {
            if is_keyword(word, "audit") {
                self.audit = true;
            } else if is_keyword(word, "disconnect") && self.denies {
                self.disconnect = true;
            } else if is_keyword(word, "disconnect") {
                return Err(Mistake::new(at, "only a deny rule can disconnect").hint("remove it"));
            } else if has_on {
                self.add_target(word, at)?;
            } else {
                return Err(Mistake::new(at, "expected 'audit' or 'disconnect'").hint(FORM));
            }
        }
        match has_on && self.is_unconditional() {
            true => Err(Mistake::new(first, "no target follows 'on'").hint(TARGETS)),
            false => Ok(()),
        }
    }

    fn add_target(&mut self, word: &[u8], at: usize) -> Result<(), Mistake> {
        let bad =
            || Mistake::new(at, format!("'{}' is not a target", word.as_bstr())).hint(TARGETS);
        if let Some(list) = after(word, "db=") {
            let numbers = databases(list).map_err(|_| bad())?;
            self.databases.get_or_insert_default().extend(numbers);
            return Ok(());
        }
        let (kind, glob) = match word {
            [b'~', glob @ ..] => (TargetKind::Key, Some(glob)),
            [b'&', glob @ ..] => (TargetKind::Channel, Some(glob)),
            _ => (TargetKind::ConsumerGroup, after(word, "consumer-group=")),
        };
        let glob = glob.filter(|glob| !glob.is_empty()).ok_or_else(bad)?;
        // Read as one glob, `~a:*,~b:*` would silently protect neither.
        let bare = glob.replace("\\,", "");
        if bare.ends_with(b",") || bare.contains_str(",~") || bare.contains_str(",&") {
            return Err(
                Mistake::new(at, "targets are separated by spaces, not commas")
                    .hint("write \\, for a comma that is part of the name"),
            );
        }
        self.targets.push((kind, glob.into()));
        Ok(())
    }

    pub fn globs(&self) -> impl Iterator<Item = &[u8]> {
        self.targets.iter().map(|(_, glob)| glob.as_slice())
    }

    /// A login touches nothing, and a new connection is in database 0.
    pub fn holds_at_login(&self) -> bool {
        self.targets.is_empty() && self.databases.as_ref().is_none_or(|set| set.contains(&0))
    }

    /// Whether it has no `on`.
    pub fn is_unconditional(&self) -> bool {
        self.targets.is_empty() && self.databases.is_none()
    }
}

impl What {
    const KEYWORDS: [&str; 7] = [
        "all", "login", "read", "insert", "update", "delete", "write",
    ];

    fn parse(words: &[&[u8]], first: usize, known: Vocabulary<'_>) -> Result<Self, Mistake> {
        let mut what = Self::default();
        let mut expects_item = true;
        for (word, at) in words.iter().zip(first..) {
            if !expects_item && !word.starts_with(b",") {
                return Err(Mistake::new(at, "expected a comma or 'on' before this").hint(FORM));
            }
            for item in word.split_str(",").filter(|item| !item.is_empty()) {
                let name = item.to_ascii_lowercase();
                what.add(&name, known).map_err(|fault| match fault {
                    Fault::UnknownName(_) => {
                        Mistake::unknown_name(at, item, known, &Self::KEYWORDS)
                    }
                    other => Mistake::new(at, other.to_string()).hint("correct or remove it"),
                })?;
            }
            expects_item = word.ends_with(b",");
        }
        let missing = Mistake::new(
            first + words.len(),
            "a command or kind of access is missing",
        );
        (!expects_item).then_some(what).ok_or(missing.hint(FORM))
    }

    fn add(&mut self, name: &[u8], known: Vocabulary<'_>) -> Result<(), Fault> {
        match name {
            b"all" | b"@all" => self.all = true,
            b"login" => self.login = true,
            b"write" => self.kinds |= Kinds::WRITE,
            _ => match Kinds::from_name(&name.to_ascii_uppercase().to_str_lossy()) {
                Some(kind) => self.kinds |= kind,
                None => {
                    known.check(name)?;
                    self.names.push(name.into());
                }
            },
        }
        Ok(())
    }
}
