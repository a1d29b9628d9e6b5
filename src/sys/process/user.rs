//! Telling this process's user from others, also in a user namespace.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};

pub(crate) fn own_uid() -> u32 {
    nix::unistd::geteuid().as_raw()
}

/// Whether `uid`, as the kernel gave it for a peer or a file, could be anybody: a user namespace shows all
/// the users that it does not map as one, the overflow uid. It fails if no descriptor is left to find out.
pub(crate) fn is_ambiguous(uid: u32) -> io::Result<bool> {
    Ok(uid == overflow_uid()? && !maps_every_user()?)
}

fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

fn overflow_uid() -> io::Result<u32> {
    const UNREAD: u32 = u32::MAX;
    /// Relaxed: a value on its own.
    static KNOWN: AtomicU32 = AtomicU32::new(UNREAD);
    if KNOWN.load(Relaxed) == UNREAD {
        let setting = match fs::read_to_string("/proc/sys/kernel/overflowuid") {
            Err(error) if is_out_of_descriptors(&error) => return Err(error),
            setting => setting.ok(),
        };
        KNOWN.store(setting.and_then(|text| text.trim().parse().ok()).unwrap_or(65534), Relaxed);
    }
    Ok(KNOWN.load(Relaxed))
}

/// In doubt it does not.
fn maps_every_user() -> io::Result<bool> {
    Ok(match fs::read_to_string("/proc/self/uid_map") {
        Ok(map) => {
            let lengths = map.split_whitespace().skip(2).step_by(3);
            lengths.filter_map(|length| length.parse::<u64>().ok()).sum::<u64>() >= u32::MAX.into()
        }
        Err(error) if is_out_of_descriptors(&error) => return Err(error),
        // A kernel without user namespaces has no such file.
        Err(error) => error.kind() == ErrorKind::NotFound && fs::exists("/proc/self/status").unwrap_or(false),
    })
}

/// Whether the peer of `socket` is provably of our user, for when its uid [`is_ambiguous`]. The proof is
/// that the kernel would let us inspect the process, for which it compares the true ids.
pub(crate) fn peer_is_own_user(socket: BorrowedFd<'_>, pid: u32) -> bool {
    // The pidfd tells that `pid` has not passed to another process since. Linux has it from 6.5.
    let Ok(pidfd) = getsockopt(&socket, sockopt::PeerPidfd) else { return false };
    let (mut head, mut len) = (0usize, 0usize);
    // SAFETY: the kernel writes one word to each pointer. It is the cheapest call that makes this check.
    let may_inspect =
        unsafe { libc::syscall(libc::SYS_get_robust_list, pid, &raw mut head, &raw mut len) } == 0;
    may_inspect && poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(0)
}
