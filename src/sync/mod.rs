//! Locks and queues shared between processes.
//!
//! They are futexes in shared memory: there is no manager process, and no system call unless somebody has
//! to wait. A process can be killed at any moment without blocking the others, and when the last one has
//! gone nothing stays behind. A forked child goes on using its copies; [`Handover`] and
//! [`Queue::to_fds`] reach any other process.

mod board;
mod condition;
mod counter;
mod deadline;
mod event;
mod lock;
mod protocol;
mod queue;
mod rlock;
mod roll;
mod semaphore;
mod watch;

pub use self::board::Handover;
pub use self::condition::{Condition, WaitTimeoutResult};
pub use self::counter::Counter;
pub use self::event::Event;
pub use self::lock::{Lock, LockGuard};
pub use self::queue::{GetOptions, Item, PutOptions, Queue};
pub use self::rlock::{RLock, RLockGuard};
pub use self::semaphore::Semaphore;
// What is hidden, here and among the methods, serves the Python binding, which waits in slices and has no guards.
#[doc(hidden)]
pub use self::{condition::Waiter, watch::Watch};
use crate::error::{Error, Result};

fn in_time(happened: bool) -> Result<()> {
    if happened { Ok(()) } else { Err(Error::TimedOut) }
}

/// Turns the result of a wait of no length into that of a `try_` call.
#[inline]
fn at_once<T>(result: Result<T>) -> Result<T> {
    result.map_err(|error| if matches!(error, Error::TimedOut) { Error::WouldBlock } else { error })
}
