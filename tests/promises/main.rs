//! The two promises: what was written against a release keeps working, and what it stored opens
//! with the same meaning.
//!
//! Each folder in `releases` has `questions`, and the answers of the released program in `recorded`.
//! This program must still give each of them, but for those in `corrected.txt`, and may give more.

#[path = "../support/mod.rs"]
mod support;

mod command_line;
mod facts;
mod interfaces;
mod release;
mod site;
mod stored;

use release::releases;
use support::*;

/// All that the crate has ever exported, apart from the unstable `internals`.
const _: fn() -> std::process::ExitCode = respgate::main;

#[test]
fn the_latest_release_is_recorded() {
    let script = std::fs::read_to_string(repository("scripts/build-released")).unwrap();
    let latest = script.lines().find_map(|line| line.strip_prefix("latest="));
    let latest = latest.expect("the script names the latest release");
    assert!(
        release::folders().any(|folder| {
            std::fs::read_to_string(folder.join("commit"))
                .unwrap()
                .trim()
                == latest
        }),
        "run scripts/record-release {latest}"
    );
}
