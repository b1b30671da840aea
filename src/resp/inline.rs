//! Inline commands: words on one line, quoted as in redis-cli.

/// Splits a line into words. `None` means that a quote is left open.
pub fn split_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut rest = line;
    loop {
        while let [b' ' | b'\t'..=b'\r', tail @ ..] = rest {
            rest = tail;
        }
        if rest.is_empty() {
            return Some(words);
        }
        let mut word = Vec::new();
        loop {
            rest = match rest {
                [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => break,
                [b'"', tail @ ..] => double_quoted(tail, &mut word)?,
                [b'\'', tail @ ..] => single_quoted(tail, &mut word)?,
                [byte, tail @ ..] => {
                    word.push(*byte);
                    tail
                }
            };
        }
        words.push(word);
    }
}

fn double_quoted<'a>(mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let mut decoded = [0];
        let (byte, tail) = match rest {
            [] => return None,
            [b'"', tail @ ..] => return Some(tail),
            [b'\\', b'x', high, low, tail @ ..]
                if hex::decode_to_slice([*high, *low], &mut decoded).is_ok() =>
            {
                (decoded[0], tail)
            }
            [b'\\', escaped, tail @ ..] => (unescape(*escaped), tail),
            [byte, tail @ ..] => (*byte, tail),
        };
        word.push(byte);
        rest = tail;
    }
}

fn single_quoted<'a>(mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        rest = match rest {
            [] => return None,
            [b'\'', tail @ ..] => return Some(tail),
            [b'\\', byte @ b'\'', tail @ ..] | [byte, tail @ ..] => {
                word.push(*byte);
                tail
            }
        };
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
