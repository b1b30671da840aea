//! Reads a name as words, ids and the marks between them, and writes that as a glob.

use bstr::ByteSlice;

use crate::acl::glob::escape_glob;

/// Of a longer name, the rest counts as an id.
pub const LONGEST_NAME: usize = 256;
pub const MOST_TOKENS: usize = 32;
const LONGEST_WORD: usize = 64;
/// These end a segment. Other marks, such as `-`, `_` and `.`, may be part of one value.
const DIVIDERS: &[u8] = b":/#|";
const UUID: &[u8] = b"????????-????-????-????-????????????";
/// A number with so many digits may be a hash that happens to have no letter.
const HASH_LENGTHS: [usize; 6] = [12, 16, 24, 32, 40, 64];

/// A part of a name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Token {
    /// Nothing in it is special in a glob.
    Word(Box<[u8]>),
    Mark(u8),
    Id(Class),
}

/// What an id looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    Number,
    /// A date, a time or an address: what changes in time even if it never has so far.
    Stamp,
    Hex(u8),
    Uuid,
    Any,
}

pub const ANY: Token = Token::Id(Class::Any);

impl Token {
    pub fn is_word(&self) -> bool {
        matches!(self, Self::Word(_))
    }

    pub fn is_mark(&self) -> bool {
        matches!(self, Self::Mark(_))
    }

    pub fn divides(&self) -> bool {
        matches!(self, Self::Mark(mark) if DIVIDERS.contains(mark))
    }

    fn is_binary(&self) -> bool {
        matches!(self, Self::Mark(mark) if !mark.is_ascii_graphic() && *mark != b' ')
    }
}

/// Tokens, each with the text that it stands for.
type Reading<'a> = Vec<(Token, &'a [u8])>;

pub fn read(name: &[u8]) -> Reading<'_> {
    let text = &name[..name.len().min(LONGEST_NAME)];
    let (mut tokens, mut at) = (Reading::new(), 0);
    while at < text.len() {
        let (token, length) = next_token(&text[at..]);
        at += length;
        push(&mut tokens, token, &text[..at], length);
        // What follows an `@` is a host or a domain, and what comes before it is somebody's name.
        let domain = text[at..].split(|byte| DIVIDERS.contains(byte)).next();
        if let Some(domain) = domain.filter(|rest| text[at - 1] == b'@' && !rest.ends_with(b"_")) {
            let start = tokens.iter().rposition(|(token, _)| token.divides());
            let length: usize = (start.into_iter())
                .flat_map(|start| tokens.split_off(start + 1))
                .map(|(_, text)| text.len())
                .sum();
            tokens.push((ANY, &text[at - length..at + domain.len()]));
            at += domain.len();
        }
    }
    if name.len() > LONGEST_NAME || tokens.len() >= MOST_TOKENS {
        tokens.truncate((MOST_TOKENS - 1).min(tokens.len() - 1));
        tokens.push((ANY, b""));
    }
    without_binary_data(tokens)
}

/// `text` ends with the token. Ids with only a mark between them are one, like a date.
fn push<'a>(tokens: &mut Reading<'a>, mut token: Token, text: &'a [u8], mut length: usize) {
    use Class::{Any, Number, Stamp};
    if let Token::Id(class) = token
        && let [
            earlier @ ..,
            (Token::Id(before), first),
            (Token::Mark(b'-' | b'_' | b'.'), _),
        ] = &tokens[..]
        && let Some(joined) = match (before, class) {
            (Number | Stamp, Number | Stamp) => Some(Stamp),
            // Without a stem, their looks are all that there is to keep.
            _ => earlier
                .iter()
                .any(|(token, _)| token.is_word())
                .then_some(Any),
        }
    {
        (token, length) = (Token::Id(joined), length + first.len() + 1);
        tokens.truncate(tokens.len() - 2);
    }
    tokens.push((token, &text[text.len() - length..]));
}

fn next_token(text: &[u8]) -> (Token, usize) {
    let letters = text
        .char_indices()
        .take_while(|(.., c)| c.is_alphanumeric());
    let word = &text[..letters.last().map_or(0, |(_, end, _)| end)];
    let before_uuid = (word.len().checked_sub(8)).filter(|at| begins_with_uuid(&text[*at..]));
    let is_base64 = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_+=".contains(byte);
    let run = &text[..text.iter().take_while(is_base64).count()];
    if word.is_empty() {
        (Token::Mark(text[0]), 1)
    } else if let Some(length) = before_uuid {
        match length {
            0 => (Token::Id(Class::Uuid), UUID.len()),
            _ => next_token(&text[..length]),
        }
    } else if has_mixed_case(word) && !is_camel_case(word) && is_one_token(run) {
        (ANY, run.len())
    } else if let Some(length) = glued_stem(word) {
        (Token::Word(word[..length].into()), length)
    } else {
        let token = class_of(word).map_or_else(|| Token::Word(word.into()), Token::Id);
        (token, word.len())
    }
}

fn begins_with_uuid(text: &[u8]) -> bool {
    let fits = |(shape, byte): (&u8, &u8)| match shape {
        b'?' => byte.is_ascii_hexdigit(),
        _ => shape == byte,
    };
    text.len() >= UUID.len() && UUID.iter().zip(text).all(fits)
}

/// Whether the marks in it are digits of Base64, and do not set a hash or a UUID off from a stem.
fn is_one_token(run: &[u8]) -> bool {
    let mut later_parts = run.split(|byte| b"-_".contains(byte)).skip(1);
    run.len() >= 16 && is_random(run) && !later_parts.any(|part| part.len() >= 12 && is_hash(part))
}

