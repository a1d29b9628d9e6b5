//! How either side of a broadcast waits: it spins as the waiting policy allows, asks its peer for a nudge,
//! and sleeps on the socket, which also tells of a death.

use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::sys::fd::edges::Edges;
use crate::sys::fd::socket::wait_readable;
use crate::transport::Context;
use crate::waiting::{Deadline, Peer, Spinner};

/// Tries in one call that must not wait, after which a peer that keeps making news waits for the next call.
const TURN: usize = 64;

/// A publisher or a subscriber, after a step has failed with `WouldBlock`.
pub(crate) trait Side {
    /// Pauses between two looks of a spin.
    const PAUSES: usize;

    /// True if it is worth trying the step again. It makes no system call.
    fn has_news(&self) -> bool;
    /// Takes the events, and the news that the sockets have.
    fn read_sockets(&mut self) -> Result<()>;
    /// Asks for an event when there is news. False if there is news already.
    fn arm(&self) -> bool;
    fn events(&self) -> &Edges;
    fn context(&self) -> &Context;

    /// One look of a spin.
    #[inline]
    fn has_news_after_pause(&self) -> bool {
        (0..Self::PAUSES).for_each(|_| std::hint::spin_loop());
        self.has_news()
    }
}

/// A side, and what it has learned about waiting.
pub(crate) struct Waiting<S> {
    pub(crate) side: S,
    spinner: Spinner,
    /// The user watches the descriptor, so it must be readable unless the last call left it armed.
    is_watched: bool,
    /// The events were taken, and none has been raised from here since.
    is_drained: bool,
}

impl<S: Side> Waiting<S> {
    pub(super) fn new(side: S) -> Self {
        Self {
            spinner: Spinner::new(side.context().settings().spin),
            side,
            is_watched: false,
            is_drained: false,
        }
    }

    pub(super) fn watch(&mut self) -> Result<BorrowedFd<'_>> {
        if !self.is_watched {
            self.side.events().allow_raising()?;
            self.side.events().raise();
            (self.is_watched, self.is_drained) = (true, false);
        }
        Ok(self.side.events().as_fd())
    }

    /// Repeats `step` until it does not fail with `WouldBlock`.
    #[inline]
    pub(super) fn block<T>(
        &mut self,
        mut deadline: Deadline,
        mut step: impl FnMut(&mut S) -> Result<T>,
    ) -> Result<T> {
        let result = loop {
            match step(&mut self.side) {
                Err(Error::WouldBlock) => {}
                result => break result,
            }
            let Ok(left) = deadline.limit(Duration::MAX) else { break Err(Error::TimedOut) };
            if left.is_zero()
                || !self.spinner.spin(Peer::default(), left, || self.side.has_news_after_pause())
            {
                match self.sleep(&mut deadline, &mut step) {
                    Err(Error::WouldBlock) => {}
                    result => break result,
                }
            }
        };
        self.make_readable();
        result
    }

    /// Sleeps until the step has something to do. `WouldBlock` means that it is worth trying again.
    #[cold]
    fn sleep<T>(&mut self, deadline: &mut Deadline, step: &mut impl FnMut(&mut S) -> Result<T>) -> Result<T> {
        loop {
            self.side.read_sockets()?;
            self.is_drained = true;
            // A step that comes to nothing leaves the news as it was.
            let had_news = self.side.has_news();
            match step(&mut self.side) {
                Err(Error::WouldBlock) => {}
                result => return result,
            }
            let settings = self.side.context().settings();
            let nap = deadline.limit(settings.idle_sleep())?;
            if had_news || nap.is_zero() || !self.side.arm() {
                return Err(Error::WouldBlock);
            }
            wait_readable(
                [self.side.events().as_fd()],
                crate::buffer::tidy().map_or(nap, |due| due.min(nap)),
            );
            if self.side.has_news() {
                self.spinner.woke(None);
                return Err(Error::WouldBlock);
            }
            settings.check_interrupt()?;
        }
    }

    /// Runs `step` without waiting. If the descriptor is watched, `WouldBlock` leaves it unreadable until it is
    /// worth trying again.
    #[inline]
    pub(super) fn attempt<T>(&mut self, mut step: impl FnMut(&mut S) -> Result<T>) -> Result<T> {
        let result = match step(&mut self.side) {
            Err(Error::WouldBlock) if self.is_watched => match self.attempt_and_arm(step) {
                Ok(None) => return Err(Error::WouldBlock),
                Ok(Some(value)) => Ok(value),
                Err(error) => Err(error),
            },
            result => result,
        };
        self.make_readable();
        result
    }

    /// `None` if an event will come when it is worth trying again, and `WouldBlock` if it is worth it now.
    pub(crate) fn attempt_and_arm<T>(
        &mut self,
        mut step: impl FnMut(&mut S) -> Result<T>,
    ) -> Result<Option<T>> {
        for _ in 0..TURN {
            self.side.read_sockets()?;
            self.is_drained = true;
            match step(&mut self.side) {
                Err(Error::WouldBlock) if self.side.arm() => return Ok(None),
                Err(Error::WouldBlock) => {}
                result => return result.map(Some),
            }
        }
        Err(Error::WouldBlock)
    }

    #[inline]
    pub(super) fn make_readable(&mut self) {
        if self.is_watched && mem::take(&mut self.is_drained) {
            self.side.events().raise();
        }
    }
}
