//! The manual keeps up with the command line.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

fn flags_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
    words
        .filter_map(|word| word.strip_prefix("--"))
        .filter(|name| name.starts_with(char::is_alphabetic) && *name != "help")
        .collect()
}

#[test]
fn the_manual_names_exactly_the_flags_of_serve() {
    let help = run(respgate().args(["serve", "--help"])).success();
    let manual = fs::read_to_string(repository("docs/flags.md")).unwrap();
    assert!(flags_in(&help).contains("listen"), "{help}");
    assert_eq!(flags_in(&manual), flags_in(&help));
}
