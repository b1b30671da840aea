//! One type for every kind of connection.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::{Socket, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsStream;

use super::tls::Metered;

/// A peer that vanished is noticed after about two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(20))
    .with_retries(3);

/// TLS may hold written bytes back while the socket is full, so writers must flush.
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<Metered>>),
}

impl Stream {
    /// For a session whose handshake is over.
    pub(super) fn over_tls(mut session: TlsStream<Metered>) -> Self {
        session.get_mut().0.undelivered = 0;
        Self::Tls(Box::new(session))
    }

    /// What TLS holds of an unfinished message, but for at most one record.
    #[inline]
    pub fn unfinished_input(&self) -> usize {
        match self {
            Self::Tls(session) => session.get_ref().0.undelivered,
            Self::Tcp(_) | Self::Unix(_) => 0,
        }
    }

    /// Writes what the socket takes at once. An error shows again in the next write.
    pub fn write_now(&mut self, bytes: &[u8], waker: &Waker) -> usize {
        let (mut written, mut context) = (0, Context::from_waker(waker));
        while written < bytes.len()
            && let Poll::Ready(Ok(count @ 1..)) =
                Pin::new(&mut *self).poll_write(&mut context, &bytes[written..])
        {
            written += count;
        }
        written
    }
}

pub(super) fn tune(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}

macro_rules! on_socket {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Tcp(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Unix(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Tls(socket) => Pin::new(socket).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = on_socket!(self.as_mut(), poll_read(context, buffer));
        if let (Self::Tls(session), Poll::Ready(_)) = (self.get_mut(), &read) {
            session.get_mut().0.undelivered = 0;
        }
        match read {
            // Few peers end TLS properly, and RESP shows by itself when it was cut short.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(()))
            }
            other => other,
        }
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_socket!(self, poll_write(context, bytes))
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_socket!(self, poll_write_vectored(context, slices))
    }

    #[inline]
    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_socket!(self, poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_socket!(self, poll_shutdown(context))
    }
}
