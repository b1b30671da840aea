//! Which names of commands and categories a rule may use.

use bstr::ByteSlice;

use super::Fault;
use crate::catalog::{Catalog, is_foreign_name};

/// What rules are read against.
#[derive(Clone, Copy)]
pub struct Vocabulary<'a> {
    pub catalog: &'a Catalog,
    pub all_channels_by_default: bool,
    /// A file must load alike whether the upstream is up or down, so it is held against the
    /// built-in table, and may name what looks like a module's.
    pub in_file: bool,
}

impl Vocabulary<'_> {
    /// Checks a lower-case `command`, `command|subcommand` or `@category`.
    pub fn check(self, name: &[u8]) -> Result<(), Fault> {
        let built_in = Catalog::built_in();
        let fits_a_file = is_known(name, &built_in) || awaits_upstream(name, &built_in);
        match (fits_a_file, is_known(name, self.catalog)) {
            (true, is_known) if is_known || self.in_file => Ok(()),
            (false, true) => Err(Fault::UpstreamsOwn),
            _ => Err(Fault::UnknownName(name.into())),
        }
    }

    /// Also takes `command|first-argument`.
    pub fn check_granted(self, name: &[u8]) -> Result<(), Fault> {
        let built_in = Catalog::built_in();
        let table = if self.in_file {
            &built_in
        } else {
            self.catalog
        };
        let split = name.rsplit_once_str("|");
        match split.and_then(|(head, tail)| Some((table.find(head)?, tail))) {
            Some((command, _)) if command.parent.is_some() => Err(Fault::NestedFirstArgument),
            Some((_, b"")) => Err(Fault::Syntax),
            Some((command, argument)) if command.subcommands.is_empty() => {
                // A mirror user gets these rules too, and Valkey 9.1 crashes on such bytes.
                let is_unsafe = |byte: &u8| super::is_forbidden(*byte) || b"\"'".contains(byte);
                match argument.iter().any(is_unsafe) {
                    true => Err(Fault::Syntax),
                    false => Ok(()),
                }
            }
            _ => self.check(name),
        }
    }
}

fn is_known(name: &[u8], catalog: &Catalog) -> bool {
    match name {
        [b'@', category @ ..] => catalog.category(category).is_some(),
        _ => catalog.find(name).is_some(),
    }
}

/// Whether the table lacks this lower-case name, but an upstream could add it.
pub fn awaits_upstream(name: &[u8], catalog: &Catalog) -> bool {
    let family = name.split_once_str("|").map_or(name, |(family, _)| family);
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
    let is_dotted = || family.trim_with(|c| c == '.').contains(&b'.') && name.iter().all(is_plain);
    !is_known(name, catalog) && (is_dotted() || is_foreign_name(name) || is_foreign_name(family))
}
