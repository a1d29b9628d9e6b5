//! Locks, semaphores, conditions, events, counters and queues.

mod blocking;
mod condition;
mod event;
mod fast_methods;
mod holder_died;
mod lock;
mod pickling;
mod queue;
mod semaphore;

use pyo3::prelude::*;

pub use self::lock::Lock;
pub use self::queue::Queue;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    module.add("HolderDiedWarning", py.get_type::<holder_died::HolderDiedWarning>())?;
    module.add_class::<Lock>()?;
    module.add_class::<lock::RLock>()?;
    module.add_class::<semaphore::Semaphore>()?;
    fast_methods::install::<Lock>(py)?;
    fast_methods::install::<lock::RLock>(py)?;
    fast_methods::install::<semaphore::Semaphore>(py)?;
    module.add_class::<semaphore::BoundedSemaphore>()?;
    module.add_class::<blocking::OwnedWatch>()?;
    module.add_class::<condition::Condition>()?;
    module.add_class::<condition::OwnedWaiter>()?;
    module.add_class::<condition::Waiters>()?;
    module.add_class::<event::Event>()?;
    module.add_class::<event::Counter>()?;
    module.add_class::<queue::QueueDescriptors>()?;
    module.add_class::<queue::Queue>()?;
    module.add_class::<queue::JoinableQueue>()
}
