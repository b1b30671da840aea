//! A relay that makes Valkey 9.1 pass for a newer server. It edits the reply to `COMMAND`, and
//! turns the newer requests into ones that the real server takes.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use serde_json::{Value as Json, json};

use crate::support::*;

struct Shared {
    server: String,
    commands: String,
    seen: Mutex<Vec<String>>,
    is_stopped: AtomicBool,
}

pub struct NewerServer {
    pub address: String,
    pub real: Server,
    shared: Arc<Shared>,
}

impl NewerServer {
    pub fn start() -> NewerServer {
        NewerServer::before(Server::start(Kind::Valkey91))
    }

    /// A Cluster of one node, which announces the relay as its address.
    pub fn cluster() -> NewerServer {
        let newer = NewerServer::before(Server::with(Kind::Valkey91, "cluster-enabled yes"));
        let ((ip, port), mut node) = (newer.address.split_once(':').unwrap(), newer.real.client());
        node.ok(format!(
            "CONFIG SET cluster-announce-ip {ip} cluster-announce-port {port}"
        ));
        node.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        node.eventually_is("GET k", "nil");
        newer
    }

    fn before(real: Server) -> NewerServer {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let shared = Arc::new(Shared {
            server: real.address(),
            commands: newer_table(&real.call("COMMAND")).to_string(),
            seen: Mutex::default(),
            is_stopped: AtomicBool::new(false),
        });
        let relay = shared.clone();
        spawn(move || {
            while let Ok((proxy, _)) = listener.accept()
                && !relay.is_stopped.load(Relaxed)
                && let Ok(server) = TcpStream::connect(&relay.server)
            {
                let [mut from, mut to] = [&server, &proxy].map(|one| one.try_clone().unwrap());
                spawn(move || io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Both)));
                let relay = relay.clone();
                spawn(move || (relay.carry(&proxy, &server)).and(server.shutdown(Shutdown::Both)));
            }
        });
        NewerServer {
            address,
            real,
            shared,
        }
    }

    pub fn has_seen(&self, request: &str) -> bool {
        (self.shared.seen.lock().unwrap().iter()).any(|seen| seen == request)
    }
}

impl Drop for NewerServer {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(&self.address);
    }
}

impl Shared {
    fn carry(&self, proxy: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
        let (mut proxy, mut held, mut is_queueing) = (BufReader::new(proxy), Vec::new(), false);
        loop {
            // The proxy sends a slow server an empty line.
            while proxy.fill_buf()?.starts_with(b"\r") {
                proxy.skip_until(b'\n')?;
            }
            let request = Reply::read(&mut proxy)?;
            let text = |word: &Reply| String::from_utf8_lossy(word.bytes()).into_owned();
            let words: Vec<_> = request.items().iter().map(text).collect();
            let words: Vec<_> = words.iter().map(String::as_str).collect();
            self.seen.lock().unwrap().push(words.join(" "));
            is_queueing = words[0] == "MULTI" || (is_queueing && words[0] != "EXEC");
            if words[0] == "EXEC" && !self.holds(&words[1..]) {
                // A watched key that has changed makes the server answer nil.
                for spoiler in ["WATCH spoiled", "INCR spoiled"] {
                    server.write_all(&[encode("CLIENT REPLY SKIP"), encode(spoiler)].concat())?;
                }
            }
            held.extend(encode(match words[..] {
                ["COMMAND"] => vec!["EVAL", "return cjson.decode(ARGV[1])", "0", &self.commands],
                ["EXEC", ..] => vec!["EXEC"],
                ["MOVE", key, db, _] => vec!["MOVE", key, db],
                ["SISMEMBER", key, member, "XX"] => vec!["SISMEMBER", key, member],
                ["DBSIZE", _] => vec!["DBSIZE"],
                ["ARCOUNT", key] => vec!["LLEN", key],
                ["HIMPORT", "PREPARE", name, ..] => vec!["CLIENT", "SETNAME", name],
                ["HIMPORT", "SET", ..] => vec!["CLIENT", "GETNAME"],
                _ => words,
            }));
            if !is_queueing {
                server.write_all(&std::mem::take(&mut held))?;
            }
        }
    }

    /// Whether the conditions of an `EXEC` hold in database 0.
    fn holds(&self, conditions: &[&str]) -> bool {
        let value = |key| Client::connect(&self.server).call(["GET", key]);
        match conditions {
            ["IFEQ", key, wanted, rest @ ..] => value(key).text() == *wanted && self.holds(rest),
            ["NX", key, rest @ ..] => value(key).is_nil() && self.holds(rest),
            _ => true,
        }
    }
}

/// The forms of `EXEC`, `MOVE` and `SISMEMBER` are Valkey 9.2's, and the new commands Redis 8's.
/// The other changes are made up.
fn newer_table(real: &Reply) -> Json {
    let spec = |begin: Json, find: Json| {
        json!([
            "flags",
            ["RO", "access"],
            "begin_search",
            begin,
            "find_keys",
            find
        ])
    };
    let one_key = || {
        json!([
            "type",
            "range",
            "spec",
            ["lastkey", 0, "keystep", 1, "limit", 0]
        ])
    };
    let at = |index: u8| {
        spec(
            json!(["type", "index", "spec", ["index", index]]),
            one_key(),
        )
    };
    let unknown = json!(["type", "unknown", "spec", []]);
    let unknown = spec(unknown.clone(), unknown);
    let keyword = json!([
        "type",
        "keyword",
        "spec",
        ["keyword", "FROM", "startfrom", 3]
    ]);
    let Json::Array(mut rows) = real.to_json() else {
        panic!("{real}");
    };
    for row in &mut rows {
        let (arity, further_spec) = match row[0].as_str().unwrap() {
            "exec" => (-1, Some(unknown.clone())),
            "dbsize" => (-1, None),
            "keys" => (-2, None),
            "move" | "sismember" | "publish" => (-3, None),
            "strlen" => (-2, Some(unknown.clone())),
            "set" => (-3, Some(spec(keyword.clone(), one_key()))),
            "getex" => {
                row[8] = json!([at(1)]);
                continue;
            }
            "smove" => {
                row[8].as_array_mut().unwrap().pop();
                continue;
            }
            _ => continue,
        };
        row[1] = json!(arity);
        row[8].as_array_mut().unwrap().extend(further_spec);
    }
    let prepare = json!(["himport|prepare", -4, [], 0, 0, 0, ["@hash"], [], [], []]);
    let set = json!([
        "himport|set",
        -5,
        ["write"],
        2,
        2,
        1,
        ["@hash"],
        [],
        [at(2)],
        []
    ]);
    rows.push(json!([
        "himport",
        -2,
        [],
        0,
        0,
        0,
        [],
        [],
        [],
        [prepare, set]
    ]));
    rows.push(json!([
        "arcount",
        2,
        ["readonly"],
        1,
        1,
        1,
        ["@read", "@array"],
        [],
        [at(1)],
        []
    ]));
    rows.into()
}
