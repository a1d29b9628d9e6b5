//! Binding an address, and taking over the socket file of a dead listener.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use crate::error::{Error, Result};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::socket;
use crate::transport::Address;

/// The file of a socket that is bound to a path.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Removes it, unless another listener's has taken its place.
    pub(super) fn remove(&self) {
        if inode(&self.path) == Some(self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A socket that listens at `address`, and its file if it has one.
pub(super) fn bind(address: &Address) -> Result<(CheckedFd, Option<SocketFile>)> {
    let (socket, unix_address) = (socket::open_listener()?, address.to_unix()?);
    let mut bound = socket::listen(socket.as_fd(), &unix_address);
    if let (Err(Errno::EADDRINUSE), Some(path)) = (bound, address.as_path()) {
        if fs::symlink_metadata(path).is_ok_and(|file| !file.file_type().is_socket()) {
            return Err(Error::InUse(format!(
                "{} is in use by a file that is not a socket",
                address.quoted()
            )));
        }
        // Without the lock, two successors could both find the file stale, and one remove the other's.
        let _locked = lock_directory_of(path);
        if is_stale(path) {
            let _ = fs::remove_file(path);
        }
        bound = socket::listen(socket.as_fd(), &unix_address);
    }
    match bound {
        Err(Errno::EADDRINUSE) => {
            Err(Error::InUse(format!("{} is in use by another listener", address.quoted())))
        }
        Err(errno) => Err(Error::os(format!("listen at {}", address.quoted()), errno)),
        Ok(()) => {
            let file = address
                .as_path()
                .and_then(|path| Some(SocketFile { inode: inode(path)?, path: path.to_owned() }));
            Ok((socket, file))
        }
    }
}

fn inode(path: &Path) -> Option<u64> {
    fs::symlink_metadata(path).ok().map(|file| file.ino())
}

/// Asks with the wrong type of socket, which a live listener rejects without noticing.
fn is_stale(path: &Path) -> bool {
    let probe = UnixDatagram::unbound().and_then(|probe| probe.connect(path));
    probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Gives up after a second, so that a stranger's lock on the directory cannot hang a bind.
fn lock_directory_of(path: &Path) -> Option<Flock<File>> {
    for _ in 0..1000 {
        match Flock::lock(File::open(path.parent()?).ok()?, FlockArg::LockExclusiveNonblock) {
            Err((_, Errno::EAGAIN)) => thread::sleep(Duration::from_millis(1)),
            result => return result.ok(),
        }
    }
    None
}
