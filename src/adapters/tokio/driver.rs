//! The reactor as a task: one for each runtime and context.
//!
//! It does the spinning for all the runtime's connections, and yields to the runtime between looks. As the only
//! task that yields it rouses no other worker, and a task that it wakes runs next on the same thread.
//!
//! A task that goes to sleep on another worker offers it that worker too, so it runs on whichever is free first.

use std::collections::HashMap;
use std::future::poll_fn;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{self, Poll, Waker};
use std::time::{Duration, Instant};

use tokio::runtime;
use tokio::task::yield_now;

use super::watched::{WAIT_IN_RUNTIME, Watched, current_runtime};
use crate::Context;
use crate::error::{During, Result};
use crate::reactor::handle::Handle;
use crate::reactor::{IDLE_SLEEP, Reactor, Token, Tuning};
use crate::sys::fd::poll_set::PollSet;
use crate::sys::process::per_process::PerProcess;
use crate::waiting::{Limit, Peer, Spinner, Step};

/// A framework's task goes to sleep a few times before its next call is written, and the wait for the answer begins.
const FRESH_STARTS: u8 = 4;

/// By runtime, and by the address of the context's settings, which a live driver keeps in place.
static DRIVERS: PerProcess<HashMap<(runtime::Id, usize), Weak<Driver>>> = PerProcess::new();

/// Held by each connection in the reactor. The task ends when the last one lets go.
pub(super) struct Driver {
    pub(super) runtime: runtime::Id,
    pub(super) handle: Arc<Handle>,
    /// Relaxed: set before the task's last wake-ups, each of which takes the lock that readers hold.
    stopped: AtomicBool,
    spin: Arc<SpinHints>,
    _context: Context,
}

/// What connections tell the task about its next wait. Relaxed throughout: a stale one costs only time.
#[derive(Default)]
struct SpinHints {
    waker: OnceLock<Waker>,
    /// The task would spin, and wants to hear when others go to sleep.
    is_wanted: AtomicBool,
    has_sleeper: AtomicBool,
    woke_peer: AtomicBool,
    woken_at: AtomicU32,
}

impl Driver {
    /// The driver for `context` in the current runtime.
    pub(super) fn current(context: &Context) -> Result<Arc<Self>> {
        let runtime = current_runtime()?;
        let key = (runtime.id(), std::ptr::from_ref(context.settings()).addr());
        let mut drivers = DRIVERS.lock();
        if let Some(driver) = drivers.get(&key).and_then(Weak::upgrade).filter(|driver| driver.is_running()) {
            return Ok(driver);
        }
        let reactor =
            Reactor::with_tuning(Tuning { spin: Limit::NEVER, ..context.settings().reactor_tuning() })?;
        let (handle, tick) = (reactor.handle().clone(), PollSet::new()?);
        handle.watch_socket(tick.as_fd(), Token::from(0))?;
        let reactor = Watched::new(reactor)?;
        let driver = Arc::new(Self {
            runtime: key.0,
            handle,
            stopped: AtomicBool::new(false),
            spin: Arc::default(),
            _context: context.clone(),
        });
        drivers.retain(|_, driver| driver.strong_count() > 0);
        drivers.insert(key, Arc::downgrade(&driver));
        drop(drivers);
        let spinner = Spinner::new(context.settings().reactor_tuning().spin);
        let mut task = Task {
            reactor,
            tick,
            spinner,
            hints: driver.spin.clone(),
            fresh_starts: 0,
            driver: Arc::downgrade(&driver),
        };
        runtime.spawn(async move {
            if let Err(error) = task.run().await {
                tracing::debug!(%error, "the reactor task ended");
            }
        });
        Ok(driver)
    }

