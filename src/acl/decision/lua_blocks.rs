//! Finds a script that ends more blocks than it begins.
//!
//! An old server compiles a script as `function f() SCRIPT end`, and runs that to define it. What
//! follows an `end` too many is therefore run by merely loading the script.

use bstr::ByteSlice;

/// It follows the lexer of Lua 5.1 on all text that compiles, and other text never runs.
pub(super) fn closes_its_function(mut text: &[u8]) -> bool {
    let mut depth = 0_usize;
    while let [first, rest @ ..] = text {
        let is_in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
        let (word, after_word) = text.split_at(text.iter().take_while(is_in_word).count());
        match word {
            b"do" | b"function" | b"if" => depth += 1,
            b"end" if depth == 0 => return true,
            b"end" => depth -= 1,
            _ => {}
        }
        text = match (first, rest) {
            _ if !word.is_empty() => after_word,
            // Behind a number Lua takes it for an exponent's mark, and swallows the next word.
            (0, _) => return true,
            (b'-', [b'-', comment @ ..]) => after_long_string(comment).unwrap_or_else(|| {
                &comment[comment.find_byteset("\r\n").unwrap_or(comment.len())..]
            }),
            (b'"' | b'\'', _) => after_quote(*first, rest),
            _ => after_long_string(text).unwrap_or(rest),
        };
    }
    false
}

fn after_quote(quote: u8, mut text: &[u8]) -> &[u8] {
    loop {
        text = match text {
            [] => return text,
            [byte, rest @ ..] if *byte == quote => return rest,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => rest,
        };
    }
}

/// `None` unless `text` begins like `[==[`.
fn after_long_string(text: &[u8]) -> Option<&[u8]> {
    let text = text.strip_prefix(b"[")?;
    let (level, rest) = text.split_at(text.iter().take_while(|byte| **byte == b'=').count());
    let inside = rest.strip_prefix(b"[")?;
    let ending = inside.split_once_str(&[b"]", level, b"]"].concat());
    Some(ending.map_or(&[][..], |(_, after)| after))
}
