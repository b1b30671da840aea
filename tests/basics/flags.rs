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

#[test]
fn the_manual_pages_name_every_flag_and_no_value_from_the_environment() {
    let folder = tempfile::tempdir().unwrap();
    let pages = folder.path().join("man1");
    let mut man = respgate();
    man.arg("man").arg(&pages);
    run(man.env("RESPGATE_ACL_FILE", "of_this_machine")).success();
    for command in ["serve", "check", "explain"] {
        let help = run(respgate().args([command, "--help"])).success();
        let page = fs::read_to_string(pages.join(format!("respgate-{command}.1"))).unwrap();
        let text = page.replace("\\-", "-").replace("\\fB", "");
        assert_eq!(flags_in(&text), flags_in(&help));
        let variable = "RESPGATE_ACL_FILE";
        assert_eq!(page.contains(variable), help.contains(variable));
        assert!(!page.contains("of_this_machine"), "{page}");
    }

    let file = pages.join("respgate.1");
    let refused = respgate().arg("man").arg(&file).output().unwrap();
    assert_eq!(refused.status.code(), Some(1));
    let error = String::from_utf8_lossy(&refused.stderr);
    assert!(error.contains(file.to_str().unwrap()), "{error}");
}
