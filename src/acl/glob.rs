//! Redis's globs, over bytes.
//!
//! globset would read the hash tag in `user:{42}:*` as an alternation and `[!a]` as a negation.

/// Whether `text` matches `pattern` as it does in Redis, in time `pattern × text` at worst.
///
/// As there, empty text matches only the empty pattern, not even `*`.
pub fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
    match_paying(pattern, text, |_| Some(())) == Some(true)
}

/// For a pattern that a client has chosen. `None` if it takes more than time linear in `text`.
pub fn glob_matches_cheaply(pattern: &[u8], text: &[u8]) -> Option<bool> {
    let mut steps = 2048 + 64 * text.len();
    match_paying(pattern, text, |cost| {
        steps.checked_sub(cost).map(|left| steps = left)
    })
}

/// `pay` is told of the pattern's bytes as they are read, and can end the search.
#[inline]
fn match_paying(
    mut pattern: &[u8],
    mut text: &[u8],
    mut pay: impl FnMut(usize) -> Option<()>,
) -> Option<bool> {
    if text.is_empty() {
        return Some(pattern.is_empty());
    }
    // Only the last star ever needs to take more: what follows it, and the text it starts at.
    let mut retry = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return Some(true);
            }
            pay(1)?;
            pattern = rest;
            retry = Some((rest, later));
            continue;
        }
        let (takes, rest) = step(pattern, *byte).unwrap_or((false, pattern));
        pay(pattern.len() - rest.len())?;
        if takes {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, from)) = retry {
            (pattern, text) = (after_star, from);
            retry = from.get(1..).map(|later| (after_star, later));
        } else {
            return Some(false);
        }
    }
    let stars = pattern.iter().take_while(|byte| **byte == b'*').count();
    pay(stars).map(|()| stars == pattern.len())
}

/// Whether some text that begins with `start` may match the glob. In doubt, it may.
pub fn can_begin_with(mut glob: &[u8], start: &[u8]) -> bool {
    for byte in start {
        match step(glob, *byte) {
            _ if glob.starts_with(b"*") => return true,
            Some((true, rest)) => glob = rest,
            Some((false, _)) | None => return false,
        }
    }
    true
}

/// Whether `wide` matches all that `narrow` does. In doubt, it does not.
pub(super) fn covers(mut wide: &[u8], mut narrow: &[u8]) -> bool {
    if narrow.is_empty() {
        return wide.is_empty();
    }
    let mut retry = None;
    while let Some(later) = after_element(narrow) {
        let element = &narrow[..narrow.len() - later.len()];
        let takes = |rest: &&[u8]| match &wide[..wide.len() - rest.len()] {
            b"?" => element != b"*",
            own => own == element,
        };
        if let [b'*', rest @ ..] = wide {
            (wide, retry) = (rest, Some((rest, later)));
        } else if let Some(rest) = after_element(wide).filter(takes) {
            (wide, narrow) = (rest, later);
        } else if let Some((after_star, from)) = retry {
            (wide, narrow) = (after_star, from);
            retry = after_element(from).map(|later| (after_star, later));
        } else {
            return false;
        }
    }
    wide.iter().all(|byte| *byte == b'*')
}

/// Whether the glob spells out `start`, so that every match begins with it.
pub(super) fn begins_literally(mut glob: &[u8], start: &[u8]) -> bool {
    start.iter().all(|wanted| match glob {
        [] | [b'*' | b'?' | b'[', ..] => false,
        [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
            glob = rest;
            byte == wanted
        }
    })
}

/// A glob that matches only `text`.
pub fn escape_glob(text: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(text.len());
    for byte in text {
        if b"*?[\\".contains(byte) {
            escaped.push(b'\\');
        }
        escaped.push(*byte);
    }
    escaped
}

/// The bytes that every match begins with, and the rest of the glob.
pub(super) fn split_stem(mut glob: &[u8]) -> (Vec<u8>, &[u8]) {
    let mut stem = Vec::new();
    loop {
        match glob {
            [] | [b'*' | b'?' | b'[', ..] => return (stem, glob),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                stem.push(*byte);
                glob = rest;
            }
        }
    }
}

/// The runs of bytes that every match holds. The first is the stem, and any may be empty.
pub(super) fn literals(glob: &[u8]) -> Vec<Vec<u8>> {
    let (mut found, mut rest) = (Vec::new(), Some(glob));
    while let Some((literal, later)) = rest.map(split_stem) {
        found.push(literal);
        rest = after_element(later);
    }
    found
}

pub(super) fn stem(glob: &[u8]) -> Vec<u8> {
    split_stem(glob).0
}

/// At most `most` globs that match all that `globs` do: those themselves, or else their stems, cut
/// no shorter than is needed.
pub(super) fn cover(mut globs: Vec<Vec<u8>>, most: usize) -> Vec<Vec<u8>> {
    globs.sort_unstable();
    globs.dedup();
    if globs.len() <= most {
        return globs;
    }
    let mut stems: Vec<_> = globs.iter().map(|glob| stem(glob)).collect();
    stems.sort_unstable();
    loop {
        stems.dedup_by(|later, earlier| later.starts_with(earlier));
        if stems.len() <= most.max(1) {
            let under = |stem: &Vec<u8>| [&escape_glob(stem)[..], b"*"].concat();
            return stems.iter().map(under).collect();
        }
        // The two neighbours that have most in common become one.
        let shared = |pair: &[Vec<u8>]| {
            let bytes = pair[0].iter().zip(&pair[1]);
            bytes.take_while(|(one, other)| one == other).count()
        };
        let lengths: Vec<_> = stems.windows(2).map(shared).collect();
        let longest = lengths.iter().copied().max().unwrap_or_default();
        for (stem, length) in stems.iter_mut().zip(lengths) {
            if length == longest {
                stem.truncate(length);
            }
        }
    }
}

/// The pattern behind its first element: a byte, an escaped byte, a class or a wildcard.
pub(super) fn after_element(pattern: &[u8]) -> Option<&[u8]> {
    step(pattern, 0).map(|(_, rest)| rest)
}

/// Whether the pattern's first element takes `byte`, and the pattern behind that element.
fn step(pattern: &[u8], byte: u8) -> Option<(bool, &[u8])> {
    Some(match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', rest @ ..] => {
            let (found, rest) = class(rest, byte);
            (!found, rest)
        }
        [b'[', rest @ ..] => class(rest, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    })
}

/// A class that is never closed runs to the end of the pattern.
fn class(mut pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (takes, rest) = match pattern {
            [] => return (found, pattern),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [b']', rest @ ..] => return (found, rest),
            [from, b'-', to, rest @ ..] => {
                // Redis compares C chars, which are signed on x86.
                let [from, to, byte] = [*from, *to, byte].map(u8::cast_signed);
                ((from.min(to)..=from.max(to)).contains(&byte), rest)
            }
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        found |= takes;
        pattern = rest;
    }
}
