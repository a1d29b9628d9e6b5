//! The reactor's loop: tokens, active handlers, sockets, sweeps and sleep.

use std::collections::{HashSet, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

use super::handle::{Cause, Handle, Handler, SOCKET_EVENT};
use super::tokens::{FILLER, SLOTS, TokenReader};
use super::{Token, Trigger};
use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;
use crate::sys::lock;
use crate::sys::memory::segment::Backing;
use crate::sys::process::fork::LeakedInChild;
use crate::waiting::{Limit, Peer, Spinner};

/// Fruitless polls that the active handlers share before they go back to tokens.
const IDLE_POLLS: usize = 256;
/// Handlers that one tick sweeps, so that no sweep holds up the others for long.
const SWEEP_SLICE: usize = 1024;
/// A busy reactor looks at its sockets after this many polls, if a scheduler tick has not come first.
const POLLS_PER_SOCKET_LOOK: u32 = 4096;
/// The sleep of a reactor with nothing to sweep.
pub(crate) const IDLE_SLEEP: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) backing: Backing,
    pub(crate) spin: Limit,
    /// The time between slow sweeps.
    pub(crate) tick: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { backing: Backing::default(), spin: Limit::default(), tick: Duration::from_millis(100) }
    }
}

/// Runs registered functions on the thread that polls it. See the [module](super).
///
/// To wait in an event loop of your own, watch its descriptor and use [`Reactor::prepare_to_sleep`].
pub struct Reactor {
    work: Work,
    poll: LeakedInChild<mio::Poll>,
    events: mio::Events,
    spinner: Spinner,
    asleep: bool,
    tick_millis: u64,
    /// `None` while there is nothing to sweep.
    next_tick: Option<u64>,
    polls: u32,
    sockets_seen_at: u64,
}

/// All that can be done without a system call.
struct Work {
    handle: Arc<Handle>,
    tokens: TokenReader,
    /// Handlers with recent work. Polling them saves their peers a token for each message.
    active: Vec<Active>,
    batch: Vec<Token>,
    idle_polls: usize,
    /// False if the checks are turned off.
    sweeps: bool,
    /// The handlers that need sweeps, in turn, and the same as a set.
    to_sweep: VecDeque<Token>,
    is_to_sweep: HashSet<Token>,
}

struct Active {
    token: Token,
    handler: Arc<dyn Handler>,
    fruitless: usize,
}

struct Function<F>(Mutex<F>);

impl<F: FnMut() + Send> Handler for Function<F> {
    fn notify(&self, cause: Cause) -> bool {
        if cause == Cause::Trigger {
            lock(&self.0)();
        }
        false
    }

    fn needs_sweeps(&self) -> bool {
        true
    }
}

impl Reactor {
    /// Makes a reactor. It starts no thread.
    pub fn new() -> Result<Self> {
        Self::with_tuning(Tuning::default())
    }

    pub(crate) fn with_tuning(tuning: Tuning) -> Result<Self> {
        let poll = mio::Poll::new().map_err(|cause| Error::os("create an epoll descriptor", cause))?;
        let handle = Arc::new(Handle::new(&poll, tuning.backing)?);
        let tick_millis = u64::try_from(tuning.tick.as_millis()).unwrap_or(u64::MAX);
        let work = Work {
            tokens: TokenReader::new(handle.exportable.sender.ring.clone()),
            handle,
            active: Vec::new(),
            batch: Vec::new(),
            idle_polls: if tuning.spin == Limit::NEVER { 0 } else { IDLE_POLLS },
            sweeps: tuning.tick != Duration::MAX,
            to_sweep: VecDeque::new(),
            is_to_sweep: HashSet::new(),
        };
        Ok(Self {
            work,
            poll: LeakedInChild::new(poll),
            events: mio::Events::with_capacity(256),
            spinner: Spinner::new(tuning.spin),
            asleep: false,
            tick_millis,
            next_tick: None,
            polls: 0,
            sockets_seen_at: 0,
        })
    }

