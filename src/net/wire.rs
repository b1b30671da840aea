//! Requests to a server and its replies: RESP2, one round trip at a time.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Address, NetError, Stream};
use crate::resp::{BadReply, Frame, Scanner, parse_integer, write_bulk, write_command};

/// The decoder recurses. `COMMAND`, the deepest real reply, has eight levels.
const MAX_DEPTH: usize = 32;
const MAX_REPLY: usize = 1 << 30;
const READ_SIZE: usize = 4096;

/// A connection that knows nothing of logins.
pub(super) struct Wire {
    stream: Stream,
    pub address: Address,
    pub peer: Option<SocketAddr>,
    timeout: Duration,
    input: Vec<u8>,
    scanner: Scanner,
    scanned: usize,
    /// Stays set when a call fails or is dropped, so that no later call takes its reply.
    awaits_reply: bool,
}

impl Wire {
    pub fn new(
        stream: Stream,
        address: Address,
        peer: Option<SocketAddr>,
        timeout: Duration,
    ) -> Self {
        Self {
            stream,
            address,
            peer,
            timeout,
            input: Vec::new(),
            scanner: Scanner::default(),
            scanned: 0,
            awaits_reply: false,
        }
    }

    /// An error reply is `Refused`, and only after that error is the connection still usable.
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<OwnedFrame, NetError> {
        let reply = self.exchange(args).await;
        self.answer(reply)
    }

    /// Like `call`, but keeps only the first `longest` bytes of each string. Also returns how many
    /// bytes it has left out.
    pub async fn call_abridged(
        &mut self,
        args: &[&[u8]],
        longest: usize,
    ) -> Result<(OwnedFrame, usize), NetError> {
        let mut left_out = 0;
        let exchange = async {
            self.send(&[args]).await?;
            let reply = self.receive_abridged(longest, &mut left_out).await?;
            self.awaits_reply = false;
            Ok(reply)
        };
        let reply = exchange.await;
        Ok((self.answer(reply)?, left_out))
    }

    /// Error replies are among the replies.
    pub async fn pipeline<const N: usize>(
        &mut self,
        requests: [&[&[u8]]; N],
    ) -> Result<[OwnedFrame; N], NetError> {
        let raw = self.exchange_all(requests).await;
        let mut replies = [const { OwnedFrame::Null }; N];
        for (reply, raw) in replies
            .iter_mut()
            .zip(raw.map_err(|cause| self.lost(cause))?)
        {
            *reply = self.decoded(Ok(raw))?;
        }
        Ok(replies)
    }

    pub async fn accepts(&mut self, args: &[&[u8]]) -> Result<bool, NetError> {
        let reply = self
            .exchange(args)
            .await
            .map_err(|cause| self.lost(cause))?;
        Ok(Frame(&reply).error().is_none())
    }

    /// Waits, without limit, for a message on a subscription. Dropping the wait loses nothing.
    pub async fn message(&mut self) -> Result<OwnedFrame, NetError> {
        let message = self.receive(Duration::ZERO).await;
        self.decoded(message)
    }

