//! Many clients on one thread, which never waits for any of them.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::loads::Load;
use crate::support::*;

/// The user of the clients that log in.
pub const USER: &str = "crowd";

/// The clients of a load that the proxy has not closed.
pub struct Crowd<'a> {
    members: Vec<Member<'a>>,
    reads_replies: bool,
    scratch: Vec<u8>,
}

struct Member<'a> {
    socket: UnixStream,
    unsent: &'a [u8],
}

impl<'a> Crowd<'a> {
    /// A Unix socket's buffers do not grow, so the kernel takes little of the load off the proxy.
    pub fn connect(path: &Path, load: &'a Load) -> Self {
        let join = |_| {
            let mut socket = UnixStream::connect(path).unwrap();
            if load.rules.is_some() {
                let mut reply = [0; 5];
                socket.set_read_timeout(Some(PATIENCE)).unwrap();
                socket.write_all(&encode(["AUTH", USER, PASSWORD])).unwrap();
                socket.read_exact(&mut reply).unwrap();
                assert_eq!(&reply, b"+OK\r\n");
            }
            socket.set_nonblocking(true).unwrap();
            Member {
                socket,
                unsent: &load.input,
            }
        };
        Self {
            members: (0..load.clients).map(join).collect(),
            reads_replies: load.reads_replies,
            scratch: vec![0; MEGABYTE],
        }
    }

    /// Writes and reads what each socket allows now, and tells whether any did.
    pub fn step(&mut self) -> bool {
        let mut has_moved = false;
        self.members.retain_mut(|Member { socket, unsent }| {
            let written = (!unsent.is_empty()).then(|| {
                socket
                    .write(unsent)
                    .inspect(|count| *unsent = &unsent[*count..])
            });
            let read = self.reads_replies.then(|| socket.read(&mut self.scratch));
            [written, read].into_iter().flatten().all(|result| {
                let waits = result
                    .as_ref()
                    .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
                has_moved |= !waits;
                waits || result.is_ok_and(|count| count > 0)
            })
        });
        has_moved
    }
}
