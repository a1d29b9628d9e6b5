//! A peer written from `docs/wire-format.md` alone, which can also break it.

use std::io::{IoSlice, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use shmpipe::Address;

pub const HELLO: u32 = 1;
pub const REFUSAL: u32 = 2;
pub const EVENTFD_ROUTE: u32 = 4;
pub const NUDGE: u32 = 5;
pub const DESCRIPTORS: u32 = 6;

pub fn record(version: u32, kind: u32, first: u64, second: u64) -> Vec<u8> {
    let fields = [
        &b"shmpipe\0"[..],
        &version.to_le_bytes(),
        &kind.to_le_bytes(),
        &first.to_le_bytes(),
        &second.to_le_bytes(),
    ];
    let mut record = fields.concat();
    record.resize(256, 0);
    record
}

pub fn hello() -> Vec<u8> {
    record(1, HELLO, 16 << 30, 0)
}

fn socket_address(address: &Address) -> SocketAddr {
    SocketAddr::from_abstract_name(address.as_name().unwrap()).unwrap()
}

pub fn listen(address: &Address) -> UnixListener {
    UnixListener::bind_addr(&socket_address(address)).unwrap()
}

pub struct Raw(pub UnixStream);

impl Raw {
    pub fn connect(address: &Address) -> Self {
        Self(UnixStream::connect_addr(&socket_address(address)).unwrap())
    }

    pub fn send(&self, bytes: &[u8], fds: &[impl AsFd]) {
        let fds: Vec<RawFd> = fds.iter().map(|fd| fd.as_fd().as_raw_fd()).collect();
        let control = [ControlMessage::ScmRights(&fds)];
        sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(bytes)], &control, MsgFlags::empty(), None).unwrap();
    }

    /// The next record and its descriptors.
    pub fn receive(&self) -> (Vec<u8>, Vec<OwnedFd>) {
        let (mut bytes, mut control) = (vec![0; 256], nix::cmsg_space!([RawFd; 16]));
        let mut parts = [IoSliceMut::new(&mut bytes)];
        let message =
            recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)
                .unwrap();
        assert_eq!(message.bytes, 256);
        let fds = message.cmsgs().unwrap().flat_map(|control| match control {
            ControlMessageOwned::ScmRights(fds) => fds,
            _ => Vec::new(),
        });
        // SAFETY: the kernel has just made these descriptors.
        let fds = fds.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect();
        (bytes, fds)
    }

    /// The reason that the peer gives, having checked that it passes no descriptor and hangs up.
    pub fn refusal(&self) -> String {
        let (bytes, fds) = self.receive();
        assert_eq!((&bytes[12..16], fds.len()), (&REFUSAL.to_le_bytes()[..], 0));
        assert_eq!((&self.0).read(&mut [0]).unwrap_or(0), 0);
        String::from_utf8_lossy(&bytes[32..]).trim_end_matches('\0').to_owned()
    }
}

/// Sends descriptors to a child over a socket that the test makes for it.
pub fn hand_over(listener: &UnixListener, fds: &[impl AsFd]) {
    Raw(listener.accept().unwrap().0).send(&[0; 256], fds);
}

pub fn take_over(address: &str) -> Vec<OwnedFd> {
    Raw::connect(&address.parse().unwrap()).receive().1
}
