//! `scripts/demo`, the README's first command.

use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn the_demo_shows_a_denial_two_namespaces_and_how_to_connect() {
    let mut script = Command::new(repository("scripts/demo"));
    let mut demo = Process::spawn(script.env("PROGRAM", respgate().get_program()));
    (demo.wait_until_ready("Ctrl-C stops it")).unwrap_or_else(|exit| panic!("{}", exit.stderr));
    let shown = demo.stdout();
    let connect = shown.lines().find(|line| line.contains("--user alice"));
    let request = format!("{} DEL cached:1", connect.unwrap_or_default());
    let answer = run(Command::new("sh").args(["-c", &request]));
    // Only a signal that it can catch lets it stop what it has started.
    demo.signal(Signal::TERM);
    demo.wait().success();

    for exchange in [
        "alice> GET cached:1234\n(nil)",
        "alice> GET foo\n(error) NOPERM",
        "alice> SET cached:1234 zap\n(error) NOPERM",
        "blog> GET visits\n(nil)",
        "blog> FLUSHDB\nOK",
        "shop> GET visits\n\"7\"",
    ] {
        assert!(shown.contains(exchange), "{exchange} is not in {shown}");
    }
    assert!(answer.stdout.contains("User alice"), "{}", answer.stdout);
}
