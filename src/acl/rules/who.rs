//! WHO: the clients that a group, guard rule, limit or trust line is about.

use std::iter::Peekable;

use bstr::ByteSlice;
use foldhash::HashMap;
use globset::GlobBuilder;
use regex::bytes::{Regex, RegexBuilder};

use super::placeholder::is_attribute_name;
use super::{Mistake, User, after, closest, is_keyword};
use crate::acl::{Addresses, Peer};
use crate::hash::{sha256, sha256_of_all};

/// Bounds the recursion of parsing, matching and dropping.
const DEEPEST: usize = 64;
/// For a compiled pattern: this much, and as much again for each 256 bytes of its text. The
/// crate's own limit lets a file of short lines take gigabytes.
const REGEX_SIZE: usize = 64 * 1024;
/// A longer client name counts as none in a placeholder, where it would be compiled many times over.
const LONGEST_VALUE: usize = 256;
const KEYWORDS: [&str; 7] = ["all", "tls", "not", "and", "or", "to", "as"];
const FORMS: &str = "write all, tls, a group's name, user=, client=, attr.NAME=, role=, namespace=, listener= or from=";

/// All that a WHO or a placeholder can ask about.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub user_name: &'a [u8],
    /// `None` before anyone is logged in.
    pub user: Option<&'a User>,
    pub peer: &'a Peer,
    pub name: &'a [u8],
}

impl<'a> Client<'a> {
    /// The value of a placeholder.
    pub fn value(self, name: &[u8]) -> Option<&'a [u8]> {
        match name {
            b"user" => Some(self.user_name),
            b"client" => Some(self.name).filter(|name| (1..=LONGEST_VALUE).contains(&name.len())),
            _ => self.user?.attributes.get(name).map(Vec::as_slice),
        }
    }
}

/// A condition on clients.
#[derive(Clone)]
pub enum Who {
    All,
    Tls,
    Group(usize),
    User(NamePattern),
    Client(NamePattern),
    Attribute(Vec<u8>, NamePattern),
    Role(Vec<u8>),
    /// By its name without braces.
    Namespace(NamePattern),
    Listener(Vec<u8>),
    From(Addresses),
    Not(Box<Who>),
    And(Vec<Who>),
    Or(Vec<Who>),
}

/// The same for two conditions only if they describe the same clients, even in different files.
pub type Meaning = [u8; 32];

/// A condition on a name.
#[derive(Clone)]
pub enum NamePattern {
    Literal(Vec<u8>),
    Regex(Regex),
}

impl Who {
    /// Reads `words`, the first of which is word number `first` of its line.
    pub fn parse(
        words: &[&[u8]],
        first: usize,
        groups: &HashMap<Vec<u8>, usize>,
    ) -> Result<Self, Mistake> {
        let placed = words.iter().zip(first..);
        let tokens: Vec<_> = placed.flat_map(|(word, at)| tokens(word, at)).collect();
        let mut parser = Parser {
            tokens: tokens.into_iter().peekable(),
            end: first + words.len(),
            groups,
        };
        let who = parser.alternatives(0)?;
        match parser.tokens.next() {
            None => Ok(who),
            Some((at, b")")) => Err(Mistake::new(at, "this ')' closes nothing").hint("remove it")),
            Some((at, _)) => Err(Mistake::new(at, "expected 'and' or 'or' before this")
                .hint("a list of addresses has commas and no spaces")),
        }
    }

    pub fn matches(&self, client: Client<'_>, is_member: &[bool]) -> bool {
        match self {
            Self::All => true,
            Self::Tls => client.peer.tls,
            Self::Group(number) => is_member[*number],
            Self::User(pattern) => pattern.matches(client.user_name),
            Self::Client(pattern) => pattern.matches(client.name),
            Self::Attribute(name, pattern) => (client.user)
                .and_then(|user| user.attributes.get(name))
                .is_some_and(|value| pattern.matches(value)),
            Self::Role(name) => client.user.is_some_and(|user| user.holds(name)),
            Self::Namespace(pattern) => (client.user)
                .and_then(|user| user.namespace.as_ref())
                .is_some_and(|namespace| pattern.matches(namespace.bare_name().as_bytes())),
            Self::Listener(name) => client.peer.listener.as_bytes() == name,
            Self::From(addresses) => client.peer.ip.is_some_and(|ip| addresses.contains(ip)),
            Self::Not(who) => !who.matches(client, is_member),
            Self::And(parts) => parts.iter().all(|who| who.matches(client, is_member)),
            Self::Or(parts) => parts.iter().any(|who| who.matches(client, is_member)),
        }
    }

