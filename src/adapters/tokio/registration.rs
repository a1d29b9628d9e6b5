//! A connection's place in a driver, which its two halves share.

use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::Waker;
use std::{io, mem};

use tokio::runtime;

use super::driver::Driver;
use super::watched::WAIT_IN_RUNTIME;
use crate::error::{Error, Result};
use crate::reactor::handle::{Cause, Handler};
use crate::ring::header::Role;
use crate::sys::lock;
use crate::transport::link::{LastSent, Link};

const ROLES: [Role; 2] = [Role::Producer, Role::Consumer];

/// Takes the connection out of its driver when the last half has gone.
pub(super) struct Registration {
    pub(super) link: Arc<Link>,
    sleepers: Arc<Sleepers>,
}

/// The reactor's handler. The link owns it, through the reactor.
struct Sleepers {
    link: Weak<Link>,
    /// A half arms its ring under this lock, so no change of driver can come between its waker and its route.
    state: Mutex<State>,
}

struct State {
    driver: Arc<Driver>,
    asleep: [Option<Sleeper>; 2],
    /// Where each half last slept.
    runtimes: [runtime::Id; 2],
    last_sent: LastSent,
}

struct Sleeper {
    waker: Waker,
    /// From just before it armed.
    news: Option<(u64, u32)>,
}

impl Registration {
    pub(super) fn new(link: &Arc<Link>) -> Result<Arc<Self>> {
        link.check_process()?;
        let driver = Driver::current(link.context())?;
        let (handle, runtimes) = (driver.handle.clone(), [driver.runtime; 2]);
        let state =
            Mutex::new(State { driver, asleep: [None, None], runtimes, last_sent: LastSent::default() });
        let sleepers = Arc::new(Sleepers { link: Arc::downgrade(link), state });
        link.watch(&handle, sleepers.clone())?;
        Ok(Arc::new(Self { link: link.clone(), sleepers }))
    }

    /// Has `waker` woken by the next news for `role`. False if `arm` finds that there is news already.
    pub(super) fn sleep(&self, role: Role, waker: &Waker, arm: impl FnOnce() -> bool) -> Result<bool> {
        let mut state = lock(&self.sleepers.state);
        // A half that stays put never takes the connection back, or halves on two runtimes would never rest.
        let moved = runtime::Handle::try_current().is_ok_and(|runtime| {
            let here = runtime.id();
            mem::replace(&mut state.runtimes[role as usize], here) != here && state.driver.runtime != here
        });
        if moved || !state.driver.is_running() {
            return self.move_here(state).map(|()| false);
        }
        let news = self.link.news(role);
        if !arm() {
            return Ok(false);
        }
        let peer = self.link.peer_since(&mut state.last_sent);
        state.driver.task_went_to_sleep(peer);
        match &mut state.asleep[role as usize] {
            Some(sleeper) if sleeper.waker.will_wake(waker) => sleeper.news = news,
            place => {
                let old = place.replace(Sleeper { waker: waker.clone(), news });
                // A waker may be the last owner of a task, and that of the other half.
                drop(state);
                drop(old);
            }
        }
        Ok(true)
    }

    #[cold]
    fn move_here(&self, mut state: MutexGuard<'_, State>) -> Result<()> {
        let outcome = Driver::current(self.link.context()).and_then(|driver| {
            if !driver.is_running() {
                return Err(Error::os(WAIT_IN_RUNTIME, io::Error::other("it is shutting down")));
            }
            let watched = self.link.watch(&driver.handle, self.sleepers.clone());
            state.driver = driver;
            // With no reactor, nothing would tell a sleeper of the peer's death.
            watched.map(drop).inspect_err(|_| ROLES.into_iter().for_each(|role| self.link.shut(role)))
        });
        // The other half has armed the old route.
        let asleep = mem::take(&mut state.asleep);
        drop(state);
        asleep.into_iter().flatten().for_each(|sleeper| sleeper.waker.wake());
        outcome
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.link.unwatch();
    }
}

impl Handler for Sleepers {
    fn notify(&self, cause: Cause) -> bool {
        let Some(link) = self.link.upgrade() else { return false };
        let mut state = lock(&self.state);
        link.notified(cause);
        state.driver.note_wake_up(link.woken_at());
        // A sweep leaves idle tasks asleep: a framework's task costs far more to poll than a ring.
        let woken = ROLES.map(|role| {
            state.asleep[role as usize]
                .take_if(|sleeper| cause != Cause::Sweep || sleeper.news != link.news(role))
        });
        drop(state);
        woken.into_iter().flatten().for_each(|sleeper| sleeper.waker.wake());
        false
    }

    fn needs_sweeps(&self) -> bool {
        self.link.upgrade().is_some_and(|link| link.needs_sweeps())
    }
}
