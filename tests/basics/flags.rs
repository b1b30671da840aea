//! The manual keeps up with the command line.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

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

#[test]
fn every_flag_of_serve_has_a_variable_of_its_name() {
    let help = run(respgate().args(["serve", "--help"])).success();
    let (help, _) = help.split_once("\nExamples:").unwrap();
    let entries = Vec::from_iter(help.split("\n      --").skip(1));
    assert_eq!(entries.len(), flags_in(help).len());
    for entry in entries {
        let flag = entry.split_whitespace().next().unwrap();
        let variable = format!("RESPGATE_{}", flag.to_uppercase().replace('-', "_"));
        let mut words = entry.split([' ', '\n', '=', ']']);
        assert!(words.any(|word| word == variable), "{entry}");
    }
}

#[test]
fn a_request_stays_below_4080_mb() {
    for flag in ["proto-max-bulk-len", "client-query-buffer-limit"] {
        let with = |size| Proxy::to("unix:none").flag(flag, size);
        with("4177919kb").start();
        assert!(with("4080mb").refusal().contains("below 4080mb"));
    }
}

#[test]
fn explain_has_no_verdict_on_an_unknown_command() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "user app on nopass ~a +get").unwrap();
    for (command, status) in [("GET", 0), ("GETT", 2)] {
        let mut explain = respgate();
        explain.args(["explain", "--user", "app", "--acl-file"]);
        let exit = run(explain.arg(file.path()).args([command, "a"]));
        assert_eq!(exit.status.code(), Some(status), "{exit:?}");
    }
}

#[test]
fn the_completions_for_bash_install_as_the_manual_says() {
    let manual = fs::read_to_string(repository("docs/flags.md")).unwrap();
    let (_, rest) = manual.split_once("```sh\n").unwrap();
    let (steps, _) = rest.split_once("```").unwrap();
    let load = ". ~/.local/share/bash-completion/completions/respgate; complete -p respgate";
    let (home, mut bash) = (tempfile::tempdir().unwrap(), Command::new("bash"));
    let script = format!("respgate() {{ \"$0\" \"$@\"; }}\n{steps}{load}");
    bash.args(["-ec", &script]).arg(respgate().get_program());
    let registered = run(bash.env("HOME", home.path())).success();
    assert!(registered.contains("-F _respgate"), "{registered}");
}
