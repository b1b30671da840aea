//! Redis's globs, over bytes.
//!
//! globset would read the hash tag in `user:{42}:*` as an alternation and `[!a]` as a negation.

/// Whether `text` matches `pattern` as it does in Redis, in time `pattern × text` at worst.
///
/// As there, empty text matches only the empty pattern, not even `*`.
pub fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let (mut pattern, mut text) = (pattern, text);
    // Only the last star ever needs to take more: what follows it, and the text it starts at.
    let mut retry = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            retry = Some((rest, later));
        } else if let Some((true, rest)) = step(pattern, *byte) {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, from)) = retry {
            (pattern, text) = (after_star, from);
            retry = from.get(1..).map(|later| (after_star, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|byte| *byte == b'*')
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
