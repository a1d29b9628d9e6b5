//! How a task waits for one half: a brief spin in place, and then asleep until the reactor task wakes it.
//!
//! The spin is brief because frameworks have writes and handlers to run after a read returns `Pending`.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::{coop, yield_now};

use super::registration::Registration;
use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::sys::process::fork::Process;
use crate::waiting::{Limit, Peer, Spinner};

/// What waiting needs of a blocking half.
pub(super) trait Half {
    const ROLE: Role;
    fn position(&self) -> u64;
    fn arm(&self) -> bool;
}

macro_rules! half {
    ($half:ty, $role:expr) => {
        impl Half for $half {
            const ROLE: Role = $role;

            #[inline]
            fn position(&self) -> u64 {
                <$half>::position(self)
            }

            fn arm(&self) -> bool {
                <$half>::arm(self)
            }
        }
    };
}

half!(crate::Sender, Role::Producer);
half!(crate::Receiver, Role::Consumer);

/// A blocking half, with the means to wait for it in a task.
pub(super) struct Waiting<H> {
    pub(super) half: H,
    pub(super) registration: Arc<Registration>,
    process: Process,
    spinner: Spinner,
    longest_spin: Duration,
    /// The last poll was pending, and the half has not moved since.
    is_waiting: bool,
}

impl<H: Half> Waiting<H> {
    pub(super) fn new(half: H, registration: Arc<Registration>) -> Self {
        let longest_spin = match registration.link.settings().reactor_tuning().spin {
            // With a full ring the peer has work for a while, and each look would only slow it.
            _ if H::ROLE == Role::Producer => Duration::ZERO,
            Limit::Set(limit) => limit,
            _ => Duration::MAX,
        };
        let (process, spinner) = (Process::current(), Spinner::new(Limit::Brief));
        Self { half, registration, process, spinner, longest_spin, is_waiting: false }
    }

    /// Runs `step`, and turns its `WouldBlock` into `Pending`.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut step: impl FnMut(&mut H) -> Result<T>,
    ) -> Poll<Result<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        let before = self.half.position();
        let mut result = step(&mut self.half);
        if matches!(result, Err(Error::WouldBlock)) && !self.is_waiting && !self.longest_spin.is_zero() {
            self.spinner.spin(Peer::default(), self.longest_spin, || {
                result = step(&mut self.half);
                !matches!(result, Err(Error::WouldBlock))
            });
        }
        let is_pending = matches!(result, Err(Error::WouldBlock));
        self.is_waiting = is_pending && self.half.position() == before;
        if is_pending {
            self.wait(cx)?;
            return Poll::Pending;
        }
        budget.made_progress();
        Poll::Ready(result)
    }

    /// Sees to it that the task is polled again.
    fn wait(&mut self, cx: &mut Context<'_>) -> Result<()> {
        // A pair's ring works in a forked child, but the driver there is the parent's.
        self.process.check()?;
        if !self.registration.sleep(H::ROLE, cx.waker(), || self.half.arm())? {
            // Unlike `wake_by_ref`, this lets timers and sockets go first.
            let _ = pin!(yield_now()).poll(cx);
        }
        Ok(())
    }
}
