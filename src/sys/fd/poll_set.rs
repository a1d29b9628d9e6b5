//! Many descriptors and one alarm, as a single descriptor that is readable when any of them is.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::error::{During, Result};
use crate::sys::process::fork::LeakedInChild;

pub(crate) struct PollSet {
    epoll: LeakedInChild<Epoll>,
    alarm: LeakedInChild<TimerFd>,
}

impl PollSet {
    /// The key of entries that the caller does not need to tell apart.
    pub(crate) const ANONYMOUS: u64 = u64::MAX;

    pub(crate) fn new() -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).during("create an epoll descriptor")?;
        let alarm =
            TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC).during("create a timerfd")?;
        let set = Self { epoll: LeakedInChild::new(epoll), alarm: LeakedInChild::new(alarm) };
        set.add(set.alarm.as_fd(), Self::ANONYMOUS)?;
        Ok(set)
    }

    pub(crate) fn add(&self, fd: BorrowedFd<'_>, key: u64) -> Result<()> {
        self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, key)).during("add a descriptor to epoll")
    }

    pub(crate) fn remove(&self, fd: BorrowedFd<'_>) {
        let _ = self.epoll.delete(fd);
    }

    /// The keys of some of the entries that can be read now.
    pub(crate) fn ready(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [EpollEvent::empty(); 16];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        events.into_iter().take(count).map(|event| event.data())
    }

    /// Silences the alarm, and has it go off again after `delay`.
    pub(crate) fn set_alarm(&self, delay: Option<Duration>) {
        // A delay of zero would switch the timer off.
        let delay = delay.map(|delay| delay.clamp(Duration::from_nanos(1), Duration::from_secs(3600)));
        let _ = match delay {
            Some(delay) => self.alarm.set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty()),
            None => self.alarm.unset(),
        };
    }
}

impl AsFd for PollSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
