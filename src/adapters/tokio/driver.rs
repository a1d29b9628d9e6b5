//! The reactor as a task: one for each runtime and context.
//!
//! It does the spinning for all the runtime's connections, and yields to the runtime between looks. As the only
//! task that yields it rouses no other worker, and a task that it wakes runs next on the same thread.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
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

/// By runtime, and by the address of the context's settings, which a live driver keeps in place.
static DRIVERS: PerProcess<HashMap<(runtime::Id, usize), Weak<Driver>>> = PerProcess::new();

/// Held by each connection in the reactor. The task ends when the last one lets go.
pub(super) struct Driver {
    pub(super) runtime: runtime::Id,
    pub(super) handle: Arc<Handle>,
    /// Relaxed: set before the task's last wake-ups, each of which takes the lock that readers hold.
    stopped: AtomicBool,
    _context: Context,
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
            _context: context.clone(),
        });
        drivers.retain(|_, driver| driver.strong_count() > 0);
        drivers.insert(key, Arc::downgrade(&driver));
        drop(drivers);
        let spinner = Spinner::new(context.settings().reactor_tuning().spin);
        let mut task = Task { reactor, tick, spinner, driver: Arc::downgrade(&driver) };
        runtime.spawn(async move {
            if let Err(error) = task.run().await {
                tracing::debug!(%error, "the reactor task ended");
            }
        });
        Ok(driver)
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
    driver: Weak<Driver>,
}

impl Task {
    async fn run(&mut self) -> Result<()> {
        let mut next_tick = Instant::now();
        // Kept until the reactor is idle, so that connections which come and go do not each make a new one.
        let mut kept = None;
        loop {
            let reactor = self.reactor.get_mut();
            let woken = reactor.poll_all()?;
            if self.driver.strong_count() == 0 {
                return Ok(());
            }
            // It stays awake while the tasks that it woke run, which saves their peers the doorbell.
            let goes_on = if woken > 0 {
                self.spinner.woke(None);
                true
            } else {
                if !self.spinner.is_waiting() {
                    self.spinner.begin(Peer { owes_answer: true, was_woken: false });
                }
                self.spinner.step() == Step::Poll
            };
            let nap = if goes_on { Duration::ZERO } else { reactor.prepare_to_sleep() };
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
            self.reactor.readable().await.during(WAIT_IN_RUNTIME)?.clear_ready();
        }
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
