//! What users and roles have in common: selectors and vetted scripts.

use std::borrow::Cow;
use std::collections::BTreeSet;

use bstr::ByteSlice;

use super::{
    Fault, Selector, Style, User, Vocabulary, after, enclose, is_forbidden, is_keyword, is_space,
};
use crate::resp::{Value, split_words};

/// What a user or a role may do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grants {
    /// The rules outside parentheses.
    pub root: Selector,
    pub selectors: Vec<Selector>,
    pub scripts: Scripts,
}

/// The scripts that may run unconfined.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scripts {
    pub all: bool,
    pub digests: BTreeSet<[u8; 20]>,
    pub functions: BTreeSet<Vec<u8>>,
}

impl Grants {
    pub fn new(known: Vocabulary<'_>) -> Self {
        Self {
            root: Selector::new(known),
            selectors: Vec::new(),
            scripts: Scripts::default(),
        }
    }

    /// Call `root.merge_patterns` after the last rule.
    pub fn apply(&mut self, rule: &[u8], known: Vocabulary<'_>) -> Result<(), Fault> {
        if let [b'(', inner @ .., b')'] = rule {
            let mut selector = Selector::new(known);
            let words = split_words(inner).filter(|_| !inner.contains(&0));
            for word in words.ok_or(Fault::Syntax)? {
                selector.apply(&word, known)?;
            }
            selector.merge_patterns();
            self.selectors.push(selector);
        } else if is_keyword(rule, "clearselectors") {
            self.selectors.clear();
        } else if is_keyword(rule, "resetscripts") {
            self.scripts = Scripts::default();
        } else if let Some(digest) = after(rule, "script=") {
            self.scripts.add_digest(digest)?;
        } else if let Some(name) = after(rule, "function=") {
            if name.is_empty() || name.bytes().any(|b| is_forbidden(b) || b == b'*') {
                return Err(Fault::BadValue("Expected the name of one function".into()));
            }
            self.scripts.functions.insert(name.into());
        } else if after(rule, "namespace=").is_some() {
            let why = "A role cannot hold a namespace: give it to each user";
            return Err(Fault::BadValue(why.into()));
        } else if !rule.is_empty() {
            self.root.apply(rule, known)?;
        }
        Ok(())
    }

    pub fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    pub fn words(&self, style: Style) -> Vec<Vec<u8>> {
        let enclosed = |selector: &Selector| enclose(&selector.words(style), style);
        let mut words = self.root.words(style);
        words.extend(self.selectors.iter().map(enclosed));
        words.extend(self.scripts.words());
        words
    }

    pub fn fields(&self) -> Vec<(&'static str, Value)> {
        let selectors = self.selectors.iter().map(|s| Value::fields(s.fields()));
        let mut fields = self.root.fields();
        fields.push(("selectors", Value::Array(selectors.collect())));
        if self.scripts != Scripts::default() {
            fields.push(("scripts", Value::strings(self.scripts.words())));
        }
        fields
    }
}

impl Scripts {
    fn add_digest(&mut self, text: &[u8]) -> Result<(), Fault> {
        let mut digest = [0; 20];
        if text == b"*" {
            self.all = true;
        } else if hex::decode_to_slice(text, &mut digest).is_ok() {
            self.digests.insert(digest);
        } else {
            let expected = "Expected a SHA1 of 40 hexadecimal characters, or *";
            return Err(Fault::BadValue(expected.into()));
        }
        Ok(())
    }

    pub fn words(&self) -> impl Iterator<Item = Vec<u8>> {
        let all = self.all.then(|| "*".to_string());
        let digests = all.into_iter().chain(self.digests.iter().map(hex::encode));
        let functions = self.functions.iter();
        (digests.map(|digest| format!("script={digest}").into()))
            .chain(functions.map(|name| [b"function=", &name[..]].concat()))
    }
}

/// A rule, and the index of the word that it starts at.
type Placed<'a> = (usize, Cow<'a, [u8]>);

/// Makes one rule of each selector that spans several words. Fails with the index of a word whose
/// parenthesis is never closed.
pub fn join_selectors<W: AsRef<[u8]>>(words: &[W]) -> Result<Vec<Placed<'_>>, usize> {
    let mut rules = Vec::with_capacity(words.len());
    let mut next = 0;
    while let Some(word) = words.get(next).map(W::as_ref) {
        let first = next;
        if word.starts_with(b"(") {
            let closes = |word: &W| word.as_ref().ends_with(b")");
            next += words[first..].iter().position(closes).ok_or(first)?;
            rules.push((first, bstr::join(" ", &words[first..=next]).into()));
        } else {
            rules.push((first, word.into()));
        }
        next += 1;
    }
    Ok(rules)
}

/// The rule, unless it is or may be a password or a hash. A word that is no rule at all may be a
/// password without its `>`, or the second half of one with a space.
pub fn without_secret(rule: &[u8]) -> Option<&[u8]> {
    let is_public = |word: &[u8]| match word.trim_with(|c| c == '(' || c == ')') {
        [] | [b'+' | b'-' | b'~' | b'%' | b'&', ..] => true,
        word => User::KEYWORDS.split(' ').any(|keyword| match keyword {
            _ if keyword.ends_with(['=', '.']) => after(word, keyword).is_some(),
            _ => is_keyword(word, keyword),
        }),
    };
    let mut words = rule.split(|byte| is_space(*byte));
    words.all(is_public).then_some(rule)
}
