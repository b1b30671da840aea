//! Writes bytes, and counts the RESP2 frames that come back.

use std::io::{self, ErrorKind::WouldBlock, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Poll, Token};
use socket2::SockRef;

use crate::workloads::Step;

/// Finds the ends of frames, and keeps no more of them than a line.
#[derive(Default)]
pub struct Counter {
    line: Vec<u8>,
    /// Bytes of a string, with its line end, that are yet to come.
    skip: usize,
    /// Values that the current frame still lacks.
    open: usize,
}

impl Counter {
    /// An error reply is an error, so that a refused request cannot count.
    pub fn feed(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        let mut frames = 0;
        while !bytes.is_empty() {
            if self.skip > 0 {
                let taken = self.skip.min(bytes.len());
                (self.skip, bytes) = (self.skip - taken, &bytes[taken..]);
            } else {
                let Some(end) = memchr::memchr(b'\n', bytes) else {
                    self.line.extend(bytes);
                    break;
                };
                self.line.extend(&bytes[..end]);
                bytes = &bytes[end + 1..];
                self.take_line()?;
            }
            frames += usize::from(self.skip == 0 && self.open == 0);
        }
        Ok(frames)
    }

    fn take_line(&mut self) -> io::Result<()> {
        let line = self.line.trim_ascii_end();
        let length = || str::from_utf8(&line[1..]).ok()?.parse::<usize>().ok();
        self.open = self.open.saturating_sub(1);
        match line.first() {
            Some(b'$') => self.skip = length().map_or(0, |length| length + 2),
            Some(b'*') => self.open += length().unwrap_or(0),
            Some(b'+' | b':') => {}
            _ => return Err(io::Error::other(String::from_utf8_lossy(line))),
        }
        self.line.clear();
        Ok(())
    }
}

/// Takes these steps on a socket that blocks.
pub fn converse(stream: &mut std::net::TcpStream, steps: &[Step]) -> io::Result<()> {
    let (mut counter, mut scratch) = (Counter::default(), [0; 4096]);
    for step in steps {
        stream.write_all(&step.bytes)?;
        let mut replies = 0;
        while replies < step.replies {
            match stream.read(&mut scratch)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => replies += counter.feed(&scratch[..length])?,
            }
        }
    }
    Ok(())
}

/// A socket that does not block.
pub struct Socket<'a> {
    stream: TcpStream,
    unsent: &'a [u8],
    counter: Counter,
}

impl<'a> Socket<'a> {
    pub fn new(mut stream: TcpStream, poll: &Poll, token: Token) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let both = Interest::READABLE | Interest::WRITABLE;
        poll.registry().register(&mut stream, token, both)?;
        Ok(Self {
            stream,
            unsent: &[],
            counter: Counter::default(),
        })
    }

    pub fn reconnect(&mut self, address: SocketAddr, poll: &Poll, token: Token) -> io::Result<()> {
        // Or the ports would run out, all in TIME_WAIT.
        SockRef::from(&self.stream).set_linger(Some(Duration::ZERO))?;
        *self = Self::new(TcpStream::connect(address)?, poll, token)?;
        Ok(())
    }

    pub fn send(&mut self, bytes: &'a [u8]) -> io::Result<()> {
        self.unsent = bytes;
        while !self.unsent.is_empty() {
            match self.stream.write(self.unsent) {
                Ok(length) => self.unsent = &self.unsent[length..],
                Err(error) if error.kind() == WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns how many frames have come.
    pub fn serve(&mut self, event: &Event, scratch: &mut [u8]) -> io::Result<usize> {
        self.send(self.unsent)?;
        let (mut frames, mut may_have_more) = (0, event.is_readable());
        while may_have_more {
            match self.stream.read(scratch) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => {
                    frames += self.counter.feed(&scratch[..length])?;
                    may_have_more = length == scratch.len() || event.is_read_closed();
                }
                Err(error) if error.kind() == WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(frames)
    }
}
