//! Binds one address.

use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixStream;

use super::ListenOptions;
use crate::net::stream::tune;

/// The kernel lowers this to `somaxconn`.
pub(super) const BACKLOG: i32 = 65_535;

/// Takes the first of a host's addresses that can be bound, and does not listen yet.
pub(super) fn tcp(
    addresses: &[SocketAddr],
    leaves_ipv4: bool,
    options: &ListenOptions,
) -> io::Result<Socket> {
    let bind = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        tune(&socket)?;
        if options.reuses_port {
            socket.set_reuse_port(true)?;
        }
        if leaves_ipv4 && address.is_ipv6() && address.ip().is_unspecified() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    let none = Err(io::Error::other("the name has no address"));
    (addresses.iter()).fold(none, |bound, address| bound.or_else(|_| bind(*address)))
}

/// Where it is to replace a socket in use, it listens beside that until `SocketFile::publish`.
pub(super) async fn unix(path: &Path, options: &ListenOptions) -> io::Result<(Socket, SocketFile)> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let nobody_listens = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    let mut place = path.to_owned();
    if is_socket && UnixStream::connect(path).await.is_err_and(nobody_listens) {
        fs::remove_file(path)?;
    } else if is_socket && options.reuses_port {
        // Short, since a socket's whole path has room for 107 bytes.
        let chance = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))?;
        place.set_file_name(format!(".{:04x}", chance >> 16));
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(&place)?)?;
    let inode = fs::metadata(&place)?.ino();
    let file = SocketFile { path: place, inode };
    // Before it listens, so that nobody gets in under the umask's mode.
    if let Some(mode) = options.unix_mode {
        fs::set_permissions(&file.path, Permissions::from_mode(mode))?;
    }
    socket.listen(BACKLOG)?;
    Ok((socket, file))
}

/// Removes a socket's file, unless another process has put its own there.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// In one step, so that the path always leads to a listener.
    pub fn publish(&mut self, path: &Path) -> io::Result<()> {
        if self.path != path {
            fs::rename(&self.path, path)?;
            self.path = path.to_owned();
        }
        Ok(())
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