    /// Has the reactor task spin for the sleeper's news, once this worker has nothing else to do.
    pub(super) fn task_went_to_sleep(&self, peer: Peer) {
        let hints = &self.spin;
        if peer.was_woken {
            hints.woke_peer.store(true, Relaxed);
        }
        if let (true, Some(waker)) = (hints.is_wanted.load(Relaxed), hints.waker.get()) {
            hints.has_sleeper.store(true, Relaxed);
            let _ = pin!(yield_now()).poll(&mut task::Context::from_waker(waker));
        }
    }

    pub(super) fn note_wake_up(&self, stamp: u32) {
        self.spin.woken_at.store(stamp, Relaxed);
    }

    pub(super) fn is_running(&self) -> bool {
        !self.stopped.load(Relaxed)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.handle.interrupt();
    }
}

struct Task {
    reactor: Watched<Reactor>,
    /// Times the sweep. The runtime may have no timer, or one that a test has paused.
    tick: PollSet,
    spinner: Spinner,
    hints: Arc<SpinHints>,
    /// How often the current wait may still start again.
    fresh_starts: u8,
    driver: Weak<Driver>,
}

impl Task {
    async fn run(&mut self) -> Result<()> {
        let mut next_tick = Instant::now();
        // Kept until the reactor is idle, so that connections which come and go do not each make a new one.
        let mut kept = None;
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        self.hints.waker.get_or_init(|| waker);
        loop {
            let woken = self.reactor.get_mut().poll_all()?;
            if self.driver.strong_count() == 0 {
                return Ok(());
            }
            let nap = if self.goes_on(woken > 0) {
                Duration::ZERO
            } else {
                self.reactor.get_mut().prepare_to_sleep()
            };
            if nap == IDLE_SLEEP {
                kept = None;
            } else if kept.is_none() {
                kept = self.driver.upgrade();
            }
            if nap.is_zero() {
                yield_now().await;
                continue;
            }
            let now = Instant::now();
            if nap != IDLE_SLEEP && now >= next_tick {
                next_tick = now + nap;
                self.tick.set_alarm(Some(nap));
            }
            let awake = poll_fn(|cx| match self.reactor.poll_read_ready(cx) {
                Poll::Pending if self.hints.has_sleeper.load(Relaxed) => Poll::Ready(Ok(())),
                readable => readable.map_ok(|mut readable| readable.clear_ready()),
            });
            awake.await.during(WAIT_IN_RUNTIME)?;
        }
    }

    /// Whether to look again without a sleep, after a look that has `woken_any` task or none.
    fn goes_on(&mut self, woken_any: bool) -> bool {
        let (hints, mut peer) = (&self.hints, Peer { owes_answer: true, was_woken: false });
        let has_sleeper = hints.has_sleeper.swap(false, Relaxed);
        if woken_any {
            self.spinner.woke(Some(hints.woken_at.load(Relaxed)));
            self.fresh_starts = FRESH_STARTS;
            let would_spin = self.spinner.would_spin(peer);
            hints.is_wanted.store(would_spin, Relaxed);
            if !would_spin {
                peer.was_woken = hints.woke_peer.swap(false, Relaxed);
                self.spinner.begin_after_work(peer);
                self.spinner.step();
            }
            // It stays awake while the tasks run, which saves their peers the doorbell.
            return would_spin;
        }
        if !self.spinner.is_waiting() || has_sleeper && self.fresh_starts > 0 {
            peer.was_woken = hints.woke_peer.swap(false, Relaxed);
            self.fresh_starts = self.fresh_starts.saturating_sub(1);
            self.spinner.begin_after_work(peer);
        }
        let goes_on = self.spinner.step() == Step::Poll;
        if !goes_on && self.fresh_starts == 0 {
            hints.is_wanted.store(false, Relaxed);
        }
        goes_on
    }
}

impl Drop for Task {
    /// The runtime may be shutting down, so whoever waits is woken to find another.
    fn drop(&mut self) {
        if let Some(driver) = self.driver.upgrade() {
            driver.stopped.store(true, Relaxed);
            driver.handle.schedule_all();
            let _ = self.reactor.get_mut().poll(Some(Duration::ZERO));
        }
    }
}
