//! Locks and queues shared between processes.
//!
//! They are futexes in shared memory: there is no manager process, and no system call unless somebody has
//! to wait. A process can be killed at any moment without blocking the others, and when the last one has
//! gone nothing stays behind. A forked child goes on using its copies; [`Handover`] and
//! [`Queue::to_fds`] reach any other process.

mod objects;
mod participants;
mod protocol;
mod queue;
mod wait;
mod watch;

pub use self::objects::cells::Handover;
pub use self::objects::condition::{Condition, WaitTimeoutResult};
pub use self::objects::counter::Counter;
pub use self::objects::event::Event;
pub use self::objects::lock::{Lock, LockGuard};
pub use self::objects::rlock::{RLock, RLockGuard};
pub use self::objects::semaphore::Semaphore;
pub use self::queue::{GetOptions, Item, PutOptions, Queue};
// What is hidden, here and among the methods, serves the Python binding, which waits in slices and has no guards.
#[doc(hidden)]
pub use self::{objects::condition::Waiter, queue::QueueCounts, watch::Watch};
