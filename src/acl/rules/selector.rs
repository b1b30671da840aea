//! One selector: the commands, keys, channels and databases that may be used together.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::num::IntErrorKind;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};

use super::{Fault, Vocabulary, after, is_forbidden};
use crate::acl::Namespace;
use crate::catalog::Access;
use crate::resp::Value;

bitflags::bitflags! {
    /// Access as key patterns grant it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Need: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl Need {
    #[inline]
    pub fn of(access: Access) -> Self {
        let mut need = Self::empty();
        need.set(Self::READ, access.contains(Access::READ));
        need.set(Self::WRITE, access.intersects(Access::WRITE));
        need
    }

    /// The rule that grants this much of `pattern`.
    pub fn rule(self, pattern: &[u8]) -> Vec<u8> {
        let prefix = match (self.contains(Self::READ), self.contains(Self::WRITE)) {
            (true, true) => "~",
            (false, true) => "%W~",
            (_, false) => "%R~",
        };
        [prefix.as_bytes(), pattern].concat()
    }
}

/// How rules are written out.
#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// As Valkey's `ACL LIST` does, which in rare cases cannot be read back.
    Listed,
    Exact,
}

/// The rules of one selector, as they were written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    /// Whether the command rules start from `+@all`.
    pub all_commands: bool,
    /// In lower case and in order, each with whether it grants.
    pub commands: Vec<(bool, Vec<u8>)>,
    pub all_keys: bool,
    pub keys: Vec<(Need, Vec<u8>)>,
    pub all_channels: bool,
    pub channels: Vec<Vec<u8>>,
    /// `None` for all.
    pub databases: Option<BTreeSet<u32>>,
}

impl Selector {
    pub fn new(known: Vocabulary<'_>) -> Self {
        Self {
            all_channels: known.all_channels_by_default,
            ..Self::default()
        }
    }

    /// `~* &* +@all`.
    pub fn everything() -> Self {
        Self {
            all_commands: true,
            all_keys: true,
            all_channels: true,
            ..Self::default()
        }
    }

    /// The same rights over the names in a namespace, in the upstream's names.
    pub fn within(self, namespace: &Namespace) -> Self {
        let all_keys = self.all_keys.then(|| (Need::all(), b"*".to_vec()));
        let keys = all_keys.into_iter().chain(self.keys);
        let channels = (self.all_channels.then(|| b"*".to_vec()).into_iter()).chain(self.channels);
        Self {
            all_keys: false,
            keys: keys
                .map(|(need, glob)| (need, namespace.real(&glob)))
                .collect(),
            all_channels: false,
            channels: channels.map(|glob| namespace.real(&glob)).collect(),
            ..self
        }
    }

    pub fn apply(&mut self, rule: &[u8], known: Vocabulary<'_>) -> Result<(), Fault> {
        let lower = rule.to_ascii_lowercase();
        match lower.as_slice() {
            b"allkeys" | b"~*" => (self.all_keys, self.keys) = (true, Vec::new()),
            b"resetkeys" => (self.all_keys, self.keys) = (false, Vec::new()),
            b"allchannels" | b"&*" => (self.all_channels, self.channels) = (true, Vec::new()),
            b"resetchannels" => (self.all_channels, self.channels) = (false, Vec::new()),
            b"allcommands" | b"+@all" => (self.all_commands, self.commands) = (true, Vec::new()),
            b"nocommands" | b"-@all" => (self.all_commands, self.commands) = (false, Vec::new()),
            b"alldbs" => self.databases = None,
            b"resetdbs" => self.databases = Some(BTreeSet::new()),
            [b'~' | b'%', ..] if self.all_keys => return Err(Fault::AfterAll("key", "patterns")),
            [b'~' | b'%', ..] => self.keys.push(key_rule(rule)?),
            [b'&', ..] if self.all_channels => return Err(Fault::AfterAll("channel", "channels")),
            [b'&', ..] => self.channels.push(pattern(&rule[1..])?),
            [b'+', name @ ..] => {
                known.check_granted(name)?;
                self.add_command_rule(true, name);
            }
            [b'-', name @ ..] => {
                known.check(name)?;
                self.add_command_rule(false, name);
            }
            _ => self.databases = Some(databases(after(rule, "db=").ok_or(Fault::Syntax)?)?),
        }
        Ok(())
    }

    /// A rule replaces earlier ones about the same name and its subcommands.
    fn add_command_rule(&mut self, grants: bool, name: &[u8]) {
        let is_replaced = |old: &[u8]| matches!(old.strip_prefix(name), Some([] | [b'|', ..]));
        self.commands.retain(|(_, old)| !is_replaced(old));
        self.commands.push((grants, name.into()));
    }

