//! A reactor on a thread of its own.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::handle::Handle;
use super::{Reactor, Token, Tuning};
use crate::error::{During, Result};
use crate::sys::lock;

pub(crate) struct ReactorThread {
    handle: Arc<Handle>,
    reactor: Mutex<Reactor>,
    /// Release in `stop` pairs with Acquire in `run`, which then sees the scheduled handlers.
    stopping: AtomicBool,
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    running: bool,
    thread: Option<JoinHandle<()>>,
}

impl ReactorThread {
    pub(crate) fn start(tuning: Tuning) -> Result<Arc<Self>> {
        let reactor = Reactor::with_tuning(tuning)?;
        let this = Arc::new(Self {
            handle: reactor.handle().clone(),
            reactor: Mutex::new(reactor),
            stopping: AtomicBool::new(false),
            state: Mutex::default(),
            ended: Condvar::new(),
        });
        this.ensure_running()?;
        Ok(this)
    }

    pub(crate) fn handle(&self) -> &Arc<Handle> {
        &self.handle
    }

    /// As [`Handle::schedule`]. After a stop a thread comes back for it, so no callback is ever dropped.
    pub(crate) fn schedule(self: &Arc<Self>, token: Token) {
        self.handle.schedule(token);
        if let Err(error) = self.ensure_running() {
            tracing::error!(%error, "callbacks wait until a thread can be started");
        }
    }

    fn ensure_running(self: &Arc<Self>) -> Result<()> {
        self.handle.process.check()?;
        let mut state = lock(&self.state);
        if !state.running {
            let this = self.clone();
            let thread = thread::Builder::new().name("shmpipe-reactor".into()).spawn(move || this.run());
            state.thread = Some(thread.during("start the reactor's thread")?);
            state.running = true;
        }
        Ok(())
    }

    fn run(&self) {
        let mut reactor = lock(&self.reactor);
        let mut state = loop {
            let timeout = self.stopping.load(Acquire).then_some(Duration::ZERO);
            match reactor.poll(timeout) {
                Ok(0) if timeout.is_some() && !reactor.prepare_to_sleep().is_zero() => {
                    let state = lock(&self.state);
                    // Under the lock, so that `schedule` either is seen here or starts a new thread.
                    if self.handle.set_asleep(true) {
                        break state;
                    }
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::error!(%error, "the reactor's thread has stopped");
                    break lock(&self.state);
                }
            }
        };
        state.running = false;
        self.ended.notify_all();
    }

    /// Has every handler look once more, and lets the thread end when nothing is left to do.
    pub(crate) fn stop(&self) {
        self.handle.schedule_all();
        self.stopping.store(true, Release);
        self.handle.interrupt();
    }

    /// Waits until no thread runs the reactor. On that thread itself it returns at once.
    pub(crate) fn join(&self) {
        let mut state = lock(&self.state);
        if state.thread.as_ref().is_some_and(|running| running.thread().id() == thread::current().id()) {
            return;
        }
        while state.running {
            state = self.ended.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        if let Some(thread) = state.thread.take() {
            drop(state);
            let _ = thread.join();
        }
    }
}
