//! What stands in for the layers around the mounted files: segments, the doorbell, and the loops that wait.

use std::sync::Arc;

use loom::sync::{Condvar, Mutex};

use crate::error::{Error, Result};
use crate::ring::end::{End, Router};
use crate::ring::header::{CLOSED, Header, Role};
use crate::ring::wait::Route;
use crate::sys::shim::Bytes;
use crate::sys::shim::Ordering::Relaxed;
use crate::tokens::{FILLER, TokenReader, TokenRing};

pub const CLAIM: u64 = CLOSED + 1;
const SLOTS: usize = 2;

#[derive(Clone)]
pub struct Ring {
    pub header: Arc<Header>,
    data: Bytes,
}

impl Ring {
    /// An empty ring in which both the offset and the 64-bit cursors wrap after `before_wrap` bytes.
    pub fn new(capacity: usize, before_wrap: u64) -> Self {
        let header = Arc::<Header>::default();
        for role in [Role::Producer, Role::Consumer] {
            header.side(role).cursor.position.store(before_wrap.wrapping_neg(), Relaxed);
        }
        Self { header, data: Bytes::new(capacity) }
    }

    pub fn end(&self, role: Role) -> End {
        End::new(self.header.clone(), self.data.clone(), role)
    }

    pub fn claimed(&self, role: Role) -> End {
        let mut end = self.end(role);
        end.claim(CLAIM).unwrap();
        end
    }
}

/// An eventfd in an edge-triggered epoll. It never times out, so a lost wake-up is a deadlock.
#[derive(Default)]
struct Doorbell {
    rung: Mutex<bool>,
    sleeper: Condvar,
}

impl Doorbell {
    fn ring(&self) {
        *self.rung.lock().unwrap() = true;
        self.sleeper.notify_one();
    }

    fn wait(&self) {
        let mut rung = self.rung.lock().unwrap();
        while !std::mem::take(&mut *rung) {
            rung = self.sleeper.wait(rung).unwrap();
        }
    }
}

impl Router for Doorbell {
    fn wake(&self, _: Route) {
        self.ring();
    }
}

/// The calls of `src/reactor/trigger.rs`.
#[derive(Default)]
pub struct TokenSender {
    pub ring: Arc<TokenRing<SLOTS>>,
    doorbell: Doorbell,
}

impl TokenSender {
    pub fn fire(&self, token: u32) -> bool {
        let pushed = self.ring.push(token);
        self.ring_if_asleep();
        pushed
    }

    pub fn hint(&self, token: u32) {
        if !self.ring.push(token) {
            self.ring.report_overflow();
        }
        self.ring_if_asleep();
    }

    fn ring_if_asleep(&self) {
        if self.ring.needs_doorbell() {
            self.doorbell.ring();
        }
    }
}

impl Router for TokenSender {
    fn wake(&self, route: Route) {
        self.hint(route.id());
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Token(u32),
    Sweep,
}

/// The calls of `src/reactor/event_loop.rs`, with no timer to hide a lost token.
pub struct Reactor {
    pub sender: Arc<TokenSender>,
    pub tokens: TokenReader<SLOTS>,
}

impl Reactor {
    /// The slot, the 32-bit lap and the 64-bit position all wrap after the first token.
    pub fn new() -> Self {
        let sender = Arc::<TokenSender>::default();
        let tokens = TokenReader::at(sender.ring.clone(), u64::MAX);
        tokens.repair();
        Self { sender, tokens }
    }

    pub fn next(&mut self) -> Event {
        loop {
            if self.tokens.take_overflow() {
                return Event::Sweep;
            }
            if let Some(token) = self.tokens.pop() {
                assert_ne!(token, FILLER, "honest producers left a ring that looks damaged");
                return Event::Token(token);
            }
            if self.tokens.announce_sleep() {
                self.sender.doorbell.wait();
            }
            self.tokens.announce_awake();
        }
    }
}

#[derive(Clone, Copy)]
pub enum Wake {
    Futex,
    Token,
    Eventfd,
}

enum Wait {
    Futex,
    Reactor(Reactor),
    Epoll(Arc<Doorbell>),
}

/// How one side waits, as `Sender` and `Receiver` do.
pub struct Sleeper {
    wait: Wait,
    peer_has_closed: bool,
}

impl Sleeper {
    pub fn new(wake: Wake) -> Self {
        let wait = match wake {
            Wake::Futex => Wait::Futex,
            Wake::Token => Wait::Reactor(Reactor::new()),
            Wake::Eventfd => Wait::Epoll(Arc::default()),
        };
        Self { wait, peer_has_closed: false }
    }

    /// Tells the other side's end how to wake this one.
    pub fn describe_to(&self, peer: End) -> End {
        match self.router() {
            Some(router) => peer.with_router(router),
            None => peer,
        }
    }

    pub fn router(&self) -> Option<Arc<dyn Router>> {
        match &self.wait {
            Wait::Futex => None,
            Wait::Reactor(reactor) => Some(reactor.sender.clone()),
            Wait::Epoll(doorbell) => Some(doorbell.clone()),
        }
    }

    /// Repeats `step` until it no longer would block, or the peer has closed.
    pub fn block<S, T>(
        &mut self,
        side: &mut S,
        end_of: fn(&mut S) -> &mut End,
        mut step: impl FnMut(&mut S) -> Result<T>,
    ) -> Result<T> {
        loop {
            let end = end_of(side);
            if !end.can_proceed() {
                end.take_events();
                self.peer_has_closed = end.peer_has_closed();
            }
            match step(side) {
                Err(Error::WouldBlock) if self.peer_has_closed => return Err(Error::Closed),
                Err(Error::WouldBlock) => self.sleep(end_of(side)),
                result => return result,
            }
        }
    }

    fn sleep(&mut self, end: &End) {
        match &mut self.wait {
            Wait::Futex => end.sleep(None),
            _ if !end.arm(Route::new(4)) => {}
            Wait::Reactor(reactor) => drop(reactor.next()),
            Wait::Epoll(doorbell) => doorbell.wait(),
        }
    }
}
