//! How a task waits for one half: the ring's wait protocol, with a yield in place of the spin's pause.
//!
//! A poll keeps its thread only for a [`Linger`]: frameworks have writes and handlers to run after a read
//! returns `Pending`.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::task::{coop, yield_now};

use super::linger::Linger;
use super::registration::Registration;
use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::ring::spin::Spin;
use crate::sys::process::fork::Process;

/// After a longer gap between two looks, the thread had other work or the peer had the core. A sleep would
/// then have done as well, so what the look finds is no credit to the spin.
const IDLE_GAP: Duration = Duration::from_micros(5);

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
    Spinning { until: Instant, looked: Instant },
    Asleep,
}

/// A blocking half, with the means to wait for it in a task.
pub(super) struct Waiting<H> {
    pub(super) half: H,
    pub(super) registration: Arc<Registration>,
    process: Process,
    linger: Linger,
    spin: Spin,
    phase: Phase,
}

impl<H: Half> Waiting<H> {
    pub(super) fn new(half: H, registration: Arc<Registration>) -> Self {
        let limit = registration.link.settings().reactor_tuning().spin;
        // With a full ring the peer has work for a while, and each look would only slow it.
        let linger = Linger::new(if H::ROLE == Role::Consumer { limit } else { Duration::ZERO });
        let (process, spin) = (Process::current(), Spin::new(limit));
        Self { half, registration, process, linger, spin, phase: Phase::Running }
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
        if matches!((&result, self.phase), (Err(Error::WouldBlock), Phase::Running)) {
            let answered = || {
                result = step(&mut self.half);
                !matches!(result, Err(Error::WouldBlock))
            };
            if self.linger.until(answered) {
                self.spin.hit();
            }
        }
        match result {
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
            Phase::Spinning { looked, .. } if looked.elapsed() < IDLE_GAP => self.spin.hit(),
            Phase::Running | Phase::Spinning { .. } => {}
            Phase::Asleep => self.spin.woke(),
        }
    }

    /// Sees to it that the task is polled again.
    fn wait(&mut self, cx: &mut Context<'_>) -> Result<()> {
        // A pair's ring works in a forked child, but the driver there is the parent's.
        self.process.check()?;
        let (looked, allowance) = (Instant::now(), self.spin.allowance());
        self.phase = match self.phase {
            Phase::Running if !allowance.is_zero() => Phase::Spinning { until: looked + allowance, looked },
            Phase::Spinning { until, .. } if looked < until => Phase::Spinning { until, looked },
            Phase::Asleep => Phase::Asleep,
            _ => {
                self.spin.gave_up();
                Phase::Asleep
            }
        };
        let asleep = matches!(self.phase, Phase::Asleep)
            && self.registration.sleep(H::ROLE, cx.waker(), || self.half.arm())?;
        if !asleep {
            // Unlike `wake_by_ref`, this lets timers and sockets go first.
            let _ = pin!(yield_now()).poll(cx);
        }
        Ok(())
    }
}
