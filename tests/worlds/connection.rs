//! A client for which a stall or a malformed reply is a finding to report, not a reason to panic.

use std::io::{BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::MARK;
use crate::support::*;

/// How long the proxy waits for the upstream. Less makes a run against a build that stalls shorter.
pub fn upstream_timeout() -> Duration {
    Duration::from_millis(setting("UPSTREAM_TIMEOUT_MS", 5000))
}

#[derive(Debug, PartialEq, Eq)]
pub enum End {
    Closed,
    /// Wrong whatever was asked.
    Fault(String),
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn to(address: &str) -> Connection {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
            .set_read_timeout(Some(4 * upstream_timeout()))
            .unwrap();
        Connection(BufReader::new(stream))
    }

    pub fn log_in(proxy: &Proxy, user: &str) -> Connection {
        let mut connection = Connection::to(proxy.address());
        connection.call(["AUTH", user, PASSWORD]).unwrap().is("OK");
        connection
    }

    /// In one write. If that fails, the next read tells.
    pub fn send_all(&mut self, requests: impl IntoIterator<Item = impl Words>) {
        let bytes: Vec<_> = requests.into_iter().flat_map(encode).collect();
        let _ = self.0.get_mut().write_all(&bytes);
    }

    /// The next reply or push.
    pub fn read(&mut self) -> Result<Reply, End> {
        let fault = match catch_unwind(AssertUnwindSafe(|| Reply::read(&mut self.0))) {
            Ok(Ok(frame)) if betrays_a_secret(&frame) => format!("a secret arrived: {frame}"),
            Ok(Ok(frame)) => return Ok(frame),
            Ok(Err(error)) if error.kind() == ErrorKind::WouldBlock => "a reply is missing".into(),
            Ok(Err(_)) => return Err(End::Closed),
            Err(_) => "a reply is not RESP".into(),
        };
        Err(End::Fault(fault))
    }

    /// The next frame that is no push.
    pub fn read_reply(&mut self) -> Result<Reply, End> {
        loop {
            match self.read()? {
                Reply::Push(_) => {}
                reply => return Ok(reply),
            }
        }
    }

    pub fn call(&mut self, request: impl Words) -> Result<Reply, End> {
        self.send_all([request]);
        self.read_reply()
    }
}

/// Whether it holds something hidden, or the word with which the proxy ends a script's reply.
fn betrays_a_secret(frame: &Reply) -> bool {
    let text = frame.to_string();
    text.contains(MARK) || text.contains("respgate:fence")
}
