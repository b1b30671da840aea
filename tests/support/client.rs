//! A blocking RESP2 and RESP3 client with timeouts and terse assertions.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{PATIENCE, Reply};

/// A request: a list of arguments, or a line that splits at spaces outside of `'` or `"` quotes.
pub trait Words {
    fn words(&self) -> Vec<Vec<u8>>;
}

impl Words for str {
    fn words(&self) -> Vec<Vec<u8>> {
        let mut words = Vec::new();
        let mut rest = self.trim_start();
        while let Some(first) = rest.chars().next() {
            let (word, after) = match first {
                '\'' | '"' => rest[1..].split_once(first).expect("a closing quote"),
                _ => rest.split_once(' ').unwrap_or((rest, "")),
            };
            words.push(word.into());
            rest = after.trim_start();
        }
        words
    }
}

impl Words for String {
    fn words(&self) -> Vec<Vec<u8>> {
        self.as_str().words()
    }
}

impl<T: AsRef<[u8]>> Words for [T] {
    fn words(&self) -> Vec<Vec<u8>> {
        self.iter().map(|word| word.as_ref().to_vec()).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> Words for [T; N] {
    fn words(&self) -> Vec<Vec<u8>> {
        self[..].words()
    }
}

impl<T: AsRef<[u8]>> Words for Vec<T> {
    fn words(&self) -> Vec<Vec<u8>> {
        self[..].words()
    }
}

impl<T: Words + ?Sized> Words for &T {
    fn words(&self) -> Vec<Vec<u8>> {
        (**self).words()
    }
}

pub fn encode(request: impl Words) -> Vec<u8> {
    let words = request.words();
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        write!(bytes, "${}\r\n", word.len()).unwrap();
        bytes.extend_from_slice(&word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

fn shown(request: impl Words) -> String {
    format!("{:.300}", request.words().join(&b' ').to_str_lossy())
}

trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

pub struct Client {
    stream: BufReader<Box<dyn Duplex>>,
    socket: Socket,
}

impl Client {
    /// Connects to `IP:PORT` or `unix:PATH`. A `tls://` before it is ignored: see `tls`.
    #[track_caller]
    pub fn connect(address: &str) -> Client {
        match Client::try_connect(address, None) {
            Ok(client) => client,
            Err(error) => panic!("cannot connect to {address}: {error}"),
        }
    }

    /// Connects from another loopback address, such as `127.0.0.2`.
    #[track_caller]
    pub fn connect_from(source: &str, address: &str) -> Client {
        Client::try_connect(address, Some(source.parse().unwrap())).unwrap()
    }

    pub fn try_connect(address: &str, source: Option<IpAddr>) -> io::Result<Client> {
        let target = match address.strip_prefix("unix:") {
            Some(path) => SockAddr::unix(path)?,
            None => {
                let address = address.trim_start_matches("tls://");
                address.parse::<SocketAddr>().unwrap().into()
            }
        };
        let socket = Socket::new(target.domain(), Type::STREAM, None)?;
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        socket.connect(&target)?;
        if target.domain() != Domain::UNIX {
            socket.set_tcp_nodelay(true)?;
        }
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Client {
            stream: BufReader::new(Box::new(socket.try_clone()?)),
            socket,
        })
    }

    /// Speaks TLS from here on, to a server named `localhost`.
    pub fn tls(mut self, config: Arc<ClientConfig>) -> Client {
        let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let stream = StreamOwned::new(session, self.socket.try_clone().unwrap());
        self.stream = BufReader::new(Box::new(stream));
        self
    }

    /// Switches to RESP3 if `protocol` is 3.
    #[track_caller]
    pub fn speaking(mut self, protocol: u8) -> Client {
        if protocol == 3 {
            self.call("HELLO 3").field("proto").is("3");
        }
        self
    }

    pub fn waiting_up_to(self, patience: Duration) -> Client {
        self.socket.set_read_timeout(Some(patience)).unwrap();
        self
    }

    pub fn local_address(&self) -> String {
        let address = self.socket.local_addr().unwrap();
        address.as_socket().unwrap().to_string()
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let stream = self.stream.get_mut();
        stream.write_all(bytes)?;
        stream.flush()
    }

    #[track_caller]
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes.as_ref()).expect("cannot write");
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Words) {
        self.write(encode(request));
    }

    /// Sends the requests in one write.
    #[track_caller]
    pub fn send_all(&mut self, requests: impl IntoIterator<Item = impl Words>) {
        self.write(requests.into_iter().flat_map(encode).collect::<Vec<_>>());
    }

    pub fn close_writing(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("no reply")
    }

    pub fn try_call(&mut self, request: impl Words) -> io::Result<Reply> {
        self.try_write(&encode(request))?;
        self.try_read()
    }

    #[track_caller]
    pub fn call(&mut self, request: impl Words) -> Reply {
        match self.try_call(&request) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", shown(request)),
        }
    }

