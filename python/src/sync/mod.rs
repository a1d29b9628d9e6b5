//! Locks, semaphores, conditions, events, counters and queues.

mod blocking;
mod condition;
mod handover;
mod heir;
mod lock;
mod queue;
mod semaphore;
mod shortcut;
mod signals;

use pyo3::prelude::*;

pub use self::lock::Lock;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    module.add("HolderDiedWarning", py.get_type::<heir::HolderDiedWarning>())?;
    module.add_class::<Lock>()?;
    module.add_class::<lock::RLock>()?;
    module.add_class::<semaphore::Semaphore>()?;
    shortcut::install::<Lock>(py)?;
    shortcut::install::<lock::RLock>(py)?;
    shortcut::install::<semaphore::Semaphore>(py)?;
    module.add_class::<semaphore::BoundedSemaphore>()?;
    module.add_class::<condition::Waiters>()?;
    module.add_class::<signals::Event>()?;
    module.add_class::<signals::Counter>()?;
    module.add_class::<queue::Queue>()?;
    module.add_class::<queue::JoinableQueue>()
}
