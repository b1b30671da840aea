//! Reads the values of flags: sizes, durations, switches, modes and files.

use std::path::PathBuf;
use std::time::Duration;

use crate::net::NamedFile;

/// Offsets into a request are 32 bits wide.
const LARGEST_REQUEST: u64 = u32::MAX as u64 - (16 << 20);
/// Longer than any process runs, and short enough to add to any instant.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The value of a flag that is `yes` or `no`.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Switch {
    Yes,
    No,
}

/// `kb`, `mb` and `gb` are powers of 1024, as in Redis.
pub(super) fn size(text: &str) -> Result<usize, String> {
    let bytes = parse_size::Config::new().with_binary().parse_size(text);
    match bytes.ok().and_then(|bytes| usize::try_from(bytes).ok()) {
        Some(bytes @ 1..) => Ok(bytes),
        _ => Err("expected a size above zero, such as 4096, 64kb, 32mb or 1gb".into()),
    }
}

pub(super) fn request_size(text: &str) -> Result<usize, String> {
    Some(size(text)?)
        .filter(|bytes| *bytes as u64 <= LARGEST_REQUEST)
        .ok_or("must be below 4080mb".into())
}

/// A bare number is seconds, as in Redis.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let duration = text
        .parse()
        .map(Duration::from_secs)
        .or_else(|_| humantime::parse_duration(text));
    duration
        .map(|duration| duration.min(LONGEST))
        .map_err(|_| "expected a duration, such as 500ms, 60s or 5m".into())
}

/// Zero means no limit.
pub(super) fn time_limit(text: &str) -> Result<Duration, String> {
    duration(text).map(|limit| if limit.is_zero() { LONGEST } else { limit })
}

pub(super) fn file_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text, 8).ok();
    mode.filter(|mode| *mode <= 0o777)
        .ok_or("expected an octal mode of at most 777, such as 660".into())
}

pub(super) fn named(flag: &'static str, path: &Option<PathBuf>) -> Option<NamedFile> {
    path.clone().map(|path| NamedFile { flag, path })
}

/// Warns of each of these flags that is given. An error would stop deployments that work.
pub(super) fn warn_of_idle(flags: &[(&str, bool)], reason: &str) {
    for (flag, _) in flags.iter().filter(|(_, is_given)| *is_given) {
        tracing::warn!("{flag} has no effect, since {reason}");
    }
}
