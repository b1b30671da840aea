//! Stands between the proxy and a server, and turns a marked string into any bytes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{sleep, spawn};
use std::time::Duration;

use fastrand::Rng;

const MARKER: &str = "forge:";

/// The string that a script must return for the proxy to get these bytes in place of its reply.
pub fn marked(bytes: &[u8]) -> String {
    format!("{MARKER}{}", hex::encode(bytes))
}

#[derive(Default)]
struct Shared {
    is_stopped: AtomicBool,
    forgeries: AtomicUsize,
}

pub struct Relay {
    pub address: String,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(upstream: String, mut random: Rng) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay {
            address: listener.local_addr().unwrap().to_string(),
            shared: Arc::default(),
        };
        let shared = relay.shared.clone();
        spawn(move || {
            while let Ok((proxy, _)) = listener.accept()
                && !shared.is_stopped.load(Ordering::Relaxed)
            {
                let server = TcpStream::connect(&upstream).unwrap();
                let (shared, random) = (shared.clone(), random.fork());
                pump(&proxy, &server, |mut from, mut to| {
                    io::copy(&mut from, &mut to).map(drop)
                });
                pump(&server, &proxy, move |from, to| {
                    rewrite(from, to, random, &shared.forgeries)
                });
            }
        });
        relay
    }

    pub fn forgeries(&self) -> usize {
        self.shared.forgeries.load(Ordering::Relaxed)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(&self.address);
    }
}

fn pump(
    from: &TcpStream,
    to: &TcpStream,
    carry: impl FnOnce(&TcpStream, &TcpStream) -> io::Result<()> + Send + 'static,
) {
    let [from, to] = [from, to].map(|stream| stream.try_clone().unwrap());
    spawn(move || {
        let _ = to.set_nodelay(true).and_then(|()| carry(&from, &to));
        let _ = to.shutdown(Shutdown::Both);
    });
}

fn rewrite(
    server: &TcpStream,
    proxy: &TcpStream,
    mut random: Rng,
    forgeries: &AtomicUsize,
) -> io::Result<()> {
    let (mut server, mut pending) = (BufReader::new(server), Vec::new());
    loop {
        let start = pending.len();
        if server.read_until(b'\n', &mut pending)? == 0 {
            return Ok(());
        }
        if let Some(length) = string_length(&pending[start..]) {
            let mut string = vec![0; length + 2];
            server.read_exact(&mut string)?;
            if let Some(digits) = string[..length].strip_prefix(MARKER.as_bytes()) {
                pending.truncate(start);
                string = hex::decode(digits).unwrap();
                forgeries.fetch_add(1, Ordering::Relaxed);
            }
            pending.extend(string);
        }
        if server.buffer().is_empty() {
            write_in_pieces(proxy, &pending, &mut random)?;
            pending.clear();
        }
    }
}

fn string_length(line: &[u8]) -> Option<usize> {
    let digits = str::from_utf8(line).ok()?.strip_prefix(['$', '='])?;
    digits.trim_end().parse().ok()
}

fn write_in_pieces(mut proxy: &TcpStream, mut bytes: &[u8], random: &mut Rng) -> io::Result<()> {
    while bytes.len() > 1 && random.bool() {
        let (piece, rest) = bytes.split_at(random.usize(1..bytes.len()));
        proxy.write_all(piece)?;
        // Lets the proxy read the piece by itself.
        sleep(Duration::from_micros(200));
        bytes = rest;
    }
    proxy.write_all(bytes)
}
