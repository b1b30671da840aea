//! Loopback ports that stay a test's own, also while its server is down.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// With their Cluster bus ports, these lie below what the kernel gives to outgoing connections.
const CANDIDATES: Range<u16> = 12_000..22_000;
const CLUSTER_BUS_OFFSET: u16 = 10_000;

pub struct Port {
    pub number: u16,
    /// The UDP port of the same number is a lock between test processes.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Port {
        let attempt = |_| {
            let number = fastrand::u16(CANDIDATES);
            let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            (is_free(number) && is_free(number + CLUSTER_BUS_OFFSET)).then_some(Port {
                number,
                _lock: lock,
            })
        };
        (0..1000).find_map(attempt).expect("no free loopback port")
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// Binds without listening, so that a copy inherited by a starting child can't block the server.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    socket.bind(&address.into()).is_ok()
}
