//! Unix stream sockets that never block, and descriptor passing.

use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{mem, ptr};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, UnixAddr};

use crate::error::{During, Error, Result};
use crate::sys::process::fork::PrivateFd;
use crate::sys::retry;

/// The kernel's limit for one message.
pub(crate) const MAX_FDS: usize = 253;

const FLAGS: SockFlag = SockFlag::SOCK_CLOEXEC.union(SockFlag::SOCK_NONBLOCK);

/// Who is at the other end of a connection, as the kernel saw it when the connection was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// The process, or `None` if it is in a PID namespace that this one cannot see.
    pub pid: Option<u32>,
    /// The effective user.
    pub uid: u32,
    /// The effective group.
    pub gid: u32,
}

pub(crate) fn credentials(socket: BorrowedFd<'_>) -> Result<Credentials> {
    let peer = socket::getsockopt(&socket, socket::sockopt::PeerCredentials).during("identify the peer")?;
    Ok(Credentials {
        pid: u32::try_from(peer.pid()).ok().filter(|&pid| pid != 0),
        uid: peer.uid(),
        gid: peer.gid(),
    })
}

pub(crate) fn open() -> Result<PrivateFd> {
    PrivateFd::open(|| {
        socket::socket(AddressFamily::Unix, SockType::Stream, FLAGS, None).inspect(read_urgent_inline)
    })
    .during("open a socket")
}

/// Otherwise one `MSG_OOB` byte makes a socket poll as readable for ever, with nothing to read.
fn read_urgent_inline(socket: &OwnedFd) {
    let _ = socket::setsockopt(socket, socket::sockopt::OobInline, &true);
}

pub(crate) fn pair() -> Result<(OwnedFd, OwnedFd)> {
    socket::socketpair(AddressFamily::Unix, SockType::Stream, None, FLAGS).during("open a socket pair")
}

pub(crate) fn is_unix_stream(fd: BorrowedFd<'_>) -> bool {
    socket::getsockopt(&fd, socket::sockopt::SockType) == Ok(SockType::Stream)
        && socket::getsockname::<UnixAddr>(fd.as_raw_fd()).is_ok()
}

pub(crate) fn listen(socket: BorrowedFd<'_>, address: &UnixAddr) -> nix::Result<()> {
    socket::bind(socket.as_raw_fd(), address)?;
    socket::listen(&socket, socket::Backlog::MAXALLOWABLE)
}

pub(crate) fn connect(socket: BorrowedFd<'_>, address: &UnixAddr) -> nix::Result<()> {
    retry(|| socket::connect(socket.as_raw_fd(), address))
}

/// The next client in the backlog, if there is one.
pub(crate) fn accept(listener: BorrowedFd<'_>) -> Result<Option<PrivateFd>> {
    match PrivateFd::open(|| retry(|| socket::accept4(listener, FLAGS)).inspect(read_urgent_inline)) {
        Err(Errno::EAGAIN | Errno::ECONNABORTED) => Ok(None),
        result => result.map(Some).during("accept a client"),
    }
}

/// Ends both directions for every holder of the socket, and wakes those who poll it.
pub(crate) fn shutdown(socket: BorrowedFd<'_>) {
    let _ = socket::shutdown(socket.as_raw_fd(), socket::Shutdown::Both);
}

/// Sends a short record whole or not at all. Fails with `WouldBlock`, or `Closed` if the peer is gone.
pub(crate) fn send(socket: BorrowedFd<'_>, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> Result<()> {
    let fds: Vec<RawFd> = fds.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&fds)];
    let control = if fds.is_empty() { &rights[..0] } else { &rights };
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    match retry(|| socket::sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(bytes)], control, flags, None)) {
        Err(Errno::EAGAIN) => Err(Error::WouldBlock),
        Err(Errno::EPIPE | Errno::ECONNRESET | Errno::ENOTCONN) => Err(Error::Closed),
        result => result.map(drop).during("send descriptors"),
    }
}

/// Copies the next bytes without taking them or their descriptors. Zero is the end of file.
pub(crate) fn peek(socket: BorrowedFd<'_>, into: &mut [u8]) -> Result<usize> {
    read_result(retry(|| socket::recv(socket.as_raw_fd(), into, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK)))
}

