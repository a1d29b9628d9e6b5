//! How a thread waits for a connection: the ring's wait protocol, with an eye on the socket.

use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::spin::Spin;
use crate::sys::fd::socket;
use crate::transport::link::Link;

/// How long one call may wait in all. It reads no clock until the call first has to wait.
pub(crate) struct Deadline {
    timeout: Option<Duration>,
    start: Option<Instant>,
    expired: bool,
}

impl Deadline {
    #[inline]
    pub(crate) fn never() -> Self {
        Self { timeout: None, start: None, expired: false }
    }

    #[inline]
    pub(crate) fn after(timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..Self::never() }
    }

    /// `wanted`, cut to the time that is left. When that is none it gives zero once, for a last look,
    /// and then fails with `TimedOut`.
    #[inline]
    pub(crate) fn limit(&mut self, wanted: Duration) -> Result<Duration> {
        let Some(timeout) = self.timeout else { return Ok(wanted) };
        if self.expired {
            return Err(Error::TimedOut);
        }
        let left = timeout.saturating_sub(self.start.get_or_insert_with(Instant::now).elapsed());
        self.expired = left.is_zero();
        Ok(left.min(wanted))
    }
}

/// Returns when it is worth trying `end` again.
#[inline]
pub(crate) fn wait_for_news(link: &Link, end: &End, spin: &mut Spin, deadline: &mut Deadline) -> Result<()> {
    let nap = deadline.limit(link.settings().check_interval)?;
    if !nap.is_zero() && end.spin(spin, nap) {
        Ok(())
    } else {
        sleep_for_news(link, end, spin, deadline, nap)
    }
}

#[cold]
fn sleep_for_news(
    link: &Link,
    end: &End,
    spin: &mut Spin,
    deadline: &mut Deadline,
    mut nap: Duration,
) -> Result<()> {
    if !nap.is_zero() {
        // The spin has used up some of the time.
        nap = deadline.limit(nap)?;
    }
    while !nap.is_zero() {
        end.sleep(Some(nap).filter(|&nap| nap != Duration::MAX));
        if end.has_news() {
            spin.woke();
            // Taking the role back would start a tug of war with the other process.
            if link.has_lost(end) {
                return Err(Error::InUse("another process took this end of the pair during the call".into()));
            }
            return Ok(());
        }
        link.settings().check_interrupt()?;
        link.check_if_due();
        crate::buffer::tidy();
        nap = deadline.limit(link.settings().check_interval)?;
    }
    link.check_if_due();
    Ok(())
}

/// Returns when it is worth looking for the listener's hello again.
#[cold]
pub(crate) fn wait_for_hello(link: &Link, deadline: &mut Deadline) -> Result<()> {
    // Bounded, because the receiving half may take the hello off the socket before this poll sees it.
    socket::wait_readable(link, deadline.limit(Duration::from_millis(50))?);
    link.settings().check_interrupt()
}
