//! A server that answers `+OK` to every request: what the sockets alone cost.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use crate::socket::Socket;

const OK: &[u8] = b"+OK\r\n";
const LISTENER: Token = Token(0);

/// Clients must read their replies before they send more.
pub fn serve(address: SocketAddr) -> io::Result<()> {
    let (mut poll, mut listener) = (Poll::new()?, TcpListener::bind(address)?);
    (poll.registry()).register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut events, mut scratch) = (Events::with_capacity(2048), vec![0; 256 << 10]);
    let replies = OK.repeat(scratch.len());
    let (mut clients, mut serial) = (HashMap::new(), 0);
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            while event.token() == LISTENER
                && let Ok((stream, _)) = listener.accept()
            {
                serial += 1;
                clients.insert(Token(serial), Socket::new(stream, &poll, Token(serial))?);
            }
            let Some(client) = clients.get_mut(&event.token()) else {
                continue;
            };
            let requests = client.serve(event, &mut scratch);
            if (requests.and_then(|count| client.send(&replies[..count * OK.len()]))).is_err() {
                clients.remove(&event.token());
            }
        }
    }
}
