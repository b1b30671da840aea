//! Socket activation: listening sockets that systemd has opened, and keeps across restarts.

use std::os::fd::{BorrowedFd, FromRawFd, RawFd};
use std::{env, io, process};

use socket2::{SockRef, Socket, Type};

use crate::net::NetError;

const FIRST_DESCRIPTOR: RawFd = 3;

/// The sockets that the process was started with.
pub struct Inherited(pub(super) Vec<Socket>);

impl Inherited {
    /// Must be called once, before the process holds descriptors of its own.
    pub fn take() -> Result<Self, NetError> {
        // The variables may have been meant for a parent.
        if env::var("LISTEN_PID").ok() != Some(process::id().to_string()) {
            return Ok(Self(Vec::new()));
        }
        let count: Option<u16> = env::var("LISTEN_FDS").ok().and_then(|n| n.parse().ok());
        let count = count.ok_or(NetError::Invalid("LISTEN_FDS must be a number"))?;
        let take = |descriptor| {
            adopt(descriptor).map_err(|cause| NetError::Inherited {
                socket: format!("at descriptor {descriptor}"),
                cause: cause.to_string(),
            })
        };
        let sockets = (FIRST_DESCRIPTOR..).take(count.into()).map(take);
        sockets.collect::<Result<_, _>>().map(Self)
    }
}

#[expect(unsafe_code, reason = "only a number says which descriptor is ours")]
fn adopt(descriptor: RawFd) -> io::Result<Socket> {
    // SAFETY: fcntl takes any number, and this call touches no memory.
    if unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, as fcntl has just shown.
    let borrowed = unsafe { BorrowedFd::borrow_raw(descriptor) };
    let socket = SockRef::from(&borrowed);
    if socket.r#type()? != Type::STREAM || socket.peer_addr().is_ok() {
        return Err(io::Error::other(
            "it is no listening stream socket; use ListenStream= with Accept=no",
        ));
    }
    // SAFETY: the launcher has given it to this process, where nothing else owns it.
    Ok(unsafe { Socket::from_raw_fd(descriptor) })
}