    pub(crate) fn handle(&self) -> &Arc<Handle> {
        &self.work.handle
    }

    /// Adds a function, which runs once for each time that a trigger with its token fires.
    pub fn register(&mut self, function: impl FnMut() + Send + 'static) -> Result<Token> {
        let token = self.handle().register(Arc::new(Function(Mutex::new(function))))?;
        self.work.sweep_later(token);
        Ok(token)
    }

    /// Drops a function; triggers with its token do nothing from now on. False if there was none.
    pub fn unregister(&mut self, token: Token) -> bool {
        self.handle().unregister(token)
    }

    /// A trigger for `token`, to fire here or hand to another process.
    pub fn trigger(&self, token: Token) -> Result<Trigger> {
        Trigger::new(self.handle().exportable.clone(), token)
    }

    /// Runs the functions that were triggered, and returns how many runs there were. If there are
    /// none it spins briefly and then sleeps, for ever or until `timeout`, after which it returns 0.
    pub fn poll(&mut self, timeout: Option<Duration>) -> Result<usize> {
        self.handle().process.check()?;
        let start = timeout.map(|_| Instant::now());
        let mut done = 0;
        if self.asleep {
            done += self.wait_for_events(Duration::ZERO)?;
        }
        done += self.work.step();
        if done == 0 && timeout != Some(Duration::ZERO) {
            let work = &mut self.work;
            let mut step = || {
                done = work.step();
                done > 0
            };
            let most = timeout.unwrap_or(Duration::MAX).min(Duration::from_millis(self.tick_millis));
            if !self.spinner.spin(Peer { owes_answer: true, was_woken: false }, most, &mut step) {
                while done == 0 {
                    let left =
                        timeout.zip(start).map(|(timeout, start)| timeout.saturating_sub(start.elapsed()));
                    if left == Some(Duration::ZERO) {
                        return Ok(0);
                    }
                    let nap = self.prepare_to_sleep().min(left.unwrap_or(Duration::MAX));
                    done = self.wait_for_events(nap)? + self.work.step();
                }
                self.spinner.woke(None);
                return Ok(done);
            }
        }
        // A reactor that never sleeps must still hear of new clients and dead peers.
        self.polls = self.polls.wrapping_add(1);
        if self.polls % POLLS_PER_SOCKET_LOOK == 0 || coarse_millis() != self.sockets_seen_at {
            done += self.wait_for_events(Duration::ZERO)?;
        }
        Ok(done)
    }

    /// Makes triggers show on the reactor's descriptor, and returns how long the caller may wait for it
    /// to become readable: zero if there is work already. Then call [`Reactor::poll`] with a zero timeout.
    pub fn prepare_to_sleep(&mut self) -> Duration {
        if !self.handle().process.is_current() {
            return Duration::ZERO;
        }
        self.work.active.retain(|active| !active.handler.park());
        self.asleep = true;
        if self.work.active.is_empty() && self.work.tokens.announce_sleep() && self.handle().set_asleep(true)
        {
            // The coarse clock lags by up to a scheduler tick, so a shorter sleep would only repeat.
            let until = |tick: u64| Duration::from_millis(tick.saturating_sub(coarse_millis()).max(10));
            return self.next_tick().map_or(IDLE_SLEEP, until).min(IDLE_SLEEP);
        }
        Duration::ZERO
    }

    fn next_tick(&mut self) -> Option<u64> {
        if self.next_tick.is_none() && !self.work.to_sweep.is_empty() {
            self.next_tick = Some(coarse_millis().saturating_add(self.tick_millis));
        }
        self.next_tick
    }

    /// As [`Reactor::poll`] with no time to wait, and always with a look at the sockets.
    #[cfg(feature = "tokio")]
    pub(crate) fn poll_all(&mut self) -> Result<usize> {
        self.handle().process.check()?;
        Ok(self.wait_for_events(Duration::ZERO)? + self.work.step())
    }