/// Takes the next bytes. The kernel closes any descriptors that came with them.
pub(crate) fn discard(socket: BorrowedFd<'_>, into: &mut [u8]) {
    let _ = retry(|| socket::recv(socket.as_raw_fd(), into, MsgFlags::MSG_DONTWAIT));
}

/// Takes the next bytes, with the descriptors that came with them. Zero bytes is the end of file.
pub(crate) fn receive(socket: BorrowedFd<'_>, into: &mut [u8]) -> Result<(usize, Vec<OwnedFd>)> {
    receive_with_flags(socket, into, 0)
}

/// As [`receive`], with more `recvmsg` flags.
// Written on libc because nix hides the descriptors of a truncated message, which would leak them.
pub(crate) fn receive_with_flags(
    socket: BorrowedFd<'_>,
    into: &mut [u8],
    flags: libc::c_int,
) -> Result<(usize, Vec<OwnedFd>)> {
    let mut control = [0u64; (MAX_FDS * size_of::<RawFd>() + size_of::<libc::cmsghdr>()).div_ceil(8)];
    let mut buffer = libc::iovec { iov_base: into.as_mut_ptr().cast(), iov_len: into.len() };
    // SAFETY: all zeros is a valid msghdr.
    let mut message: libc::msghdr = unsafe { mem::zeroed() };
    message.msg_iov = &raw mut buffer;
    message.msg_iovlen = 1;
    message.msg_control = control.as_mut_ptr().cast();
    message.msg_controllen = size_of_val(&control) as _;
    let flags = flags | libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: `message` points at buffers of the stated sizes, which outlive the call.
    let received =
        retry(|| Errno::result(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) }));
    let len = read_result(received.map(|len| len as usize))?;
    // SAFETY: after a successful call the control buffer is the kernel's; after a reset it is all zeros.
    let fds = unsafe { take_descriptors(&message) };
    if message.msg_flags & libc::MSG_CTRUNC != 0 {
        return Err(Error::os("receive descriptors", Errno::EMFILE));
    }
    Ok((len, fds))
}

/// # Safety
/// `message` must be fresh from `recvmsg`, so that nothing else owns the descriptors that it lists.
unsafe fn take_descriptors(message: &libc::msghdr) -> Vec<OwnedFd> {
    let mut fds = Vec::new();
    // SAFETY: the CMSG functions stay inside the control buffer, whose lengths the kernel wrote.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(message);
        while let Some(header) = next.as_ref() {
            if (header.cmsg_level, header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
                let count =
                    (header.cmsg_len as libc::c_uint - libc::CMSG_LEN(0)) as usize / size_of::<RawFd>();
                let first = libc::CMSG_DATA(next).cast::<RawFd>();
                fds.extend(
                    (0..count).map(|index| OwnedFd::from_raw_fd(ptr::read_unaligned(first.add(index)))),
                );
            }
            next = libc::CMSG_NXTHDR(message, next);
        }
    }
    fds
}

fn read_result(result: nix::Result<usize>) -> Result<usize> {
    match result {
        Err(Errno::EAGAIN) => Err(Error::WouldBlock),
        // A peer that closes with records unread resets the socket; to us it is simply gone.
        Err(Errno::ECONNRESET) => Ok(0),
        result => result.during("read the socket"),
    }
}

/// What a socket is ready for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub(crate) readable: bool,
    /// At most a quarter of the send buffer is in use.
    pub(crate) writable: bool,
    pub(crate) hung_up: bool,
}

pub(crate) fn status(socket: BorrowedFd<'_>) -> Status {
    let mut entry = libc::pollfd {
        fd: socket.as_raw_fd(),
        events: libc::POLLIN | libc::POLLOUT | libc::POLLRDHUP,
        revents: 0,
    };
    // SAFETY: one valid entry, which outlives the call.
    let _ = retry(|| Errno::result(unsafe { libc::poll(&raw mut entry, 1, 0) }));
    Status {
        readable: entry.revents & libc::POLLIN != 0,
        writable: entry.revents & libc::POLLOUT != 0,
        hung_up: entry.revents & (libc::POLLRDHUP | libc::POLLHUP) != 0,
    }
}

/// Sleeps until `fd` can be read, a signal arrives, or the time is up.
pub(crate) fn wait_readable(fd: impl AsFd, timeout: Duration) {
    let _ = ppoll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
}
