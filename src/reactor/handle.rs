//! The part of a reactor that other threads of its process use.

use std::mem;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use mio::Interest;
use mio::unix::SourceFd;

use super::Token;
use super::handler_table::HandlerTable;
use super::trigger::ExportableSender;
use crate::error::{During, Result};
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::lock;
use crate::sys::memory::segment::Backing;
use crate::sys::process::fork::{LeakedInChild, Process};

/// Why a handler is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Its token or its eventfd fired, or a thread of this process scheduled it.
    Trigger,
    /// Its socket has a record or has hung up.
    Socket,
    /// Nothing is known to have happened, but a token may have been lost.
    Sweep,
}

/// What a token stands for. The reactor calls it with no lock of its own held.
pub(crate) trait Handler: Send + Sync {
    /// True makes the handler active: the reactor then calls `advance` until `park` succeeds.
    fn notify(&self, cause: Cause) -> bool;

    /// Asked after each `notify`: whether it now relies on tokens, which peers can lose.
    fn needs_sweeps(&self) -> bool {
        false
    }

    /// Does a bounded amount of work. True if there was any.
    fn advance(&self) -> bool {
        false
    }

    /// Arranges for a token when there is more to do. False if there is more already.
    fn park(&self) -> bool {
        true
    }
}

/// Marks, in an epoll event, a socket as opposed to an eventfd. Tokens lie in the 32 bits below.
pub(super) const SOCKET_EVENT: usize = 1 << 32;

#[derive(Default)]
struct Scheduled {
    tokens: Vec<Token>,
    asleep: bool,
}

pub(crate) struct Handle {
    pub(super) exportable: Arc<ExportableSender>,
    pub(super) handlers: Mutex<HandlerTable<Arc<dyn Handler>>>,
    pub(super) process: Process,
    epoll: LeakedInChild<mio::Registry>,
    /// Local wake-ups bypass the token ring and its doorbell, which peers can damage.
    scheduled: Mutex<Scheduled>,
    /// Relaxed: only a hint to take the lock.
    has_scheduled: AtomicBool,
    local_doorbell: Doorbell,
}

impl Handle {
    pub(super) fn new(poll: &mio::Poll, backing: Backing) -> Result<Self> {
        let handle = Self {
            exportable: Arc::new(ExportableSender::create(backing)?),
            handlers: Mutex::new(HandlerTable::new()),
            process: Process::current(),
            epoll: LeakedInChild::new(poll.registry().try_clone().during("copy an epoll descriptor")?),
            scheduled: Mutex::default(),
            has_scheduled: AtomicBool::new(false),
            local_doorbell: Doorbell::new()?,
        };
        // No handler has token 0, so these only end the sleep.
        handle.watch_doorbell(&handle.exportable.sender.doorbell, Token::from(0))?;
        handle.watch_doorbell(&handle.local_doorbell, Token::from(0))?;
        Ok(handle)
    }

    /// The token ring and the doorbell, for a peer.
    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        self.exportable.fds()
    }

    pub(crate) fn register(&self, handler: Arc<dyn Handler>) -> Result<Token> {
        self.process.check()?;
        lock(&self.handlers).insert(handler)
    }

    pub(crate) fn unregister(&self, token: Token) -> bool {
        if !self.process.is_current() {
            return false;
        }
        // Dropped after the lock, since a handler may own other registrations.
        let handler = lock(&self.handlers).remove(token);
        handler.is_some()
    }

    /// Reports each new edge of `fd` as [`Cause::Socket`].
    pub(crate) fn watch_socket(&self, fd: BorrowedFd<'_>, token: Token) -> Result<()> {
        self.watch(fd, u32::from(token) as usize | SOCKET_EVENT, Interest::READABLE)
    }

    /// Reports each ring of `doorbell` as [`Cause::Trigger`].
    pub(crate) fn watch_doorbell(&self, doorbell: &Doorbell, token: Token) -> Result<()> {
        // An eventfd is always one or the other, so a peer that empties its counter cannot mute it.
        self.watch(doorbell.as_fd(), u32::from(token) as usize, Interest::READABLE | Interest::WRITABLE)
    }

    fn watch(&self, fd: BorrowedFd<'_>, event: usize, interest: Interest) -> Result<()> {
        self.epoll
            .register(&mut SourceFd(&fd.as_raw_fd()), mio::Token(event), interest)
            .during("add a descriptor to epoll")
    }

    /// Closing `fd` is not enough: epoll keeps watching while any process holds a copy.
    pub(crate) fn unwatch(&self, fd: BorrowedFd<'_>) {
        if self.process.is_current() {
            let _ = self.epoll.deregister(&mut SourceFd(&fd.as_raw_fd()));
        }
    }

    /// Has the reactor notify `token` soon, with [`Cause::Trigger`].
    pub(crate) fn schedule(&self, token: Token) {
        if !self.process.is_current() {
            return;
        }
        let mut scheduled = lock(&self.scheduled);
        scheduled.tokens.push(token);
        self.has_scheduled.store(true, Relaxed);
        let asleep = mem::take(&mut scheduled.asleep);
        drop(scheduled);
        if asleep {
            self.local_doorbell.ring();
        }
    }

    /// As `schedule`, for every handler.
    pub(crate) fn schedule_all(&self) {
        if self.process.is_current() {
            let tokens: Vec<Token> = lock(&self.handlers).tokens().collect();
            tokens.into_iter().for_each(|token| self.schedule(token));
        }
    }

    /// Makes the current or the next `poll` return.
    pub(crate) fn interrupt(&self) {
        self.schedule(Token::from(0));
    }

    /// Swaps the scheduled tokens into the empty `into`.
    #[inline]
    pub(super) fn take_scheduled(&self, into: &mut Vec<Token>) {
        if self.has_scheduled.load(Relaxed) {
            let mut scheduled = lock(&self.scheduled);
            self.has_scheduled.store(false, Relaxed);
            mem::swap(&mut scheduled.tokens, into);
        }
    }

    /// Says whether `schedule` must ring. False if tokens are scheduled already.
    pub(super) fn set_asleep(&self, asleep: bool) -> bool {
        let mut scheduled = lock(&self.scheduled);
        scheduled.asleep = asleep;
        scheduled.tokens.is_empty()
    }
}
