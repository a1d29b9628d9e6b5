//! A socket pair used as storage: descriptors stay in flight in it, where every holder can copy them.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

use crate::error::{During, Error, Result};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::socket;
use crate::sys::fd::untrusted::close_all;
use crate::sys::files::{lock_byte, reopen, unlock_byte};

/// What each descriptor is stored under.
pub(crate) type Label = [u8; 25];

const LABEL_LEN: usize = size_of::<Label>();
/// So many descriptors are stored with no regard for the user's other sockets.
const ALWAYS_ADMITTED: usize = 4;
/// The most room for descriptors in flight that stores leave to those.
const KEPT_FOR_OTHERS: usize = 128;
/// The byte of the lock file that is locked.
const LOCK_BYTE: u32 = 0;

#[derive(Debug)]
pub(crate) struct FdStore {
    /// The end to write to, and the end to read from.
    ends: [CheckedFd; 2],
    /// A file that all holders share. A socket cannot be opened anew, and so takes only a process's locks,
    /// which go when any thread closes any copy of it.
    lock_file: Arc<CheckedFd>,
}

impl FdStore {
    pub(crate) fn new(lock_file: Arc<CheckedFd>) -> Result<Self> {
        let (input, output) = socket::pair()?;
        // The kernel grants what net.core.wmem_max allows.
        let _ = setsockopt(&input, sockopt::SndBuf, &(4 << 20));
        Self::adopt([input, output], lock_file)
    }

    pub(crate) fn adopt(ends: [OwnedFd; 2], lock_file: Arc<CheckedFd>) -> Result<Self> {
        if !ends.iter().all(|fd| socket::is_unix_stream(fd.as_fd())) {
            close_all(ends);
            return Err(Error::InvalidInput("a queue's descriptors must include its two sockets".into()));
        }
        Ok(Self { ends: ends.map(CheckedFd::new), lock_file })
    }

    pub(crate) fn ends(&self) -> &[CheckedFd; 2] {
        &self.ends
    }

    /// The same in every process, and different for every other store that is alive.
    pub(crate) fn identity(&self) -> u64 {
        self.ends[1].file().map_or(0, |(_, inode)| inode)
    }

    pub(crate) fn len(&self) -> usize {
        self.ends[1].get().map_or(0, |output| socket::unread_input(output) / LABEL_LEN)
    }

    /// Shuts out all others, or fails with `WouldBlock`.
    pub(crate) fn lock(&self) -> Result<LockedFdStore<'_>> {
        let ends = [self.ends[0].get()?, self.ends[1].get()?];
        let description = reopen(self.lock_file.get()?)?;
        if lock_byte(&description, LOCK_BYTE)? {
            Ok(LockedFdStore { ends, description })
        } else {
            Err(Error::WouldBlock)
        }
    }
}

/// A store that nobody else is using, and the description that has its lock.
pub(crate) struct LockedFdStore<'a> {
    ends: [BorrowedFd<'a>; 2],
    description: OwnedFd,
}

impl LockedFdStore<'_> {
    pub(crate) fn len(&self) -> usize {
        socket::unread_input(self.ends[1]) / LABEL_LEN
    }

    pub(crate) fn put(&self, label: &Label, fd: BorrowedFd<'_>) -> Result<()> {
        // `retain` needs room to move a record from the front to the back.
        const HEADROOM: usize = 8192;
        let [input, _] = self.ends;
        let capacity = getsockopt(&input, sockopt::SndBuf).during("inspect a socket")?;
        if socket::unread_output(input) + HEADROOM > capacity {
            return Err(Error::exhausted(format!(
                "the queue holds {} arenas and descriptors, all that net.core.wmem_max allows; take items out first",
                self.len()
            )));
        }
        let (len, limit) = (self.len(), socket::descriptor_limit());
        if len >= limit / 4 * 3 || len >= ALWAYS_ADMITTED && !self.user_has_room(limit) {
            return Err(Error::os("put a descriptor in a queue", Errno::ETOOMANYREFS));
        }
        socket::send(input, label, &[fd])
    }

    /// Whether this user's other sockets would keep some room for descriptors in flight, which the kernel counts
    /// over all the user's processes. It tells the count only by refusing, so this sends that many to itself.
    fn user_has_room(&self, limit: usize) -> bool {
        let Ok((input, _output)) = socket::pair() else { return true };
        let copies = vec![self.description.as_fd(); (limit / 8).clamp(1, KEPT_FOR_OTHERS)];
        [&copies[..], &copies[..1]].iter().all(|fds| socket::send(input.as_fd(), &[0], fds).is_ok())
    }

    /// A copy of the descriptor under `label`.
    pub(crate) fn get(&self, label: &Label) -> Result<Option<OwnedFd>> {
        for index in 0..self.len() {
            let mut found = [0; LABEL_LEN];
            socket::peek(self.seek(index)?, &mut found)?;
            if found == *label {
                return Ok(self.copy(index)?.1);
            }
        }
        Ok(None)
    }

    /// Drops the records that `keep` refuses, and stops after `most` of them. Being killed in here can
    /// double a record, but never lose one. `close` gets what may be a dropped file's last descriptor.
    pub(crate) fn retain(
        &self,
        most: usize,
        mut keep: impl FnMut(&Label, BorrowedFd<'_>) -> bool,
        close: impl Fn(&Label, OwnedFd),
    ) -> Result<()> {
        let [input, output] = self.ends;
        let mut dropped = 0;
        for _ in 0..self.len() {
            if dropped == most {
                break;
            }
            let (label, mut fd) = self.copy(0)?;
            match fd.take_if(|fd| keep(&label, (*fd).as_fd())) {
                Some(kept) => socket::send(input, &label, &[kept.as_fd()])?,
                None => dropped += 1,
            }
            socket::discard(output, &mut [0; LABEL_LEN]);
            fd.into_iter().for_each(|fd| close(&label, fd));
        }
        Ok(())
    }

    fn copy(&self, index: usize) -> Result<(Label, Option<OwnedFd>)> {
        let mut label = [0; LABEL_LEN];
        let (_, mut fds) = socket::receive_with_flags(self.seek(index)?, &mut label, libc::MSG_PEEK)?;
        Ok((label, fds.pop()))
    }

    /// Aims the next peek at a record.
    fn seek(&self, index: usize) -> Result<BorrowedFd<'_>> {
        let ([_, output], offset) = (self.ends, (index * LABEL_LEN) as libc::c_int);
        let (value, len) = ((&raw const offset).cast(), size_of_val(&offset) as libc::socklen_t);
        // nix has no SO_PEEK_OFF.
        // SAFETY: the option is an int, which outlives the call.
        Errno::result(unsafe {
            libc::setsockopt(output.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEEK_OFF, value, len)
        })
        .during("look through a queue's descriptors")?;
        Ok(output)
    }
}

impl Drop for LockedFdStore<'_> {
    fn drop(&mut self) {
        // Closing is not enough: a child that is being spawned has a copy of the descriptor.
        unlock_byte(&self.description, LOCK_BYTE);
    }
}