    /// Asserts the reply, as `Reply` displays it.
    #[track_caller]
    pub fn is(&mut self, request: impl Words, expected: &str) {
        let reply = self.call(&request).to_string();
        assert_eq!(reply, expected, "{}", shown(request));
    }

    #[track_caller]
    pub fn ok(&mut self, request: impl Words) {
        self.is(request, "OK");
    }

    /// Repeats a request until it gets this reply.
    #[track_caller]
    pub fn eventually_is(&mut self, request: impl Words, expected: &str) {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if self.call(&request).to_string() == expected {
                return;
            }
            sleep(Duration::from_millis(10));
        }
        self.is(request, expected);
    }

    /// Asserts an error that contains `text`, and gives the whole of it.
    #[track_caller]
    pub fn fails(&mut self, request: impl Words, text: &str) -> String {
        let reply = self.call(&request);
        let request = shown(request);
        assert!(
            reply.is_error_with(text),
            "{request}: expected {text}, got {reply}"
        );
        reply.to_string()
    }

    /// Sends the requests in one write, and asserts the replies. One that is expected with a
    /// leading `-` need only start that way.
    #[track_caller]
    pub fn pipeline(&mut self, steps: &[(&str, &str)]) {
        self.send_all(steps.iter().map(|(request, _)| request));
        for (request, expected) in steps {
            let reply = match self.try_read() {
                Ok(reply) => reply.to_string(),
                Err(error) => panic!("no reply to {request}: {error}"),
            };
            if !(expected.starts_with('-') && reply.starts_with(expected)) {
                assert_eq!(reply, *expected, "{request}");
            }
        }
    }

    /// Runs the requests between `MULTI` and `EXEC`, and gives the reply to `EXEC`.
    #[track_caller]
    pub fn transaction(&mut self, requests: &[&str]) -> Reply {
        self.ok("MULTI");
        for request in requests {
            self.is(request, "QUEUED");
        }
        self.call("EXEC")
    }

    /// Asserts the next pub/sub message or confirmation, in either protocol.
    #[track_caller]
    pub fn receives(&mut self, expected: &str) {
        assert_eq!(self.read().texts().join(" "), expected);
    }

    /// The keys of a whole `SCAN`, with these options.
    #[track_caller]
    pub fn scan(&mut self, options: &str) -> BTreeSet<String> {
        let (mut keys, mut cursor) = (BTreeSet::new(), "0".to_owned());
        for _ in 0..100_000 {
            let page = self.call(format!("SCAN {cursor} {options}"));
            keys.extend(page.items()[1].texts());
            cursor = page.items()[0].text();
            if cursor == "0" {
                return keys;
            }
        }
        panic!("SCAN does not end");
    }

    /// A field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.call("INFO").text();
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        match info.lines().find_map(value) {
            Some(value) => value,
            None => panic!("no {field} in {info}"),
        }
    }

    /// Whether a reply, or the end of the connection, can be read at once.
    pub fn has_input(&mut self) -> bool {
        self.socket.set_nonblocking(true).unwrap();
        let waits = matches!(self.stream.fill_buf(), Err(e) if e.kind() == ErrorKind::WouldBlock);
        self.socket.set_nonblocking(false).unwrap();
        !waits
    }

    /// Asserts that nothing arrives for a moment.
    #[track_caller]
    pub fn is_silent(&mut self) {
        sleep(Duration::from_millis(150));
        assert!(!self.has_input(), "expected silence: {:?}", self.try_read());
    }

    /// Asserts that the other side closes, and gives the replies that came before.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        loop {
            match self.try_read() {
                Ok(reply) => replies.push(reply),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    panic!("still open, after {:?}", replies.last())
                }
                Err(_) => return replies,
            }
        }
    }

    /// Asserts that the other side closes without another reply.
    #[track_caller]
    pub fn is_closed(&mut self) {
        assert_eq!(self.read_until_closed(), []);
    }
}
