//! Unix stream sockets that never block, and descriptor passing.

use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{mem, ptr};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::socket::{self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, UnixAddr};

use super::checked::CheckedFd;
use super::interrupt;
use super::untrusted::{self, UntrustedFd};
use crate::error::{During, Error, Result};
use crate::sys::process::fork::PrivateFd;
use crate::sys::process::user::own_uid;
use crate::sys::retry;

/// The kernel's limit for one message.
pub(crate) const MAX_FDS: usize = 253;

const CONTROL_WORDS: usize = (MAX_FDS * size_of::<RawFd>() + size_of::<libc::cmsghdr>()).div_ceil(8);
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

/// A connection's socket. Closing it never waits, whatever descriptors the peer has left in it.
#[derive(Debug)]
pub(crate) struct PeerSocket(Option<PrivateFd>);

impl AsFd for PeerSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_ref().expect("it is taken only by the drop").as_fd()
    }
}

impl Drop for PeerSocket {
    fn drop(&mut self) {
        let Some(socket) = self.0.take().filter(|socket| socket.get().is_ok()) else { return };
        // Nothing more arrives after this, so the loop ends.
        shutdown(socket.as_fd());
        let mut bytes = [0; 1024];
        while let Ok(unread @ Peeked { len: 1.., .. }) = peek_with_fds(socket.as_fd(), &mut bytes) {
            if unread.lacks_fds {
                return untrusted::close_all([socket.into_owned()]);
            }
            discard(socket.as_fd(), &mut bytes[..unread.len]);
        }
    }
}

fn unconnected() -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Unix, SockType::Stream, FLAGS, None)
}

pub(crate) fn open() -> Result<PeerSocket> {
    let socket = PrivateFd::open(|| unconnected().inspect(read_urgent_inline));
    Ok(PeerSocket(Some(socket.during("open a socket")?)))
}

/// A socket to listen on, which forked children inherit.
pub(crate) fn open_listener() -> Result<CheckedFd> {
    unconnected().map(CheckedFd::new).during("open a socket")
}

/// Otherwise one `MSG_OOB` byte makes a socket poll as readable for ever, with nothing to read.
pub(crate) fn read_urgent_inline(socket: &impl AsFd) {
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
    // Each client that waits has two descriptors in flight, which count against its user's limit. So a listener
    // that stops accepting leaves that user a quarter of it, and further clients wait in `connect`.
    let most = if own_uid() == 0 { usize::MAX } else { descriptor_limit() / 8 * 3 };
    let backlog = i32::try_from(most).ok().and_then(|most| socket::Backlog::new(most).ok());
    socket::listen(&socket, backlog.unwrap_or(socket::Backlog::MAXALLOWABLE))
}

/// The most descriptors that this process may have open, and its user in flight.
pub(crate) fn descriptor_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| usize::try_from(soft).unwrap_or(usize::MAX))
}

/// The memory that the peer's unread bytes take, with the kernel's overhead.
pub(crate) fn unread_output(socket: BorrowedFd<'_>) -> usize {
    queued(socket, libc::TIOCOUTQ as _)
}

pub(crate) fn unread_input(socket: BorrowedFd<'_>) -> usize {
    queued(socket, libc::FIONREAD as _)
}

fn queued(socket: BorrowedFd<'_>, request: libc::Ioctl) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: both requests write one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes as usize
}

pub(crate) fn connect(socket: BorrowedFd<'_>, address: &UnixAddr) -> nix::Result<()> {
    retry(|| socket::connect(socket.as_raw_fd(), address))
}

