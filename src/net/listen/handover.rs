//! What it takes to give up a listener without losing a connection.
//!
//! Linux deals a shared port's connections out at their first packet, and resets those that are
//! still shaking hands or queued when their socket closes. So a socket that is about to close
//! first has new ones sent elsewhere, and accepts the rest.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// A connection counts as new for at least this long, and less than three times as long.
const YOUTH: Duration = Duration::from_secs(1);

/// Held for as long as a connection is open.
#[derive(Clone)]
pub struct Newcomer {
    _generation: watch::Receiver<()>,
}

/// The connections that were accepted a moment ago, in two generations.
pub(super) struct Newcomers([(Instant, watch::Sender<()>); 2]);

impl Newcomers {
    pub fn new() -> Self {
        Self([(); 2].map(|()| (Instant::now(), watch::Sender::new(()))))
    }

    pub fn admit(&mut self) -> Newcomer {
        if self.0[0].0.elapsed() >= YOUTH {
            self.0.swap(0, 1);
            self.0[0] = (Instant::now(), watch::Sender::new(()));
        }
        Newcomer {
            _generation: self.0[0].1.subscribe(),
        }
    }

    pub async fn all_gone(self) {
        let now = Instant::now();
        for (began, generation) in self.0 {
            if now < began + 2 * YOUTH {
                generation.closed().await;
            }
        }
    }
}

#[cfg(target_os = "linux")]
pub(super) use linux::{refuse_handshakes, steer};

#[cfg(target_os = "linux")]
mod linux {
    use std::io;
    use std::os::fd::AsRawFd;

    use libc::{BPF_ABS, BPF_B, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET};
    use socket2::{SockFilter, Socket};

    const RETURN: u16 = (BPF_RET | BPF_K) as u16;
    const TCP_FLAGS_OFFSET: u32 = 13;
    const SYN: u32 = 2;

    /// Sends the port's new connections to its second oldest socket, or shares them out again.
    #[expect(unsafe_code, reason = "socket2 lacks this option")]
    pub fn steer(socket: &Socket, to_successor: bool) -> io::Result<()> {
        // For an index that no socket has, the kernel chooses as it usually does.
        let index = if to_successor { 1 } else { u32::MAX };
        let mut instruction = libc::sock_filter {
            code: RETURN,
            jt: 0,
            jf: 0,
            k: index,
        };
        let program = libc::sock_fprog {
            len: 1,
            filter: &raw mut instruction,
        };
        // SAFETY: the pointer and the length are those of `program`, which the kernel copies.
        let status = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_ATTACH_REUSEPORT_CBPF,
                (&raw const program).cast(),
                size_of_val(&program) as libc::socklen_t,
            )
        };
        match status {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Drops first packets. Their senders try again a second later, and reach another socket.
    pub fn refuse_handshakes(socket: &Socket) -> io::Result<()> {
        let attached = socket.attach_filter(&[
            SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, TCP_FLAGS_OFFSET),
            SockFilter::new((BPF_JMP | BPF_JSET | BPF_K) as u16, 0, 1, SYN),
            SockFilter::new(RETURN, 0, 0, 0),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
        ]);
        match attached {
            // Newer kernels keep this for root. The older of two processes needs only the steering.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            other => other,
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn steer(_: &socket2::Socket, _: bool) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn refuse_handshakes(_: &socket2::Socket) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
