//! Accepts that finish in callbacks.

use std::collections::VecDeque;
use std::fmt;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, OnceLock};

use super::{Connection, contain};
use crate::error::{Error, Result};
use crate::reactor::Token;
use crate::reactor::handle::{Cause, Handler};
use crate::reactor::thread::ReactorThread;
use crate::sys::lock;
use crate::sys::process::fork::Process;
use crate::transport::{self, Address};

/// Accepts in one turn, after which the reactor's connections get theirs.
const TURN: usize = 8;

type Accept = Box<dyn FnOnce(Result<Connection>) + Send>;

/// A listener whose accepts finish in callbacks. See the [module](super).
///
/// Clones are the same listener, and dropping the last one closes it.
#[derive(Clone)]
pub struct Listener(Arc<Owner>);

struct Owner(Arc<Driver>);

struct Driver {
    listener: transport::Listener,
    thread: Arc<ReactorThread>,
    token: OnceLock<Token>,
    process: Process,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    accepts: VecDeque<Accept>,
    /// The last handle has gone.
    abandoned: bool,
}

impl transport::Listener {
    /// Moves the listener to its context's reactor, and starts that thread if it is not running.
    pub fn into_callback(self) -> Result<Listener> {
        self.poll_set()?;
        let (thread, process) = (self.context().reactor_thread()?, Process::current());
        let driver = Arc::new(Driver {
            listener: self,
            thread,
            token: OnceLock::new(),
            process,
            queue: Mutex::default(),
        });
        let handle = driver.thread.handle();
        let token = handle.register(driver.clone())?;
        driver.token.get_or_init(|| token);
        let listener = Listener(Arc::new(Owner(driver.clone())));
        handle.watch_socket(driver.listener.as_fd(), token).map(|()| listener)
    }
}

impl Listener {
    /// Gives the next client to `callback`. Queue another accept from it to go on accepting.
    pub fn accept(&self, callback: impl FnOnce(Result<Connection>) + Send + 'static) {
        let driver = self.driver();
        if !driver.process.is_current() {
            return callback(Err(Error::Forked));
        }
        lock(&driver.queue).accepts.push_back(Box::new(callback));
        driver.schedule();
    }

    /// Where clients find this listener.
    pub fn address(&self) -> Address {
        self.driver().listener.address()
    }

    /// See [`Listener::take_error`](crate::Listener::take_error).
    pub fn take_error(&self) -> Option<Error> {
        self.driver().listener.take_error()
    }

    /// Frees the address now. Accepts that have not finished get [`Error::Closed`].
    pub fn close(&self) {
        self.driver().listener.close();
        self.driver().schedule();
    }

    fn driver(&self) -> &Driver {
        &self.0.0
    }
}

impl Driver {
    fn schedule(&self) {
        if let (true, Some(&token)) = (self.process.is_current(), self.token.get()) {
            self.thread.schedule(token);
        }
    }
}

impl Handler for Driver {
    // All is done here, and nothing in `advance`, because each try is a system call.
    fn notify(&self, cause: Cause) -> bool {
        if cause == Cause::Sweep {
            return false;
        }
        for _ in 0..TURN {
            let queue = lock(&self.queue);
            let (idle, abandoned) = (queue.accepts.is_empty(), queue.abandoned);
            drop(queue);
            if idle {
                if let (true, Some(&token)) = (abandoned, self.token.get()) {
                    self.thread.handle().unwatch(self.listener.as_fd());
                    self.thread.handle().unregister(token);
                }
                return false;
            }
            let accepted = match self.listener.try_accept() {
                Err(Error::WouldBlock) => return false,
                accepted => accepted.and_then(transport::Connection::into_callback),
            };
            let callback = lock(&self.queue).accepts.pop_front();
            if let Some(callback) = callback {
                contain(|| callback(accepted));
            }
        }
        self.schedule();
        false
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.0.process.is_current() {
            self.0.listener.close();
            lock(&self.0.queue).abandoned = true;
            self.0.schedule();
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.driver().listener.fmt(f)
    }
}