/// The next client in the backlog, if there is one.
pub(crate) fn accept(listener: BorrowedFd<'_>) -> Result<Option<PeerSocket>> {
    match PrivateFd::open(|| retry(|| socket::accept4(listener, FLAGS)).inspect(read_urgent_inline)) {
        Err(Errno::EAGAIN | Errno::ECONNABORTED) => Ok(None),
        result => result.map(|socket| Some(PeerSocket(Some(socket)))).during("accept a client"),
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

/// The next bytes on a socket, which are still there.
pub(crate) struct Peeked {
    /// Zero is the end of file.
    pub(crate) len: usize,
    /// Copies of the descriptors that came with them. While these live, [`discard`] makes no last close.
    pub(crate) fds: Vec<UntrustedFd>,
    /// More descriptors came than were copied.
    pub(crate) lacks_fds: bool,
}

pub(crate) fn peek(socket: BorrowedFd<'_>, into: &mut [u8]) -> Result<Peeked> {
    let (len, _, lacks_fds) = receive_into(socket, into, &mut [], libc::MSG_PEEK)?;
    Ok(Peeked { len, fds: Vec::new(), lacks_fds })
}

/// As [`peek`], with as many of the descriptors as this process has room for.
pub(crate) fn peek_with_fds(socket: BorrowedFd<'_>, into: &mut [u8]) -> Result<Peeked> {
    let (len, fds, lacks_fds) = receive_into(socket, into, &mut [0; CONTROL_WORDS], libc::MSG_PEEK)?;
    Ok(Peeked { len, fds: fds.into_iter().map(UntrustedFd::from).collect(), lacks_fds })
}

pub(crate) fn out_of_descriptors() -> Error {
    Error::os("receive descriptors", Errno::EMFILE)
}

/// Takes the next bytes. The kernel closes any descriptors that came with them.
pub(crate) fn discard(socket: BorrowedFd<'_>, into: &mut [u8]) {
    let _ = retry(|| socket::recv(socket.as_raw_fd(), into, MsgFlags::MSG_DONTWAIT));
}

/// The next bytes, with the descriptors that came with them, by `recvmsg` with `flags`.
pub(crate) fn receive_with_flags(
    socket: BorrowedFd<'_>,
    into: &mut [u8],
    flags: libc::c_int,
) -> Result<(usize, Vec<OwnedFd>)> {
    match receive_into(socket, into, &mut [0; CONTROL_WORDS], flags)? {
        (_, _, true) => Err(out_of_descriptors()),
        (len, fds, false) => Ok((len, fds)),
    }
}

/// The length, the descriptors, and whether there were more.
// Written on libc because nix hides the descriptors of a truncated message, which would leak them.
fn receive_into(
    socket: BorrowedFd<'_>,
    into: &mut [u8],
    control: &mut [u64],
    flags: libc::c_int,
) -> Result<(usize, Vec<OwnedFd>, bool)> {
    let mut buffer = libc::iovec { iov_base: into.as_mut_ptr().cast(), iov_len: into.len() };
    // SAFETY: all zeros is a valid msghdr.
    let mut message: libc::msghdr = unsafe { mem::zeroed() };
    message.msg_iov = &raw mut buffer;
    message.msg_iovlen = 1;
    message.msg_control = control.as_mut_ptr().cast();
    message.msg_controllen = size_of_val(control) as _;
    let flags = flags | libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: `message` points at buffers of the stated sizes, which outlive the call.
    let received =
        retry(|| Errno::result(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) }));
    let len = read_result(received.map(|len| len as usize))?;
    // SAFETY: after a successful call the control buffer is the kernel's; after a reset it is all zeros.
    let fds = unsafe { take_descriptors(&message) };
    Ok((len, fds, message.msg_flags & libc::MSG_CTRUNC != 0))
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

/// Sleeps until one of `fds` can be read, a signal arrives, or the time is up. [`Duration::MAX`] sets no timer.
pub(crate) fn wait_readable<const N: usize>(fds: [BorrowedFd<'_>; N], timeout: Duration) {
    let timeout = (timeout != Duration::MAX).then(|| timeout.min(Duration::from_secs(1 << 30)).into());
    let fds = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    let _ = interrupt::with_descriptor(|interrupt| match interrupt {
        None => ppoll(&mut { fds }, timeout, None),
        Some(fd) => ppoll(
            &mut Vec::from_iter(fds.into_iter().chain([PollFd::new(fd, PollFlags::POLLIN)])),
            timeout,
            None,
        ),
    });
}

/// Whether the peer hangs up within `timeout`.
pub(crate) fn wait_for_hang_up(socket: BorrowedFd<'_>, timeout: Duration) -> bool {
    ppoll(&mut [PollFd::new(socket, PollFlags::empty())], Some(timeout.into()), None) == Ok(1)
}
