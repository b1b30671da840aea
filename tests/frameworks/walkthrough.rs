//! The commands of `docs/least-privilege.md`, run as they are written.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

/// Stops the demo with a signal that lets it stop what it has started.
struct Demo(Process);

impl Drop for Demo {
    fn drop(&mut self) {
        self.0.signal(Signal::TERM);
        self.0.wait();
    }
}

/// What redis-cli prints to a pipe, where the page shows a terminal.
fn plain(shown: &str) -> String {
    let text = shown.replace("(error)", "").replace("(empty array)", "");
    let is_number = |word: &&str| word.len() == 2 && word.ends_with(')');
    let words = text.split_whitespace().filter(|word| !is_number(word));
    words.collect::<Vec<_>>().join(" ").replace('"', "")
}

#[test]
#[ignore = "slow: starts and stops five workers"]
fn the_way_to_least_privilege_goes_as_the_manual_shows() {
    let port = Port::reserve();
    let page = fs::read_to_string(repository("docs/least-privilege.md")).unwrap();
    let page = (page.replace("6380", &port.number.to_string()))
        .replace("$PWD/target/tools", "target/tools")
        .replace("target/tools/", tool("").to_str().unwrap());
    let mut script = Command::new(repository("scripts/demo"));
    script.env("PROGRAM", respgate().get_program());
    let demo = Demo(Process::spawn(script.arg(port.number.to_string())));
    demo.0.wait_for_log("Ctrl-C stops it");

    let mut blocks = page.split("```").skip(1).step_by(2);
    let functions = blocks.next().unwrap().trim_start_matches("sh");
    let steps: Vec<_> = blocks
        .flat_map(|block| block.split("\n$ ").skip(1))
        .collect();
    assert!(steps.len() > 10);
    for (line, shown) in steps.iter().map(|step| step.split_once('\n').unwrap()) {
        let script = format!("PATH=$PATH:{}{functions}{line}", tool("bin").display());
        let mut bash = Command::new("bash");
        let printed = plain(&run(bash.current_dir(repository("")).args(["-c", &script])).stdout);
        match plain(shown).split_once('…') {
            // Its counts differ from run to run.
            _ if line.contains("VERBOSE") => assert!(printed.contains("~mail-*"), "{printed}"),
            Some((start, _)) => assert!(printed.starts_with(start), "{line}: {printed}"),
            None => assert_eq!(printed, plain(shown), "{line}"),
        }
    }
}
