//! `respgate man`: manual pages, made from the flags.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

/// Writes a page for the program and one for each of its subcommands.
pub(super) fn run(program: Command, folder: &Path) -> ExitCode {
    let version = program.get_version().unwrap_or_default();
    let source = format!("{} {version}", program.get_name());
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let mut commands = program.get_subcommands().chain([&program]);
    let written = fs::create_dir_all(folder)
        .and_then(|()| commands.try_for_each(|command| write_page(command, &source, folder)));
    match written {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let folder = folder.display();
            let _ = writeln!(io::stderr(), "error: cannot write to {folder}: {error}");
            ExitCode::FAILURE
        }
    }
}

fn write_page(command: &Command, source: &str, folder: &Path) -> io::Result<()> {
    // clap_mangen would run the examples together as one paragraph.
    let man = Man::new(command.clone().after_help(None::<&str>));
    // An empty date would be left out, and the source would take its place.
    let man = man.date(" ").source(source);
    let mut page = Vec::new();
    man.render(&mut page)?;

    let mut end = Roff::new();
    if command.get_arguments().any(|flag| flag.get_env().is_some()) {
        end.control("SH", ["ENVIRONMENT"]).control("nf", []);
        for flag in command.get_arguments() {
            if let (Some(name), Some(variable)) = (flag.get_long(), flag.get_env()) {
                end.text([roman(format!("{} for --{name}", variable.display()))]);
            }
        }
        end.control("fi", []);
    }
    if let Some(examples) = command.get_after_help() {
        end.control("SH", ["EXAMPLES"]).control("nf", []);
        for line in examples.to_string().lines().skip(1) {
            end.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
        }
        end.control("fi", []);
    }
    end.control("SH", ["SEE ALSO"]).text([roman(
        "The full manual, which the package puts in /usr/share/doc/respgate.",
    )]);
    end.to_writer(&mut page)?;
    fs::write(folder.join(man.get_filename()), page)
}
