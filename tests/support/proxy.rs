//! A running `respgate serve`.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Authority, Client, Exit, Identity, Kind, Process, Server, eventually};

/// A policy line that makes every new connection an administrator.
pub const OPEN: &str = "user default on nopass ~* &* +@all\n";
/// The password of the users that `Proxy::user` makes.
pub const PASSWORD: &str = "open-sesame";
/// The rules of a user who is confined to one prefix.
pub const TENANT: &str = "~t:* &t:* +@all -@admin";

const POLICY_FILE: &str = "users.acl";

/// The program under test, without the flags that the environment may hold. `PROGRAM` in the
/// environment names another build, such as a release's.
pub fn respgate() -> Command {
    let built = || env!("CARGO_BIN_EXE_respgate").into();
    let mut command = Command::new(std::env::var_os("PROGRAM").unwrap_or_else(built));
    command.env_clear();
    command
}

/// A server, and a proxy with default flags in front of it.
pub fn stack(kind: Kind) -> (Server, Proxy) {
    stack_with(kind, "")
}

/// The same, with flags such as `--workers 2`.
pub fn stack_with(kind: Kind, flags: &str) -> (Server, Proxy) {
    let server = Server::start(kind);
    let mut builder = Proxy::to(&server.address());
    builder
        .flags
        .extend(flags.split_whitespace().map(OsString::from));
    (server, builder.start())
}

pub struct ProxyBuilder {
    flags: Vec<OsString>,
    environment: Vec<(String, String)>,
    command: Command,
    folder: TempDir,
}

/// Dereferences to its process, for the log and for signals.
pub struct Proxy {
    process: Process,
    /// As the log names them, in the order of the `--listen` flags.
    pub listeners: Vec<String>,
    folder: TempDir,
}

impl ProxyBuilder {
    /// Adds `--NAME VALUE`. Without a `listen` flag, the proxy takes a free loopback port.
    pub fn flag(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.flags.push(format!("--{name}").into());
        self.flags.push(value.as_ref().into());
        self
    }

    /// Adds `--NAME`.
    pub fn switch(mut self, name: &str) -> Self {
        self.flags.push(format!("--{name}").into());
        self
    }

    /// Adds a flag that names a new file. The file is called as the flag is.
    pub fn file_flag(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.path(name);
        fs::write(&path, content).unwrap();
        self.flag(name, path)
    }

    pub fn policy(self, text: impl AsRef<[u8]>) -> Self {
        let path = self.path(POLICY_FILE);
        fs::write(&path, text).unwrap();
        self.flag("acl-file", path)
    }

    /// Runs another build.
    pub fn program(mut self, path: &str) -> Self {
        self.command = Command::new(path);
        self.command.env_clear();
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// A path in the proxy's working folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub fn start(self) -> Proxy {
        match self.try_start() {
            Ok(proxy) => proxy,
            Err(exit) => panic!("respgate ended with {}:\n{}", exit.status, exit.stderr),
        }
    }

    /// Asserts that the proxy does not start, and gives its log.
    #[track_caller]
    pub fn refusal(self) -> String {
        let Err(exit) = self.try_start() else {
            panic!("respgate started");
        };
        assert!(matches!(exit.status.code(), Some(1 | 2)), "{exit:?}");
        exit.stderr
    }

    #[track_caller]
    fn try_start(mut self) -> Result<Proxy, Exit> {
        if !self.flags.iter().any(|flag| flag == "--listen") {
            self = self.flag("listen", "127.0.0.1:0");
        }
        let mut command = self.command;
        command.arg("serve").args(self.flags).envs(self.environment);
        let mut process = Process::spawn(command.current_dir(&self.folder));
        process.wait_until_ready("ready to accept connections")?;
        Ok(Proxy {
            listeners: words_after("listening on ", &process.stderr()),
            process,
            folder: self.folder,
        })
    }
}

impl Proxy {
    pub fn to(upstream: &str) -> ProxyBuilder {
        let builder = ProxyBuilder {
            flags: Vec::new(),
            environment: Vec::new(),
            command: respgate(),
            folder: TempDir::new().unwrap(),
        };
        builder.flag("upstream", upstream)
    }

    /// For a `rediss` URL: trusts one authority, and presents `identity`.
    pub fn over_tls(url: &str, trusted: &Authority, identity: &Identity) -> ProxyBuilder {
        Proxy::to(url)
            .flag("upstream-tls-ca-cert-file", &trusted.file)
            .flag("upstream-tls-cert-file", &identity.cert_file)
            .flag("upstream-tls-key-file", &identity.key_file)
    }

    /// The first listener's address.
    pub fn address(&self) -> &str {
        &self.listeners[0]
    }

    /// `HOST:PORT` of `--http`, after `tls://` if it has that.
    pub fn http_address(&self) -> String {
        words_after("serving HTTP on ", &self.stderr()).remove(0)
    }

    /// One series of `/metrics`, named without `respgate_`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let response = ureq::get(format!("http://{}/metrics", self.http_address())).call();
        let body = response.unwrap().body_mut().read_to_string().unwrap();
        let start = format!("respgate_{series} ");
        let value = body.lines().find_map(|line| line.strip_prefix(&start));
        value.expect(series).parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: f64) {
        eventually(&format!("{series} is {value}"), || {
            self.metric(series) == value
        });
    }

    /// A new connection that has sent nothing.
    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }

    #[track_caller]
    pub fn login(&self, user: &str, password: &str) -> Client {
        let mut client = self.client();
        client.ok(["AUTH", user, password]);
        client
    }

    /// Makes a user with `PASSWORD`, and logs in. It needs an open `default` user.
    #[track_caller]
    pub fn user(&self, name: &str, rules: &str) -> Client {
        let request = format!("ACL SETUSER {name} reset on >{PASSWORD} {rules}");
        self.client().ok(request);
        self.login(name, PASSWORD)
    }

    /// The URL for a real client that logs in as a user made by `user`.
    pub fn url(&self, user: &str) -> String {
        format!("redis://{user}:{PASSWORD}@{}", self.address())
    }

    /// A path in the proxy's working folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn policy_path(&self) -> PathBuf {
        self.path(POLICY_FILE)
    }

    /// Replaces the policy file by a rename.
    pub fn write_policy(&self, text: impl AsRef<[u8]>) {
        let draft = self.path("draft");
        fs::write(&draft, text).unwrap();
        fs::rename(draft, self.policy_path()).unwrap();
    }
}

impl Deref for Proxy {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Proxy {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert!(!self.stderr().contains("panicked at"), "respgate panicked");
        }
    }
}

/// The word after each `marker`, in a text or JSON log.
fn words_after(marker: &str, log: &str) -> Vec<String> {
    let word = |rest: &str| rest.split([' ', '\n', '"']).next().map(str::to_owned);
    log.split(marker).skip(1).filter_map(word).collect()
}