/// The length of `order` in `order20417` or `order9f3c27d1`.
fn glued_stem(word: &[u8]) -> Option<usize> {
    let before = |is_in_id: fn(&u8) -> bool, least: usize| {
        let length = word.iter().rposition(|byte| !is_in_id(byte))? + 1;
        let (stem, id) = word.split_at(length);
        let is_id = id.len() >= least && id.iter().any(u8::is_ascii_digit);
        (is_id && stem.iter().all(u8::is_ascii_lowercase)).then_some(length)
    };
    before(u8::is_ascii_hexdigit, 12)
        .or_else(|| before(u8::is_ascii_digit, 4).filter(|_| !is_hash(word)))
}

fn is_hash(word: &[u8]) -> bool {
    word.len() >= 6 && word.iter().all(u8::is_ascii_hexdigit)
}

fn class_of(word: &[u8]) -> Option<Class> {
    let digits = word.iter().filter(|byte| byte.is_ascii_digit()).count();
    let is_year = word.len() == 4 && word.starts_with(b"20");
    Some(match word.len() {
        length if length > LONGEST_WORD => Class::Any,
        length if digits == length && !HASH_LENGTHS.contains(&length) => match length {
            ..8 if !is_year => Class::Number,
            _ => Class::Stamp,
        },
        length if is_hash(word) && (digits > 0 || length >= 8) => Class::Hex(length as u8),
        _ if is_camel_case(word) => return None,
        20.. if digits >= 2 => Class::Any,
        8.. if is_random(word) => Class::Any,
        _ => return None,
    })
}

fn has_mixed_case(word: &[u8]) -> bool {
    word.iter().any(u8::is_ascii_lowercase) && word[1..].iter().any(u8::is_ascii_uppercase)
}

/// Whether most of it is words that can be spoken, as in `userById`. Random letters seldom are.
fn is_camel_case(word: &[u8]) -> bool {
    let humps = word.chunk_by(|one, next| one.is_ascii_alphabetic() && next.is_ascii_lowercase());
    let spoken = humps.filter(|hump| hump.len() >= 2 && has_vowel(hump));
    word.len() >= 5
        && has_mixed_case(word)
        && 5 * spoken.map(<[u8]>::len).sum::<usize>() >= 4 * word.len()
}

fn has_vowel(word: &[u8]) -> bool {
    word.find_byteset("aeiouyAEIOUY").is_some()
}

/// How often digits and letters take turns, or a capital follows a small letter.
fn changes(text: &[u8]) -> usize {
    let is_change = |pair: &&[u8]| {
        pair.iter().all(u8::is_ascii_alphanumeric)
            && (pair[0].is_ascii_digit() != pair[1].is_ascii_digit()
                || (pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase()))
    };
    text.windows(2).filter(is_change).count()
}

fn is_random(text: &[u8]) -> bool {
    changes(text) >= 4.max(text.len() / 4)
}

/// Whether it could be random, though it is too short to tell by itself.
pub fn is_scrambled(word: &[u8]) -> bool {
    let lacks_vowels = word.is_ascii() && !has_vowel(word);
    word.len() >= 5 && (lacks_vowels || changes(word) >= 2.max(word.len() / 3))
}

/// A few odd bytes are marks. More are a value, which may hold anything, or a serialiser's header.
fn without_binary_data(mut tokens: Reading<'_>) -> Reading<'_> {
    let is_binary = |(token, _): &(Token, &[u8])| token.is_binary();
    if tokens.iter().filter(|token| is_binary(token)).count() < 3 {
        return tokens;
    }
    let mut start = 0;
    if is_binary(&tokens[0]) {
        let is_stem = |(token, text): &(Token, &[u8])| token.is_word() && text.len() >= 3;
        let header = tokens.iter().position(is_stem).unwrap_or(tokens.len());
        tokens.splice(..header, [(ANY, &b""[..])]);
        start = 1;
    }
    if let Some(value) = tokens.iter().position(is_binary) {
        let last_mark = (start..value).rfind(|at| tokens[*at].0.is_mark());
        tokens.truncate(last_mark.map_or(value, |at| at + 1));
        tokens.push((ANY, b""));
    }
    tokens
}

/// The glob is printable text. Behind a word an id is `*`. Before any, its look is all that keeps
/// other names out, so that is spelled.
pub fn glob(tokens: &[Token]) -> Vec<u8> {
    let (mut glob, mut has_stem, mut is_open) = (Vec::new(), false, false);
    for token in tokens {
        let is_spelled = !has_stem || glob.ends_with(b"?");
        let text = match token {
            Token::Word(word) => word.to_vec(),
            Token::Mark(mark) if mark.is_ascii_graphic() => escape_glob(&[*mark]),
            Token::Mark(_) => b"?".into(),
            Token::Id(Class::Number | Class::Stamp) if is_spelled => b"[0-9]*".into(),
            Token::Id(Class::Hex(length)) if is_spelled => b"[0-f]".repeat((*length).into()),
            Token::Id(Class::Uuid) if is_spelled => UUID.into(),
            Token::Id(_) if is_open => continue,
            Token::Id(_) => b"*".into(),
        };
        is_open = !token.is_mark() && text.ends_with(b"*");
        has_stem |= token.is_word();
        glob.extend(text);
    }
    glob
}
