//! A restart refuses no connection: with `--reuse-port`, and with inherited sockets.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::thread::{scope, sleep};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::support::*;

const READY: &str = "ready to accept connections";
const RESTARTS: u64 = 3;
/// For each thread of the load, and each restart.
const MAX_CONNECTIONS: u64 = 1_000;

/// An upstream, and an address of every kind for the proxies in front of it.
struct Site {
    server: Server,
    authority: Authority,
    identity: Identity,
    plain: Port,
    secure: Port,
    http: Port,
    folder: TempDir,
}

impl Site {
    fn new() -> Site {
        let authority = Authority::generate();
        Site {
            server: Server::start(Kind::Valkey91),
            identity: authority.issue("proxy"),
            authority,
            plain: Port::reserve(),
            secure: Port::reserve(),
            http: Port::reserve(),
            folder: TempDir::new().unwrap(),
        }
    }

    fn path(&self) -> String {
        self.folder.path().join("front").display().to_string()
    }

    fn flags(&self) -> Vec<String> {
        let flags = format!(
            "--upstream {} --listen {},tls://{},unix:{} --http {} --tls-cert-file {} --tls-key-file {}",
            self.server.address(),
            self.plain.address(),
            self.secure.address(),
            self.path(),
            self.http.address(),
            self.identity.cert_file.display(),
            self.identity.key_file.display(),
        );
        flags.split(' ').map(String::from).collect()
    }

    fn beside(&self) -> Command {
        let mut command = respgate();
        command.args(["serve", "--reuse-port"]).args(self.flags());
        command
    }

    /// Connects, and returns what makes the first requests. Kind 3 is HTTP.
    fn connect(&self, kind: usize) -> Box<dyn FnOnce()> {
        let mut client = match kind {
            0 => Client::connect(&self.plain.address()),
            1 => Client::connect(&self.secure.address()).tls(self.authority.client_config(None)),
            2 => Client::connect(&format!("unix:{}", self.path())),
            _ => {
                let mut stream = TcpStream::connect(self.http.address()).unwrap();
                stream.set_read_timeout(Some(PATIENCE)).unwrap();
                return Box::new(move || {
                    let mut response = String::new();
                    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
                    stream.read_to_string(&mut response).unwrap();
                    assert!(response.ends_with("ok\n"), "{response:?}");
                });
            }
        };
        Box::new(move || {
            client.ok("CLIENT SETNAME newcomer");
            client.call("INCR n").integer();
        })
    }

    /// Every connection that is made during the restarts must be served, and counted once.
    fn under_load(&self, mut restart: impl FnMut()) {
        let restarts = setting("RESTARTS", RESTARTS);
        let (is_over, served) = (AtomicBool::new(false), [const { AtomicI64::new(0) }; 4]);
        scope(|threads| {
            let _stop = StopOnDrop(&is_over);
            for kind in [0, 0, 1, 2, 3] {
                let (is_over, served) = (&is_over, &served);
                threads.spawn(move || {
                    let _stop = StopOnDrop(is_over);
                    for _ in (0..MAX_CONNECTIONS * restarts).take_while(|_| !is_over.load(Relaxed))
                    {
                        self.connect(kind)();
                        served[kind].fetch_add(1, Relaxed);
                        sleep(Duration::from_millis(3));
                    }
                });
            }
            for round in 0..=restarts {
                for count in &served {
                    let before = count.load(Relaxed);
                    eventually("the load goes on", || {
                        assert!(!is_over.load(Relaxed), "a connection has failed");
                        count.load(Relaxed) > before
                    });
                }
                if round < restarts {
                    restart();
                }
            }
        });
        let counted: i64 = served[..3].iter().map(|count| count.load(Relaxed)).sum();
        self.server.client().is("GET n", &counted.to_string());
        println!("served: {served:?}");
    }
}

fn start(mut command: Command) -> Process {
    let mut process = Process::spawn(&mut command);
    process.wait_until_ready(READY).unwrap();
    process
}

fn stop(process: &mut Process) {
    process.signal(Signal::TERM);
    let log = process.wait();
    assert!(!log.stderr.contains("may lose"), "{}", log.stderr);
    log.success();
}

