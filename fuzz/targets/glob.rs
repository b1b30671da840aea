//! Globs: any pattern ends in time, a star only widens it, and an escaped text matches itself.
#![no_main]

use libfuzzer_sys::fuzz_target;
use respgate::internals::acl::glob_matches;

fuzz_target!(|input: &[u8]| {
    let mut halves = input.splitn(2, |byte| *byte == b'\n');
    let (pattern, text) = (halves.next().unwrap(), halves.next().unwrap_or_default());
    if glob_matches(pattern, text) && !text.is_empty() {
        assert!(glob_matches(
            &[b"*", pattern].concat(),
            &[b"x", text].concat()
        ));
    }
    let escaped: Vec<_> = text.iter().flat_map(|byte| [b'\\', *byte]).collect();
    assert!(glob_matches(&escaped, text));
    assert!(!glob_matches(&escaped, &[text, b"x"].concat()));
});
