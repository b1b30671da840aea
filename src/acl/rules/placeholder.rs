//! `${user}`, `${client}` and `${ATTRIBUTE}` in the patterns of roles and guard rules.

use super::Client;
use crate::acl::glob::{after_element, escape_glob};

enum Piece<'a> {
    Glob(&'a [u8]),
    Placeholder(&'a [u8]),
}

pub fn is_attribute_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(is_name_byte)
}

fn is_name_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-.".contains(byte)
}

/// Behind a backslash and inside `[…]`, where a value could not be literal, `$` is a plain byte.
fn pieces(mut pattern: &[u8]) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        if let Some(rest) = pattern.strip_prefix(b"${")
            && let (name @ [_, ..], [b'}', rest @ ..]) =
                rest.split_at(rest.iter().take_while(|byte| is_name_byte(byte)).count())
        {
            pattern = rest;
            return Some(Piece::Placeholder(name));
        }
        let rest = after_element(pattern)?;
        let element = &pattern[..pattern.len() - rest.len()];
        pattern = rest;
        Some(Piece::Glob(element))
    })
}

pub fn placeholders(pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    pieces(pattern).filter_map(|piece| match piece {
        Piece::Placeholder(name) => Some(name),
        Piece::Glob(_) => None,
    })
}

/// The pattern with the client's values in it; `None` if one is missing.
pub fn expand(pattern: &[u8], client: Client<'_>) -> Option<Vec<u8>> {
    let mut expanded = Vec::with_capacity(pattern.len());
    for piece in pieces(pattern) {
        match piece {
            Piece::Glob(element) => expanded.extend(element),
            Piece::Placeholder(name) => expanded.extend(escape_glob(client.value(name)?)),
        }
    }
    Some(expanded)
}
