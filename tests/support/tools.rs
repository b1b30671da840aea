//! Finds the programs that `scripts/test` puts in the tools folder.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A path in this repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path in the tools folder, such as `bin/haproxy`.
pub fn tool(path: &str) -> PathBuf {
    let folder = std::env::var_os("RESPGATE_TOOLS");
    let found = folder
        .map_or_else(|| repository("target/tools"), PathBuf::from)
        .join(path);
    assert!(
        found.exists(),
        "{} is missing: run scripts/test, which fetches it",
        found.display()
    );
    found
}

/// redis-cli, aimed at `HOST:PORT`.
pub fn redis_cli(address: &str) -> Command {
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut command = Command::new(tool("bin/redis-cli"));
    command.args(["--no-auth-warning", "-h", host, "-p", port]);
    command
}

/// A Python program of this repository, with redis-py at hand.
pub fn python(program: &str) -> Command {
    let mut command = Command::new(tool("bin/python3"));
    command.env("PYTHONPATH", tool("python"));
    command.arg(repository(program));
    command
}

/// A CommonJS program of this repository, with the npm clients at hand.
pub fn node(program: &str) -> Command {
    let mut command = Command::new(tool("bin/node"));
    command.env("NODE_PATH", tool("node/node_modules"));
    command.arg(repository(program));
    command
}