    /// As `matches`, but `None` where that depends on how the user connects.
    pub fn settled_for(&self, client: Client<'_>, groups: &[Option<bool>]) -> Option<bool> {
        let join = |parts: &[Self], decisive: bool| {
            let verdicts: Vec<_> = parts
                .iter()
                .map(|who| who.settled_for(client, groups))
                .collect();
            match verdicts.contains(&Some(decisive)) {
                true => Some(decisive),
                false => (!verdicts.contains(&None)).then_some(!decisive),
            }
        };
        match self {
            Self::Tls | Self::Client(_) | Self::Listener(_) | Self::From(_) => None,
            Self::Group(number) => groups[*number],
            Self::Not(who) => who.settled_for(client, groups).map(|holds| !holds),
            Self::And(parts) => join(parts, false),
            Self::Or(parts) => join(parts, true),
            _ => Some(self.matches(client, &[])),
        }
    }

    /// `groups` holds the meaning of each group that it mentions.
    pub fn meaning(&self, groups: &[Meaning]) -> Meaning {
        let of = |kind: &str, parts: &[&[u8]]| -> Meaning {
            let of_parts = sha256_of_all(parts.iter().map(sha256));
            sha256_of_all([kind.as_bytes(), &of_parts])
        };
        let all = |parts: &[Self]| Vec::from_iter(parts.iter().flat_map(|who| who.meaning(groups)));
        match self {
            Self::All => of("all", &[]),
            Self::Tls => of("tls", &[]),
            Self::Group(number) => groups[*number],
            Self::User(pattern) => of("user", &pattern.parts()),
            Self::Client(pattern) => of("client", &pattern.parts()),
            Self::Attribute(name, pattern) => of("attr", &[name, &of("value", &pattern.parts())]),
            Self::Role(name) => of("role", &[name]),
            Self::Namespace(pattern) => of("namespace", &pattern.parts()),
            Self::Listener(name) => of("listener", &[name]),
            Self::From(addresses) => of("from", &[addresses.to_string().as_bytes()]),
            Self::Not(who) => of("not", &[&who.meaning(groups)]),
            Self::And(parts) => of("and", &[&all(parts)]),
            Self::Or(parts) => of("or", &[&all(parts)]),
        }
    }

    /// The conditions that it joins.
    pub fn conditions(&self) -> Vec<&Self> {
        match self {
            Self::Not(who) => who.conditions(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::conditions).collect(),
            _ => vec![self],
        }
    }

    /// The one user name that this condition asks for.
    pub fn sole_user(&self) -> Option<&[u8]> {
        match self {
            Self::User(pattern) => pattern.literal(),
            _ => None,
        }
    }
}

pub fn is_group_name(name: &[u8]) -> bool {
    is_attribute_name(name) && !KEYWORDS.iter().any(|keyword| is_keyword(name, keyword))
}

type Token<'a> = (usize, &'a [u8]);

/// Splits the parentheses off a word. A regex ends in a slash, so it keeps its own.
fn tokens(mut word: &[u8], at: usize) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    loop {
        let length = match word {
            [b'(', ..] => 1,
            _ if after(word, "not(").is_some() => 3,
            _ => break,
        };
        tokens.push((at, &word[..length]));
        word = &word[length..];
    }
    let mut closing = 0;
    while let Some(rest) = word
        .strip_suffix(b")")
        .filter(|rest| !rest.ends_with(b"\\"))
    {
        (word, closing) = (rest, closing + 1);
    }
    tokens.extend((!word.is_empty()).then_some((at, word)));
    tokens.extend(std::iter::repeat_n((at, &b")"[..]), closing));
    tokens
}

struct Parser<'a> {
    tokens: Peekable<std::vec::IntoIter<Token<'a>>>,
    /// The number of the word behind the last.
    end: usize,
    groups: &'a HashMap<Vec<u8>, usize>,
}

