//! `respgate check`: reports every error and warning in a policy file.

use std::io::{Write, stderr, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::acl::{Diagnostic, Isolation, Parsed, Policy, Settings};
use crate::catalog::Catalog;

/// The flags of `respgate check`.
#[derive(clap::Args)]
pub(super) struct Args {
    /// The policy file
    file: PathBuf,
    #[command(flatten)]
    meaning: Meaning,
}

/// The settings that change what a file means.
#[derive(clap::Args)]
pub(super) struct Meaning {
    /// Whether commands that name no key (KEYS, FLUSHALL) are confined too
    #[arg(
        long,
        env = "RESPGATE_ISOLATION",
        value_name = "MODE",
        default_value = "strict"
    )]
    isolation: Isolation,
    /// The channels that a new user or selector starts with
    #[arg(
        long,
        env = "RESPGATE_ACL_PUBSUB_DEFAULT",
        value_name = "RULE",
        default_value = "resetchannels"
    )]
    acl_pubsub_default: PubsubDefault,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum PubsubDefault {
    Resetchannels,
    Allchannels,
}

impl Meaning {
    pub fn settings(&self) -> Settings {
        Settings {
            isolation: self.isolation,
            all_channels_by_default: self.acl_pubsub_default == PubsubDefault::Allchannels,
            ..Settings::default()
        }
    }
}

pub(super) fn run(args: Args) -> ExitCode {
    let Some(Parsed { policy, warnings }) = load(&args.file, args.meaning.settings()) else {
        return ExitCode::FAILURE;
    };
    report("warning", &warnings);
    let counts = [
        counted(policy.user_names().len(), "user"),
        counted(policy.role_names().len(), "role"),
        counted(policy.rule_lines().len(), "rule"),
        counted(warnings.len(), "warning"),
    ];
    // The exit code is the answer, even if nobody reads this.
    let _ = writeln!(
        stdout(),
        "{} is valid: {}",
        args.file.display(),
        counts.join(", ")
    );
    ExitCode::SUCCESS
}

/// Says on standard error why, if the file does not load.
pub(super) fn load(path: &Path, settings: Settings) -> Option<Parsed> {
    let name = path.display().to_string();
    let parse = |bytes: Vec<u8>| Policy::parse(&bytes, &name, Catalog::built_in(), settings);
    let problem = match std::fs::read(path).map(parse) {
        Ok(Ok(parsed)) => return Some(parsed),
        Ok(Err(errors)) => {
            report("error", &errors);
            format!("{name} is not valid: {}", counted(errors.len(), "error"))
        }
        Err(error) => format!("error: cannot read {name}: {error}"),
    };
    let _ = writeln!(stderr(), "{problem}");
    None
}

fn report(severity: &str, diagnostics: &[Diagnostic]) {
    for diagnostic in diagnostics {
        let _ = stderr().write_all(diagnostic.report(severity).as_bytes());
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