    /// A further reply to the last request.
    pub async fn reply(&mut self) -> Result<OwnedFrame, NetError> {
        let reply = self.receive(self.timeout).await;
        self.decoded(reply)
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    fn answer(&self, reply: io::Result<Vec<u8>>) -> Result<OwnedFrame, NetError> {
        match self.decoded(reply)? {
            OwnedFrame::Error(message) => Err(NetError::Refused(message)),
            reply => Ok(reply),
        }
    }

    fn decoded(&self, reply: io::Result<Vec<u8>>) -> Result<OwnedFrame, NetError> {
        let frame = reply.and_then(|bytes| decode_reply(&bytes).map_err(io::Error::other));
        frame.map_err(|cause| self.lost(cause))
    }

    fn lost(&self, cause: io::Error) -> NetError {
        let address = self.address.clone();
        NetError::Lost { address, cause }
    }

    async fn exchange(&mut self, args: &[&[u8]]) -> io::Result<Vec<u8>> {
        self.exchange_all([args]).await.map(|[reply]| reply)
    }

    async fn exchange_all<const N: usize>(
        &mut self,
        requests: [&[&[u8]]; N],
    ) -> io::Result<[Vec<u8>; N]> {
        self.send(&requests).await?;
        let mut replies = [const { Vec::new() }; N];
        for reply in &mut replies {
            *reply = self.receive(self.timeout).await?;
        }
        self.awaits_reply = false;
        Ok(replies)
    }

    async fn send(&mut self, requests: &[&[&[u8]]]) -> io::Result<()> {
        if std::mem::replace(&mut self.awaits_reply, true) {
            return Err(io::Error::other("an earlier request was not answered"));
        }
        let mut request = Vec::new();
        for args in requests {
            write_command(&mut request, args);
        }
        for piece in request.chunks(1 << 16) {
            within(self.timeout, self.stream.write_all(piece)).await?;
        }
        within(self.timeout, self.stream.flush()).await
    }

    async fn receive(&mut self, timeout: Duration) -> io::Result<Vec<u8>> {
        loop {
            let step = self.scanner.scan(&self.input[self.scanned..]);
            let step = step.map_err(io::Error::other)?;
            self.scanned += step.taken;
            if step.complete {
                let rest = self.input.split_off(std::mem::take(&mut self.scanned));
                return Ok(std::mem::replace(&mut self.input, rest));
            }
            self.read_more(0, timeout).await?;
        }
    }

    async fn receive_abridged(
        &mut self,
        longest: usize,
        left_out: &mut usize,
    ) -> io::Result<Vec<u8>> {
        let (mut reply, mut values) = (Vec::new(), 1_usize);
        while values > 0 {
            let Some(end) = memchr::memchr(b'\n', &self.input) else {
                self.read_more(reply.len(), self.timeout).await?;
                continue;
            };
            let line: Vec<_> = self.input.drain(..=end).collect();
            let size = parse_integer(line[1..].trim_ascii_end());
            values -= 1;
            match (line[0], size.and_then(|size| usize::try_from(size).ok())) {
                (b'$', Some(size)) => {
                    let kept = size.min(longest);
                    while self.input.len() < kept {
                        self.read_more(reply.len(), self.timeout).await?;
                    }
                    write_bulk(&mut reply, &self.input[..kept]);
                    self.skip(size.saturating_add("\r\n".len())).await?;
                    *left_out += size - kept;
                }
                (b'*', Some(count)) => {
                    values = values.saturating_add(count);
                    reply.extend(line);
                }
                _ => reply.extend(line),
            }
        }
        Ok(reply)
    }

    async fn skip(&mut self, mut count: usize) -> io::Result<()> {
        while count > self.input.len() {
            count -= self.input.len();
            self.input.clear();
            self.read_more(0, self.timeout).await?;
        }
        self.input.drain(..count);
        Ok(())
    }

    /// `taken` bytes of the reply have left `input`, and are kept.
    async fn read_more(&mut self, taken: usize, timeout: Duration) -> io::Result<()> {
        if taken + self.input.len() > MAX_REPLY {
            return Err(io::Error::other("the reply is too long"));
        }
        self.input.reserve(READ_SIZE);
        match within(timeout, self.stream.read_buf(&mut self.input)).await? {
            0 => Err(io::Error::other("the server closed it")),
            _ => Ok(()),
        }
    }
}

/// Gives up on `work` after `limit`, unless that is zero.
pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let wait = if limit.is_zero() {
        Duration::MAX
    } else {
        limit
    };
    tokio::time::timeout(wait, work).await.unwrap_or_else(|_| {
        let message = format!("no answer within {}", humantime::format_duration(limit));
        Err(io::Error::new(io::ErrorKind::TimedOut, message))
    })
}

fn decode_reply(reply: &[u8]) -> Result<OwnedFrame, BadReply> {
    if !fits_depth(Frame(reply), MAX_DEPTH) {
        return Err(BadReply);
    }
    let (frame, _) = decode(reply).ok().flatten().ok_or(BadReply)?;
    Ok(frame)
}

fn fits_depth(frame: Frame<'_>, levels: usize) -> bool {
    let fits = |element| levels > 0 && fits_depth(element, levels - 1);
    frame.elements().into_iter().flatten().all(fits)
}

#[cfg(test)]
mod tests {
    use tokio::net::UnixStream;

    use super::*;

    fn pair() -> (Wire, UnixStream) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let (address, timeout) = (Address::Unix("test".into()), Duration::from_millis(20));
        (
            Wire::new(Stream::Unix(ours), address, None, timeout),
            theirs,
        )
    }

    #[test]
    fn a_deeply_nested_reply_is_refused() {
        let nested = |depth| "*1\r\n".repeat(depth) + ":1\r\n";
        assert!(decode_reply(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert_eq!(decode_reply(nested(100_000).as_bytes()), Err(BadReply));
    }

    #[tokio::test]
    async fn an_error_reply_leaves_the_connection_usable() {
        let (mut wire, mut server) = pair();
        server.write_all(b"-ERR no\r\n:7\r\n").await.unwrap();
        let refused = wire.call(&[b"A"]).await;
        assert!(matches!(refused, Err(NetError::Refused(text)) if text == "ERR no"));
        assert_eq!(wire.call(&[b"B"]).await.unwrap(), OwnedFrame::Integer(7));
    }

    #[tokio::test]
    async fn an_abridged_reply_ends_where_the_whole_one_does() {
        let (mut wire, mut server) = pair();
        let long = "ab\r\n".repeat(READ_SIZE);
        let size = long.len();
        let replies = format!("*3\r\n*1\r\n${size}\r\n{long}\r\n$-1\r\n$0\r\n\r\n:7\r\n");
        server.write_all(replies.as_bytes()).await.unwrap();
        let expected = decode_reply(b"*3\r\n*1\r\n$2\r\nab\r\n$-1\r\n$0\r\n\r\n").unwrap();
        let abridged = wire.call_abridged(&[b"A"], 2).await.unwrap();
        assert_eq!(abridged, (expected, size - 2));
        assert_eq!(wire.call(&[b"B"]).await.unwrap(), OwnedFrame::Integer(7));
    }

    #[tokio::test]
    async fn a_late_reply_answers_no_other_call() {
        let (mut wire, mut server) = pair();
        assert!(wire.call(&[b"A"]).await.is_err());
        server.write_all(b":1\r\n").await.unwrap();
        assert!(wire.call(&[b"B"]).await.is_err());
    }
}