    fn wait_for_events(&mut self, timeout: Duration) -> Result<usize> {
        let outcome = self.poll.poll(&mut self.events, Some(timeout));
        if mem::take(&mut self.asleep) {
            self.work.tokens.announce_awake();
            self.handle().set_asleep(false);
        }
        match outcome {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                return Err(Error::os("wait in epoll", cause));
            }
            _ => {}
        }
        let mut done = 0;
        for event in &self.events {
            let cause = if event.token().0 & SOCKET_EVENT == 0 { Cause::Trigger } else { Cause::Socket };
            done += self.work.notify(Token::from(event.token().0 as u32), cause);
        }
        if self.events.iter().count() == self.events.capacity() {
            // More may be waiting, and an outer edge-triggered loop would not be told again.
            self.handle().interrupt();
        }
        self.sockets_seen_at = coarse_millis();
        if self.next_tick().is_some_and(|tick| self.sockets_seen_at >= tick) {
            self.next_tick = None;
            let damaged = self.work.repair();
            self.work.sweep(damaged);
        }
        Ok(done)
    }
}

impl Work {
    /// One pass over tokens and active handlers. Returns how many of them had work.
    #[inline]
    fn step(&mut self) -> usize {
        let mut done = 0;
        let mut lost_tokens = self.tokens.take_overflow();
        for _ in 0..SLOTS {
            match self.tokens.pop() {
                None => break,
                Some(FILLER) => lost_tokens = true,
                Some(token) => done += self.notify(token.into(), Cause::Trigger),
            }
        }
        if lost_tokens {
            self.repair();
            self.sweep(true);
        }
        self.handle.take_scheduled(&mut self.batch);
        if !self.batch.is_empty() {
            done += self.batch.len();
            self.notify_batch(Cause::Trigger);
        }
        done + self.advance_active()
    }

    #[inline]
    fn advance_active(&mut self) -> usize {
        let (crowd, idle_polls) = (self.active.len(), self.idle_polls);
        let mut done = 0;
        self.active.retain_mut(|active| {
            if active.handler.advance() {
                done += 1;
                active.fruitless = 0;
                return true;
            }
            active.fruitless += 1;
            active.fruitless * crowd <= idle_polls || !active.handler.park()
        });
        done
    }

    fn notify(&mut self, token: Token, cause: Cause) -> usize {
        let Some(handler) = lock(&self.handle.handlers).get(token).cloned() else { return 0 };
        // A crowd is not searched: a double entry costs one more poll, and leaves when it is parked.
        let is_active = handler.notify(cause);
        if handler.needs_sweeps() {
            self.sweep_later(token);
        }
        if is_active && !self.active.iter().take(IDLE_POLLS).any(|active| active.token == token) {
            self.active.push(Active { token, handler, fruitless: 0 });
        }
        1
    }

    fn notify_batch(&mut self, cause: Cause) {
        let mut batch = mem::take(&mut self.batch);
        for token in batch.drain(..) {
            self.notify(token, cause);
        }
        self.batch = batch;
    }

    /// True if tokens may have been lost.
    fn repair(&self) -> bool {
        self.handle.exportable.restore_format();
        self.tokens.repair()
    }

    fn sweep(&mut self, everything: bool) {
        if everything {
            self.batch.extend(lock(&self.handle.handlers).tokens());
        } else {
            self.batch.extend(self.to_sweep.drain(..self.to_sweep.len().min(SWEEP_SLICE)));
            self.batch.iter().for_each(|token| _ = self.is_to_sweep.remove(token));
        }
        self.notify_batch(Cause::Sweep);
    }

    fn sweep_later(&mut self, token: Token) {
        if self.sweeps && self.is_to_sweep.insert(token) {
            self.to_sweep.push_back(token);
        }
    }
}

impl AsFd for Reactor {
    /// The reactor's epoll descriptor.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poll.registry().as_fd()
    }
}

impl fmt::Debug for Reactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reactor").field("asleep", &self.asleep).finish_non_exhaustive()
    }
}
