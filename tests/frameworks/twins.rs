//! Runs two copies of a program in step, so that they overlap however busy the machine is.
//!
//! A copy prints `paused: meet` or `paused: take turns`, and waits for a line of input. Once both
//! have paused, they go on together, or one after the other up to the next pause.

use std::io::{PipeWriter, Write, pipe};
use std::os::unix::process::CommandExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, kill_process_group};

use crate::framework::Framework;
use crate::support::*;

pub const NAMES: [&str; 2] = ["shop", "blog"];

/// Variables of the environment, which `twin.py` and `twin.cjs` explain.
pub type Settings<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stop {
    Meet,
    TakeTurns,
    End,
}

struct Twin {
    name: &'static str,
    process: Process,
    input: PipeWriter,
    pauses_passed: usize,
}

/// Gives all that the copies and their workers printed, or the story of the first that failed.
pub fn run_twins(framework: &Framework, urls: [String; 2]) -> Result<String, String> {
    run_twins_with(framework, urls, &[])
}

/// One copy, which waits for nobody.
pub fn run_alone(framework: &Framework, url: &str, settings: Settings) -> Result<String, String> {
    let mut copy = Twin::start(framework, NAMES[0], url, settings);
    while copy.next_stop()? != Stop::End {
        copy.resume();
    }
    Ok(copy.process.log())
}

pub fn run_twins_with(
    framework: &Framework,
    urls: [String; 2],
    settings: Settings,
) -> Result<String, String> {
    let [mut first, mut second] =
        [0, 1].map(|n| Twin::start(framework, NAMES[n], &urls[n], settings));
    loop {
        let stop = first.next_stop()?;
        assert_eq!(stop, second.next_stop()?, "the copies are out of step");
        if stop == Stop::End {
            assert!(first.pauses_passed > 0, "the copies never overlapped");
            return Ok(first.process.log() + &second.process.log());
        }
        first.resume();
        if stop == Stop::TakeTurns {
            first.next_stop()?;
        }
        second.resume();
    }
}

impl Twin {
    fn start(framework: &Framework, name: &'static str, url: &str, settings: Settings) -> Twin {
        let (reader, input) = pipe().unwrap();
        let mut command = (framework.program)();
        command.env("COPY_NAME", name).env("REDIS_URL", url);
        command.envs(settings.iter().copied());
        // These would override the URL, and send a framework to some other server.
        for (variable, _) in std::env::vars_os() {
            let starts_with = |start| variable.to_string_lossy().starts_with(start);
            if ["CELERY_", "RQ_", "REDIS_PROVIDER"]
                .into_iter()
                .any(starts_with)
            {
                command.env_remove(&variable);
            }
        }
        Twin {
            name,
            process: Process::spawn_reading(command.process_group(0), reader),
            input,
            pauses_passed: 0,
        }
    }

    fn next_stop(&mut self) -> Result<Stop, String> {
        // Longer than the programs wait, as they can say what for.
        let deadline = Instant::now() + 3 * PATIENCE;
        while Instant::now() < deadline {
            if !self.process.is_running() {
                let status = self.process.wait().status;
                let end = status.success().then_some(Stop::End);
                return end.ok_or_else(|| self.failure(&format!("ended with {status}")));
            }
            let output = self.process.stdout();
            let mut pauses = output.lines().filter_map(|line| match line {
                "paused: meet" => Some(Stop::Meet),
                "paused: take turns" => Some(Stop::TakeTurns),
                _ => None,
            });
            if let Some(pause) = pauses.nth(self.pauses_passed) {
                return Ok(pause);
            }
            sleep(Duration::from_millis(10));
        }
        Err(self.failure("is stuck"))
    }

    fn resume(&mut self) {
        self.pauses_passed += 1;
        // If the copy has died, `next_stop` says why.
        let _ = self.input.write_all(b"\n");
    }

    fn failure(&self, what: &str) -> String {
        format!("{} {what}:\n{}", self.name, self.process.log())
    }
}

impl Drop for Twin {
    /// A copy that fails may leave its workers behind, in the process group made for it.
    fn drop(&mut self) {
        if self.process.is_running() || !self.process.wait().status.success() {
            let group = Pid::from_raw(self.process.pid().cast_signed()).unwrap();
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
