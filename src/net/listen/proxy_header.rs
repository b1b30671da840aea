//! The PROXY protocol, versions 1 and 2: a balancer says who its client is.

use std::io;
use std::net::SocketAddr;

use ppp::{PartialResult, v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const TEXT_PREFIX: &[u8] = b"PROXY ";
const MAX_TEXT_LENGTH: usize = 107;
const FIXED_BINARY_LENGTH: usize = 16;
/// Version 2, and the command with which a balancer speaks for itself.
const LOCAL: u8 = 0x20;

/// Why a PROXY header is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a balancer's connection must start with a valid PROXY protocol header")]
pub struct BadProxyHeader;

/// What a balancer has said of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProxyHeader {
    pub length: usize,
    /// The client's address and the one it connected to. `None` if the balancer speaks for
    /// itself, as in a health check.
    pub endpoints: Option<(SocketAddr, SocketAddr)>,
}

macro_rules! endpoints {
    ($pair:expr) => {
        Some((
            ($pair.source_address, $pair.source_port).into(),
            ($pair.destination_address, $pair.destination_port).into(),
        ))
    };
}

impl ProxyHeader {
    /// Reads the header at the start of `input`. `None` means that all of `input` is only a part
    /// of one.
    pub fn parse(input: &[u8]) -> Result<Option<Self>, BadProxyHeader> {
        if input.starts_with(TEXT_PREFIX) || TEXT_PREFIX.starts_with(input) {
            Self::parse_text(input)
        } else {
            Self::parse_binary(input)
        }
    }

    fn parse_text(input: &[u8]) -> Result<Option<Self>, BadProxyHeader> {
        let Some(end) = input.iter().take(MAX_TEXT_LENGTH).position(|b| *b == b'\n') else {
            let may_go_on = input.len() < MAX_TEXT_LENGTH;
            return may_go_on.then_some(None).ok_or(BadProxyHeader);
        };
        let line = &input[..=end];
        if !line.is_ascii() || !line.ends_with(b"\r\n") {
            return Err(BadProxyHeader);
        }
        let header = v1::Header::try_from(line).map_err(|_| BadProxyHeader)?;
        let endpoints = match header.addresses {
            v1::Addresses::Tcp4(pair) => endpoints!(pair),
            v1::Addresses::Tcp6(pair) => endpoints!(pair),
            v1::Addresses::Unknown => None,
        };
        let length = line.len();
        Ok(Some(Self { length, endpoints }))
    }

    fn parse_binary(input: &[u8]) -> Result<Option<Self>, BadProxyHeader> {
        // Only the length of a LOCAL header counts, whatever family it names.
        if let Some([LOCAL, _, high, low, ..]) = input.strip_prefix(v2::PROTOCOL_PREFIX) {
            let length = FIXED_BINARY_LENGTH + usize::from(u16::from_be_bytes([*high, *low]));
            let endpoints = None;
            return Ok((input.len() >= length).then_some(Self { length, endpoints }));
        }
        let header = match v2::Header::try_from(input) {
            Ok(header) => header,
            Err(error) if error.is_incomplete() => return Ok(None),
            Err(_) => return Err(BadProxyHeader),
        };
        let endpoints = match header.addresses {
            v2::Addresses::IPv4(pair) => endpoints!(pair),
            v2::Addresses::IPv6(pair) => endpoints!(pair),
            _ => None,
        };
        let length = header.len();
        Ok(Some(Self { length, endpoints }))
    }

    /// Takes the header off the socket, and not a byte more.
    pub(super) async fn read(socket: &mut TcpStream) -> io::Result<Self> {
        let mut input = Vec::new();
        loop {
            let taken = input.len();
            input.resize(taken + 256, 0);
            let seen = socket.peek(&mut input[taken..]).await?;
            if seen == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            input.truncate(taken + seen);
            let header = Self::parse(&input).map_err(io::Error::other)?;
            let end = header.map_or(input.len(), |header| header.length);
            socket.read_exact(&mut input[taken..end]).await?;
            if let Some(header) = header {
                return Ok(header);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(command: u8) -> Vec<u8> {
        let body = [command, 0x11, 0, 12, 10, 0, 0, 7, 10, 0, 0, 1, 0, 9, 0, 80];
        [v2::PROTOCOL_PREFIX, &body].concat()
    }

    #[test]
    fn a_header_is_complete_at_its_last_byte_and_no_sooner() {
        for (header, source) in [
            (
                b"PROXY TCP4 10.0.0.7 10.0.0.1 9 80\r\n".to_vec(),
                Some("10.0.0.7:9"),
            ),
            (b"PROXY TCP6 ::7 ::1 9 80\r\n".to_vec(), Some("[::7]:9")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (binary(0x21), Some("10.0.0.7:9")),
            (binary(0x20), None),
            ([v2::PROTOCOL_PREFIX, &[0x20, 0x11, 0, 0]].concat(), None),
            (
                [v2::PROTOCOL_PREFIX, &[0x20, 0x21, 0, 3, 4, 0, 0]].concat(),
                None,
            ),
        ] {
            for cut in 0..header.len() {
                assert_eq!(ProxyHeader::parse(&header[..cut]), Ok(None));
            }
            let input = [&header[..], b"PING\r\n"].concat();
            let parsed = ProxyHeader::parse(&input).unwrap().unwrap();
            assert_eq!(parsed.length, header.len());
            let client = parsed.endpoints.map(|(client, _)| client.to_string());
            assert_eq!(client.as_deref(), source);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let endless = format!("PROXY {}", "x".repeat(MAX_TEXT_LENGTH));
        for input in [
            "PING\r\n",
            "*1\r\n",
            "PROXY TCP4 10.0.0.7\r\n",
            "PROXY TCP4 10.0.0.7 10.0.0.1 9 80\n",
            "PROXY TCP4 ::7 ::1 9 80\r\n",
            &endless,
        ] {
            assert_eq!(ProxyHeader::parse(input.as_bytes()), Err(BadProxyHeader));
        }
    }
}
