//! A real Redis or Valkey server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Client, Port, Process, Reply, Signal, Words, eventually, tool};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Redis50,
    Redis62,
    Redis70,
    /// This, 8.8 and Valkey 9.0 are only for `scripts/test-other-releases`.
    Redis74,
    Redis82,
    Redis88,
    Valkey90,
    Valkey91,
}

impl Kind {
    fn program(self) -> PathBuf {
        tool(match self {
            Kind::Redis50 => "bin/redis-5.0",
            Kind::Redis62 => "bin/redis-6.2",
            Kind::Redis70 => "bin/redis-7.0",
            Kind::Redis74 => "bin/redis-7.4",
            Kind::Redis82 => "bin/redis-8.2",
            Kind::Redis88 => "bin/redis-8.8",
            Kind::Valkey90 => "bin/valkey-9.0",
            Kind::Valkey91 => "bin/valkey-9.1",
        })
    }
}

pub struct Server {
    pub kind: Kind,
    pub process: Process,
    port: Port,
    password: Option<String>,
    is_sentinel: bool,
    folder: TempDir,
}

impl Server {
    pub fn start(kind: Kind) -> Server {
        Server::with(kind, "")
    }

    /// `config` holds lines of redis.conf. `client` logs in with its `requirepass`.
    pub fn with(kind: Kind, config: &str) -> Server {
        Server::on(Port::reserve(), kind, config)
    }

    pub fn on(port: Port, kind: Kind, config: &str) -> Server {
        let is_sentinel = config.contains("sentinel monitor");
        let mut text = format!("port {}\nbind 127.0.0.1\nsave \"\"\n", port.number);
        if kind >= Kind::Redis70 {
            text += "enable-debug-command yes\nrepl-diskless-sync-delay 0\n";
        }
        // These sync their state to disk, and on a busy one would stall until they distrust the clock.
        let is_sensitive = is_sentinel || config.contains("cluster-enabled");
        let in_memory = is_sensitive
            .then(|| TempDir::new_in("/dev/shm").ok())
            .flatten();
        let folder = in_memory.unwrap_or_else(|| TempDir::new().unwrap());
        fs::write(folder.path().join("server.conf"), text + config).unwrap();
        let password = config.lines().find_map(|line| {
            let password = line.trim().strip_prefix("requirepass ")?;
            Some(password.to_owned())
        });
        Server {
            kind,
            process: launch(kind, folder.path(), is_sentinel),
            port,
            password,
            is_sentinel,
            folder,
        }
    }

    /// Starts a replica of this server, and waits until it has the data.
    pub fn replica(&self) -> Server {
        let mut config = format!("replicaof 127.0.0.1 {}\n", self.port());
        if let Some(password) = &self.password {
            config += &format!("requirepass {password}\nmasterauth {password}\n");
        }
        let replica = Server::with(self.kind, &config);
        replica.wait_until_synced();
        replica
    }

    pub fn wait_until_synced(&self) {
        eventually("the replica is in sync", || {
            let info = self.client().call("INFO replication");
            info.text().contains("master_link_status:up")
        });
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn address(&self) -> String {
        self.port.address()
    }

    /// A client of the server itself.
    pub fn client(&self) -> Client {
        let mut client = Client::connect(&self.address());
        if let Some(password) = &self.password {
            client.ok(["AUTH", password]);
        }
        client
    }

    /// One request, on a connection of its own.
    pub fn call(&self, request: impl Words) -> Reply {
        self.client().call(request)
    }

    /// A number from `INFO`.
    pub fn stat(&self, field: &str) -> i64 {
        self.client().info(field).parse().unwrap()
    }

    /// How often the server has run a command, such as `get` or `acl|setuser`.
    pub fn calls(&self, command: &str) -> u64 {
        let stats = self.call("INFO commandstats").text();
        let Some((_, rest)) = stats.split_once(&format!("cmdstat_{command}:calls=")) else {
            return 0;
        };
        rest.split(',').next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_blocked(&self, clients: i64) {
        eventually(&format!("{clients} clients are blocked"), || {
            self.stat("blocked_clients") == clients
        });
    }

    /// The `MONITOR` lines of all that the server runs during `action`.
    pub fn watch(&self, action: impl FnOnce()) -> Vec<String> {
        const END: &str = "end-of-watch";
        let (mut monitor, mut other) = (self.client(), self.client());
        monitor.ok("MONITOR");
        action();
        other.is(["ECHO", END], END);
        let lines = std::iter::repeat_with(|| monitor.read().text());
        lines.take_while(|line| !line.contains(END)).collect()
    }

    pub fn is_primary(&self) -> bool {
        self.call("ROLE").items()[0].text() == "master"
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills the server if it runs, and starts it on the same port and folder.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(self.kind, self.folder.path(), self.is_sentinel);
    }

    pub fn freeze(&self) {
        self.process.signal(Signal::STOP);
        let stat = format!("/proc/{}/stat", self.process.pid());
        eventually("the server has stopped", || {
            fs::read_to_string(&stat).unwrap().contains(") T ")
        });
    }

    pub fn thaw(&self) {
        self.process.signal(Signal::CONT);
    }
}

fn launch(kind: Kind, folder: &Path, is_sentinel: bool) -> Process {
    let mut command = Command::new(kind.program());
    command.current_dir(folder).arg(folder.join("server.conf"));
    let ready = if is_sentinel {
        command.arg("--sentinel");
        "+monitor"
    } else {
        "eady to accept connections"
    };
    let mut process = Process::spawn(&mut command);
    if let Err(exit) = process.wait_until_ready(ready) {
        panic!("{kind:?} did not start: {exit:?}");
    }
    process
}
