//! The log, on standard error.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;

/// The flags about the log.
#[derive(clap::Args)]
#[command(next_help_heading = "Log")]
pub(super) struct LogArgs {
    /// The least severe messages to log
    #[arg(
        long,
        env = "RESPGATE_LOGLEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    loglevel: Level,
    /// Lines for people, or JSON objects
    #[arg(
        long,
        env = "RESPGATE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: Format,
}

/// Redis's names are taken too.
#[derive(Clone, Copy, clap::ValueEnum)]
enum Level {
    #[value(alias = "verbose")]
    Debug,
    #[value(alias = "notice")]
    Info,
    #[value(alias = "warning")]
    Warn,
    Error,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    pub fn start(&self) {
        let level = match self.loglevel {
            Level::Debug => LevelFilter::DEBUG,
            Level::Info => LevelFilter::INFO,
            Level::Warn => LevelFilter::WARN,
            Level::Error => LevelFilter::ERROR,
        };
        let logger = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .log_internal_errors(false)
            .with_max_level(level)
            .with_target(false);
        // Only a test runs two proxies in one process; they share the first one's log.
        let _ = match self.log_format {
            Format::Text => logger.with_ansi(std::io::stderr().is_terminal()).try_init(),
            Format::Json => logger.json().flatten_event(true).try_init(),
        };
    }
}
