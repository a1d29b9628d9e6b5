//! How a task waits for one half: the ring's wait protocol, with a yield in place of the spin's pause.
//!
//! No poll ever spins: frameworks have writes and handlers to run after a read returns `Pending`.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tokio::task::{coop, yield_now};

use super::registration::Registration;
use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::ring::spin::Spin;
use crate::sys::fork::Process;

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

#[derive(Clone, Copy)]
enum Phase {
    Running,
    Spinning { until: Instant },
    Asleep,
}

/// A blocking half, with the means to wait for it in a task.
pub(super) struct Waiting<H> {
    pub(super) half: H,
    pub(super) registration: Arc<Registration>,
    process: Process,
    spin: Spin,
    phase: Phase,
}

impl<H: Half> Waiting<H> {
    pub(super) fn new(half: H, registration: Arc<Registration>) -> Self {
        let spin = Spin::new(registration.link.settings().reactor_tuning().spin);
        Self { half, registration, process: Process::current(), spin, phase: Phase::Running }
    }

    /// Runs `step`, and turns its `WouldBlock` into `Pending`.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(&mut H) -> Result<T>,
    ) -> Poll<Result<T>> {
        let budget = ready!(coop::poll_proceed(cx));
        let before = self.half.position();
        match step(&mut self.half) {
            Err(Error::WouldBlock) => {
                if self.half.position() != before {
                    self.end_wait();
                }
                self.wait(cx)?;
                Poll::Pending
            }
            result => {
                self.end_wait();
                budget.made_progress();
                Poll::Ready(result)
            }
        }
    }

    #[inline]
    fn end_wait(&mut self) {
        match std::mem::replace(&mut self.phase, Phase::Running) {
            Phase::Running => {}
            Phase::Spinning { .. } => self.spin.hit(),
            Phase::Asleep => self.spin.woke(),
        }
    }

    /// Sees to it that the task is polled again.
    fn wait(&mut self, cx: &mut Context<'_>) -> Result<()> {
        // A pair's ring works in a forked child, but the driver there is the parent's.
        self.process.check()?;
        self.phase = match self.phase {
            Phase::Running if !self.spin.allowance().is_zero() => {
                Phase::Spinning { until: Instant::now() + self.spin.allowance() }
            }
            Phase::Spinning { until } if Instant::now() < until => self.phase,
            Phase::Asleep => Phase::Asleep,
            _ => {
                self.spin.gave_up();
                Phase::Asleep
            }
        };
        let asleep = matches!(self.phase, Phase::Asleep)
            && self.registration.sleep(H::ROLE, cx.waker(), || self.half.arm())?;
        if !asleep {
            // Unlike `wake_by_ref`, this lets timers and sockets go first, and rouses no other worker.
            let _ = pin!(yield_now()).poll(cx);
        }
        Ok(())
    }
}