#[test]
fn a_process_beside_the_old_one_takes_over_under_load() {
    let site = Site::new();
    let mut current = start(site.beside());
    site.under_load(|| stop(&mut std::mem::replace(&mut current, start(site.beside()))));
    stop(&mut current);
    assert_eq!(site.folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_old_process_serves_its_queue_and_those_who_have_not_spoken_yet() {
    let site = Site::new();
    let mut old = start(site.beside());
    old.signal(Signal::STOP);
    let queued: Vec<_> = (0..8).map(|n| site.connect(n % 4)).collect();
    let _new = start(site.beside());
    old.signal(Signal::TERM);
    old.signal(Signal::CONT);
    old.wait_for_log("stopping");
    sleep(Duration::from_millis(150));
    queued.into_iter().for_each(|speak| speak());
    old.wait().success();
    (0..4).for_each(|kind| site.connect(kind)());
}

/// Stops one of two processes while handshakes are unfinished, and gives each client's `PING`.
fn stop_during_slow_handshakes(site: &Site) -> Vec<Result<(), ErrorKind>> {
    let [mut old, _new] = [(); 2].map(|()| start(site.beside()));
    let address: SocketAddr = site.plain.address().parse().unwrap();
    let clients = [(); 24].map(|()| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        // Linux then sends the handshake's last packet 200 ms late, as if from far away.
        socket.set_tcp_quickack(false).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.connect(&address.into()).unwrap();
        socket
    });
    stop(&mut old);
    let ping = |mut client: Socket| {
        let sent = client.write_all(b"PING\r\n");
        (sent.and_then(|()| client.read_exact(&mut [0; 7]))).map_err(|error| error.kind())
    };
    clients.map(ping).into()
}

/// The setting needs root, so this holds whichever half of the claim the machine is set to.
#[test]
fn a_slow_handshake_is_reset_unless_the_kernel_moves_it() {
    let setting = fs::read_to_string("/proc/sys/net/ipv4/tcp_migrate_req");
    let is_moved = setting.is_ok_and(|value| value.trim() == "1");
    let site = Site::new();
    // On a busy machine the handshakes can finish before the old process stops.
    eventually("it stops before they finish", || {
        let outcomes = stop_during_slow_handshakes(&site);
        match is_moved {
            true => outcomes.iter().all(Result::is_ok),
            false => outcomes.contains(&Err(ErrorKind::ConnectionReset)),
        }
    });
}

#[test]
fn a_start_that_fails_leaves_the_old_process_its_addresses() {
    let site = Site::new();
    let _old = start(site.beside());
    let alone = run(respgate().arg("serve").args(site.flags()));
    assert!(alone.stderr.contains("in use"), "{alone:?}");
    let taken = run(site.beside().args(["--listen", &site.server.address()]));
    assert!(taken.stderr.contains("in use"), "{taken:?}");
    (0..4).for_each(|kind| site.connect(kind)());
    assert_eq!(site.folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn processes_that_stay_share_the_port_as_before() {
    let site = Site::new();
    let [mut first, _second, _third] = [(); 3].map(|()| start(site.beside()));
    stop(&mut first);
    let mut client = Client::connect(&site.plain.address());
    client.ok("ACL SETUSER known-to-one");
    let mut seen = std::collections::BTreeSet::new();
    eventually("both have answered", || {
        seen.insert(
            Client::connect(&site.plain.address())
                .call("ACL USERS")
                .sorted(),
        );
        seen.len() == 2
    });
}

/// Holds sockets as systemd does.
struct Launcher(Vec<Socket>);

impl Launcher {
    /// Passes the sockets from descriptor 3 on. They travel as messages on the standard input,
    /// since any that is merely inheritable would reach other tests' children too.
    fn launch(&self, flags: &[String]) -> Process {
        let (ours, theirs) = UnixStream::pair().unwrap();
        for socket in &self.0 {
            let mut sender = Command::new(tool("bin/python3"));
            sender.args([
                "-Sc",
                "import socket; socket.send_fds(socket.socket(fileno=1), [b'.'], [0])",
            ]);
            sender.stdin(OwnedFd::from(socket.try_clone().unwrap()));
            sender.stdout(OwnedFd::from(ours.try_clone().unwrap()));
            assert!(sender.status().unwrap().success());
        }
        let mut command = Command::new(tool("bin/python3"));
        command.arg(repository("tests/programs/activate.py"));
        command
            .arg(self.0.len().to_string())
            .arg(respgate().get_program());
        Process::spawn_reading(command.arg("serve").args(flags), OwnedFd::from(theirs))
    }

    fn start(&self, flags: &[String]) -> Process {
        let mut process = self.launch(flags);
        process.wait_until_ready(READY).unwrap();
        process
    }
}

fn listening(port: &Port) -> Socket {
    TcpListener::bind(port.address()).unwrap().into()
}

#[test]
fn inherited_sockets_outlast_restarts_under_load() {
    let site = Site::new();
    let mut launcher = Launcher(
        [&site.http, &site.plain, &site.secure]
            .map(listening)
            .into(),
    );
    launcher
        .0
        .push(UnixListener::bind(site.path()).unwrap().into());
    let mut current = launcher.start(&site.flags());
    site.under_load(|| {
        stop(&mut current);
        current = launcher.start(&site.flags());
    });
    stop(&mut current);
    assert!(fs::exists(site.path()).unwrap());
}

#[test]
fn inherited_sockets_replace_the_default_address_and_take_their_flags_names() {
    let site = Site::new();
    let launcher = Launcher(vec![listening(&site.plain)]);
    let policy = site.folder.path().join("users.acl");
    fs::write(
        &policy,
        "user app on >pw ~* +get\ndeny listener=edge to get",
    )
    .unwrap();
    let mut flags = site.flags()[..2].to_vec();
    flags.push(format!("--acl-file={}", policy.display()));
    let unnamed = launcher.start(&flags);
    assert_eq!(unnamed.log().matches("listening on").count(), 1);
    let read = |reply| {
        Client::connect(&site.plain.address()).pipeline(&[("AUTH app pw", "OK"), ("GET k", reply)])
    };
    read("nil");
    drop(unnamed);

    flags.push(format!("--listen=edge=localhost:{}", site.plain.number));
    let _named = launcher.start(&flags);
    read("-NOPERM");
}

#[test]
fn an_inherited_socket_that_is_in_doubt_stops_the_start() {
    let (site, other) = (Site::new(), Port::reserve());
    for (socket, mend) in [
        (listening(&other), "--listen tls://"),
        (
            UdpSocket::bind("127.0.0.1:0").unwrap().into(),
            "ListenStream=",
        ),
    ] {
        let exit = Launcher(vec![socket]).launch(&site.flags()).wait();
        assert!(exit.stderr.contains(mend), "{exit:?}");
    }
    let for_a_parent = Proxy::to(&site.server.address()).env("LISTEN_PID", "1");
    for_a_parent
        .env("LISTEN_FDS", "1")
        .start()
        .client()
        .ok("SET k v");
}

#[test]
fn a_socket_for_both_families_is_either_wildcard_and_other_addresses_are_bound() {
    let (site, other) = (Site::new(), Port::reserve());
    let socket = Socket::new(Domain::IPV6, Type::STREAM, None).unwrap();
    let any = SocketAddr::from(([0_u16; 8], site.plain.number));
    socket.set_only_v6(false).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&any.into()).unwrap();
    socket.listen(8).unwrap();
    let launcher = Launcher(vec![socket]);
    let policy = site.folder.path().join("users.acl");
    let text = "user app on >pw ~* +get from=127.0.0.1\ndeny listener=edge to get";
    fs::write(&policy, text).unwrap();
    for host in ["0.0.0.0", "[::]"] {
        let _proxy = launcher.start(&[
            format!("--upstream={}", site.server.address()),
            format!("--acl-file={}", policy.display()),
            format!("--listen=edge={host}:{},{}", any.port(), other.address()),
        ]);
        for (port, reply) in [(&site.plain, "-NOPERM"), (&other, "nil")] {
            Client::connect(&port.address()).pipeline(&[("AUTH app pw", "OK"), ("GET k", reply)]);
        }
    }
}