    /// Merges patterns that were given twice. Doing so once, after the last rule, is linear.
    pub fn merge_patterns(&mut self) {
        if self.keys.len() > 1 {
            let mut places = HashMap::<_, usize>::default();
            for (need, pattern) in std::mem::take(&mut self.keys) {
                match places.entry(pattern.clone()) {
                    Entry::Occupied(place) => self.keys[*place.get()].0 |= need,
                    Entry::Vacant(place) => {
                        place.insert(self.keys.len());
                        self.keys.push((need, pattern));
                    }
                }
            }
        }
        if self.channels.len() > 1 {
            let mut seen = HashSet::default();
            self.channels.retain(|channel| seen.insert(channel.clone()));
        }
    }

    pub fn words(&self, style: Style) -> Vec<Vec<u8>> {
        let mut words = self.key_words();
        // `~*` would be read as `allkeys`, which takes the empty key too and no further pattern.
        if style == Style::Exact
            && !self.all_keys
            && let Some(star) = words.iter_mut().find(|word| *word == b"~*")
        {
            *star = "%RW~*".into();
        }
        if !self.all_channels {
            words.push("resetchannels".into());
        }
        words.extend(self.channel_words());
        match &self.databases {
            None => {}
            Some(none) if none.is_empty() => words.push("resetdbs".into()),
            Some(numbers) => words.push(Self::database_rule(numbers).into()),
        }
        words.extend(self.command_words());
        words
    }

    /// Its part of `ACL GETUSER`.
    pub fn fields(&self) -> Vec<(&'static str, Value)> {
        let databases = match &self.databases {
            None => "alldbs".into(),
            Some(none) if none.is_empty() => String::new(),
            Some(numbers) => Self::database_rule(numbers),
        };
        vec![
            ("commands", Value::Bulk(self.command_words().join(&b' '))),
            ("keys", Value::Bulk(self.key_words().join(&b' '))),
            ("channels", Value::Bulk(self.channel_words().join(&b' '))),
            ("databases", Value::bulk(databases)),
        ]
    }

    pub fn database_rule(numbers: &BTreeSet<u32>) -> String {
        let numbers: Vec<_> = numbers.iter().map(u32::to_string).collect();
        format!("db={}", numbers.join(","))
    }

    pub fn key_words(&self) -> Vec<Vec<u8>> {
        let all = self.all_keys.then(|| "~*".into());
        let each = self.keys.iter().map(|(need, pattern)| need.rule(pattern));
        all.into_iter().chain(each).collect()
    }

    pub fn channel_words(&self) -> Vec<Vec<u8>> {
        let all = self.all_channels.then(|| "&*".into());
        let each = self.channels.iter().map(|glob| [b"&", &glob[..]].concat());
        all.into_iter().chain(each).collect()
    }

    fn command_words(&self) -> Vec<Vec<u8>> {
        let signed = |grants, name: &[u8]| [if grants { b"+" } else { b"-" }, name].concat();
        let each = (self.commands.iter()).map(|(grants, name)| signed(*grants, name));
        let first = signed(self.all_commands, b"@all");
        std::iter::once(first).chain(each).collect()
    }

    pub fn patterns(&self) -> impl Iterator<Item = &[u8]> {
        let keys = self.keys.iter().map(|(_, pattern)| pattern);
        keys.chain(&self.channels).map(Vec::as_slice)
    }
}

/// Rules as one selector in parentheses, which is split again as an inline command is.
pub fn enclose(words: &[Vec<u8>], style: Style) -> Vec<u8> {
    let is_plain = |word: &[u8]| word.find_byteset("\"'").is_none() && !word.ends_with(b")");
    let quoted = |word: &Vec<u8>| match style == Style::Listed || is_plain(word) {
        true => word.clone(),
        false => format!("\"{}\"", word.escape_ascii()).into(),
    };
    [b"(", &bstr::join(" ", words.iter().map(quoted))[..], b")"].concat()
}

fn key_rule(rule: &[u8]) -> Result<(Need, Vec<u8>), Fault> {
    let (flags, glob) = rule.split_once_str("~").unwrap_or((rule, b""));
    let need = match flags.to_ascii_uppercase().as_slice() {
        b"" | b"%RW" | b"%WR" => Need::all(),
        b"%R" => Need::READ,
        b"%W" => Need::WRITE,
        _ => return Err(Fault::Syntax),
    };
    Ok((need, pattern(glob)?))
}

fn pattern(glob: &[u8]) -> Result<Vec<u8>, Fault> {
    match glob.bytes().any(is_forbidden) {
        true => Err(Fault::Syntax),
        false => Ok(glob.into()),
    }
}

pub(super) fn databases(list: &[u8]) -> Result<BTreeSet<u32>, Fault> {
    let number = |text: &[u8]| match text.trim_ascii_start().to_str_lossy().parse::<i32>() {
        Ok(number) => u32::try_from(number).map_err(|_| Fault::DatabaseRange),
        Err(error) => Err(match error.kind() {
            IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => Fault::DatabaseRange,
            _ => Fault::Syntax,
        }),
    };
    list.split_str(",").map(number).collect()
}
