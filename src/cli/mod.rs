//! Flags and subcommands.

mod announce;
mod check;
mod explain;
mod fleet;
mod listeners;
mod logging;
mod man;
mod serve;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  respgate serve --upstream redis://127.0.0.1:6379 --acl-file users.acl
  respgate check users.acl
  respgate explain --acl-file users.acl --user alice -- GET cached:1234";

/// A Redis-protocol proxy that checks every command, key and channel against per-user ACLs
#[derive(Parser)]
#[command(version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy
    Serve(Box<serve::Args>),
    /// Check a policy file: exit 0 if it is valid, 1 if not
    Check(check::Args),
    /// Say whether a user may make a request, and why: exit 0 if allowed, 1 if denied, 2 if there is no verdict
    Explain(explain::Args),
    /// Print a script that completes respgate's flags in a shell
    Completions { shell: clap_complete::Shell },
    /// Write manual pages for respgate and its commands into a folder
    Man { folder: PathBuf },
}

/// Runs the `respgate` command with this process's arguments.
pub fn main() -> ExitCode {
    run(std::env::args_os())
}

pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    match Cli::parse_from(arguments).command {
        Command::Serve(args) => serve::run(*args),
        Command::Check(args) => check::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Man { folder } => man::run(Cli::command(), &folder),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "respgate", &mut script);
            match std::io::Write::write_all(&mut std::io::stdout(), &script) {
                Ok(()) => ExitCode::SUCCESS,
                Err(_) => ExitCode::FAILURE,
            }
        }
    }
}
