//! Names that clients choose: of any length, and not always text.

use std::fmt::Write;

/// The most that is kept of a name, so that denials cannot fill the memory or the disk.
const MAX_NAME: usize = 1024;

/// Text that stands for `bytes` and nothing else: a byte that is not UTF-8 becomes `\xNN`, and so
/// a backslash is doubled.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\\', r"\\"));
        for byte in chunk.invalid() {
            let _ = write!(text, r"\x{byte:02x}");
        }
    }
    text
}

pub fn bounded(name: &[u8]) -> Vec<u8> {
    cut(name, MAX_NAME)
}

pub(super) fn cut(bytes: &[u8], limit: usize) -> Vec<u8> {
    match bytes.split_at_checked(limit) {
        Some((kept, [_, ..])) => [kept, b"..."].concat(),
        _ => bytes.to_vec(),
    }
}
