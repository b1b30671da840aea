//! A child process with captured output, killed on drop.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::{panicking, sleep};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{PATIENCE, eventually, wait_for};

const LINES_SHOWN_ON_FAILURE: usize = 25;

pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Exit {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Exit {
    Process::spawn(command).wait()
}

impl Exit {
    /// Asserts success, and gives the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        let Exit {
            status,
            stdout,
            stderr,
        } = self;
        assert!(status.success(), "{status}\n{stdout}\n{stderr}");
        stdout
    }
}

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        Process::spawn_reading(command, Stdio::null())
    }

    pub fn spawn_reading(command: &mut Command, input: impl Into<Stdio>) -> Process {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let name = command.get_program().display().to_string();
        let child = command
            .stdin(input)
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Process {
            name,
            child,
            stdout,
            stderr,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        text_of(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        text_of(&self.stderr)
    }

    /// Everything written so far.
    pub fn log(&self) -> String {
        self.stdout() + &self.stderr()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("the log has {text:?}"), || {
            self.log().contains(text)
        });
    }

    /// Waits for `text` in the log, or for the process to end without it.
    #[track_caller]
    pub fn wait_until_ready(&mut self, text: &str) -> Result<(), Exit> {
        wait_for(&format!("{} is ready", self.name), || {
            if self.log().contains(text) {
                Some(Ok(()))
            } else {
                (!self.is_running()).then(|| Err(self.wait()))
            }
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn wait(&mut self) -> Exit {
        let deadline = Instant::now() + 2 * PATIENCE;
        while self.is_running() {
            assert!(Instant::now() < deadline, "{} did not exit", self.name);
            sleep(Duration::from_millis(5));
        }
        Exit {
            status: self.child.wait().unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Resident memory, in bytes.
    pub fn memory(&self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    /// The most resident memory so far, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != field);
        words.nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if panicking() {
            let log = self.log();
            let skipped = log.lines().count().saturating_sub(LINES_SHOWN_ON_FAILURE);
            let tail: Vec<_> = log.lines().skip(skipped).collect();
            eprintln!("--- output of {}\n{}", self.name, tail.join("\n"));
        }
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}