impl Parser<'_> {
    fn takes(&mut self, keyword: &str) -> bool {
        let is_next = |(_, token): &Token<'_>| is_keyword(token, keyword);
        self.tokens.next_if(is_next).is_some()
    }

    fn alternatives(&mut self, depth: usize) -> Result<Who, Mistake> {
        let mut alternatives = Vec::new();
        while alternatives.is_empty() || self.takes("or") {
            let mut parts = vec![self.operand(depth)?];
            while self.takes("and") {
                parts.push(self.operand(depth)?);
            }
            alternatives.push(joined(parts, Who::And));
        }
        Ok(joined(alternatives, Who::Or))
    }

    fn operand(&mut self, depth: usize) -> Result<Who, Mistake> {
        let missing = || Mistake::new(self.end, "a condition is missing").hint(FORMS);
        let (at, token) = self.tokens.next().ok_or_else(missing)?;
        if depth > DEEPEST {
            let message = format!("conditions are nested more than {DEEPEST} deep");
            Err(Mistake::new(at, message).hint("name a part of them as a group"))
        } else if is_keyword(token, "not") {
            Ok(Who::Not(Box::new(self.operand(depth + 1)?)))
        } else if token == b"(" {
            let who = self.alternatives(depth + 1)?;
            let open = || Mistake::new(at, "this '(' is never closed").hint("add a ')'");
            self.takes(")").then_some(who).ok_or_else(open)
        } else {
            self.condition(token, at)
        }
    }

    fn condition(&self, token: &[u8], at: usize) -> Result<Who, Mistake> {
        let bad = |message: String| Mistake::new(at, message).hint(FORMS);
        let Some((key, value)) = token.split_once_str("=") else {
            return match self.groups.get(token) {
                Some(number) => Ok(Who::Group(*number)),
                None if is_keyword(token, "all") => Ok(Who::All),
                None if is_keyword(token, "tls") => Ok(Who::Tls),
                None => Err(bad(format!("no group is named '{}'", token.as_bstr()))
                    .or_spelled(closest(token, self.groups.keys()))),
            };
        };
        let pattern = || {
            NamePattern::parse(value).map_err(|problem| {
                Mistake::new(at, problem).hint("write a glob such as svc-{a,b}-*, or a /regex/")
            })
        };
        let name = || match value.find_byteset(",*") {
            None => Ok(value.to_vec()),
            Some(_) => Err(Mistake::new(at, "expected one name, not a list or a glob")
                .hint("join several with 'or'")),
        };
        Ok(
            match (key.to_ascii_lowercase().as_slice(), after(key, "attr.")) {
                _ if value.is_empty() => return Err(bad("nothing follows the '='".into())),
                (b"user", _) => Who::User(pattern()?),
                (b"client", _) => Who::Client(pattern()?),
                (b"namespace", _) => Who::Namespace(pattern()?),
                (b"role", _) => Who::Role(name()?),
                (b"listener", _) => Who::Listener(name()?),
                (b"from", _) => Who::From(value.to_str_lossy().parse().map_err(|error| {
                    Mistake::new(at, format!("{error}"))
                        .hint("list addresses with commas and no spaces")
                })?),
                (_, Some(name)) if is_attribute_name(name) => {
                    Who::Attribute(name.into(), pattern()?)
                }
                _ => return Err(bad(format!("unknown condition '{}='", key.as_bstr()))),
            },
        )
    }
}

fn joined(parts: Vec<Who>, join: fn(Vec<Who>) -> Who) -> Who {
    <[Who; 1]>::try_from(parts).map_or_else(join, |[only]| only)
}

impl NamePattern {
    fn parse(text: &[u8]) -> Result<Self, String> {
        let utf8 = |text| str::from_utf8(text).map_err(|_| "the pattern is not UTF-8".to_string());
        let source = match text {
            [b'/', regex @ .., b'/'] => utf8(regex)?.to_string(),
            [b'/', ..] => return Err("the regex does not end in '/'".into()),
            // `deny user=a,b` would silently stop nobody.
            _ if text.replace("\\,", "").contains(&b',') && !text.contains(&b'{') => {
                return Err("a list of names needs braces".into());
            }
            _ if text.find_byteset("*?[{\\").is_none() => return Ok(Self::Literal(text.into())),
            _ => {
                let mut glob = GlobBuilder::new(utf8(text)?);
                let glob = glob.backslash_escape(true).empty_alternates(true).build();
                let glob = glob.map_err(|error| format!("bad glob: {}", error.kind()))?;
                glob.regex().to_string()
            }
        };
        // Names are bytes: with Unicode on, a name that is not UTF-8 would slip past `.*`.
        let size = REGEX_SIZE.saturating_mul(1 + text.len() / 256);
        let regex = RegexBuilder::new(&source)
            .unicode(false)
            .size_limit(size)
            .build();
        regex.map(Self::Regex).map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().last().unwrap_or_default();
            format!("bad regex: {}", cause.trim_start_matches("error: "))
        })
    }

    fn parts(&self) -> [&[u8]; 2] {
        match self {
            Self::Literal(literal) => [b"literal", literal],
            Self::Regex(regex) => [b"regex", regex.as_str().as_bytes()],
        }
    }

    /// The one name that it matches.
    pub fn literal(&self) -> Option<&[u8]> {
        match self {
            Self::Literal(name) => Some(name),
            Self::Regex(_) => None,
        }
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        match self {
            Self::Literal(literal) => literal == name,
            Self::Regex(regex) => regex.is_match(name),
        }
    }
}
