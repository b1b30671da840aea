//! An upstream behind a host's endpoint, a proxy before it, and all that befalls them.

use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::*;

const UPSTREAM_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    PolicyRewrite,
    Freeze,
    ConnectionKill,
    UpstreamRestart,
    MovedEndpoint,
    RotatedPassword,
}

use Fault::*;

pub const FAULTS: [Fault; 6] = [
    PolicyRewrite,
    Freeze,
    ConnectionKill,
    UpstreamRestart,
    MovedEndpoint,
    RotatedPassword,
];

/// What every proxy of the site is started with.
struct Setup {
    endpoint: Endpoint,
    port: Port,
    folder: TempDir,
}

impl Setup {
    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path("draft"), text).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    fn write_policy(&self, allows_flip: bool) {
        let flip = if allows_flip { "~flip:*" } else { "" };
        let policy = format!("{OPEN}user app on >pw ~t:* {flip} +@all -@admin\n");
        self.write("policy", &policy);
    }

    fn start_proxy(&self) -> Proxy {
        let timeout = format!("{}ms", UPSTREAM_TIMEOUT.as_millis());
        Proxy::to(&format!("redis://proxy@{}", self.endpoint.address))
            .flag("upstream-password-file", self.path("password"))
            .flag("acl-file", self.path("policy"))
            .flag("listen", self.port.address())
            .flag("workers", "2")
            .flag("upstream-timeout", timeout)
            .switch("reuse-port")
            .start()
    }
}

pub struct Site {
    pub server: Server,
    pub proxy: Proxy,
    /// It stays up as a replica, as in a hosted failover.
    demoted: Option<Server>,
    password: String,
    setup: Setup,
}

/// The append-only file is written before each reply, so a killed server keeps its data.
fn start_server(password: &str) -> Server {
    let config = format!("appendonly yes\nappendfsync no\nuser proxy on >{password} ~* &* +@all\n");
    Server::with(Kind::Valkey91, &config)
}

impl Site {
    pub fn start() -> Site {
        let password = String::from("first");
        let server = start_server(&password);
        let setup = Setup {
            endpoint: Endpoint::to(&server.address()),
            port: Port::reserve(),
            folder: TempDir::new().unwrap(),
        };
        setup.write("password", &password);
        setup.write_policy(true);
        Site {
            server,
            proxy: setup.start_proxy(),
            demoted: None,
            password,
            setup,
        }
    }

    pub fn inflict(&mut self, fault: Fault, round: usize) {
        match fault {
            PolicyRewrite => {
                self.setup.write_policy(round % 2 == 1);
                self.proxy.client().ok("ACL LOAD");
            }
            Freeze => {
                self.server.freeze();
                sleep(UPSTREAM_TIMEOUT * 2);
                self.server.thaw();
            }
            ConnectionKill => drop(self.server.call("CLIENT KILL TYPE normal")),
            UpstreamRestart => self.server.restart(),
            MovedEndpoint => self.fail_over(),
            RotatedPassword => {
                self.password = format!("token-{round}");
                let mut admin = self.server.client();
                admin.ok(format!("ACL SETUSER proxy resetpass >{}", self.password));
                admin.ok("CONFIG REWRITE");
                self.setup.write("password", &self.password);
                admin.call("CLIENT KILL USER proxy").integer();
            }
        }
    }

    /// `FAILOVER` holds writes back until the replica has them all, so none may be lost.
    fn fail_over(&mut self) {
        self.demoted = None;
        let new = start_server(&self.password);
        (new.client()).ok(format!("REPLICAOF 127.0.0.1 {}", self.server.port()));
        new.wait_until_synced();
        eventually("the replica has its own append-only file", || {
            new.stat("aof_rewrite_in_progress") + new.stat("aof_rewrite_scheduled") == 0
        });
        self.server.client().eventually_is("FAILOVER", "OK");
        eventually("the replica is promoted", || new.is_primary());
        self.setup.endpoint.lead_to(&[&new.address()]);
        self.demoted = Some(std::mem::replace(&mut self.server, new));
    }

    pub fn restart_proxy(&mut self) {
        let mut old = std::mem::replace(&mut self.proxy, self.setup.start_proxy());
        old.signal(Signal::TERM);
        old.wait().success();
    }
}
