//! Locks, semaphores, conditions, events and counters.

mod shortcut;

use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyAssertionError, PyRuntimeWarning, PyValueError};
use pyo3::prelude::*;
use pyo3::{PyTypeInfo, create_exception, intern};
use shmpipe::Error;
use shmpipe::sync::{self, Handover, Watch};

use self::shortcut::Acquirable;
use crate::error::OrRaise;
use crate::{descriptor, wait};

create_exception!(
    shmpipe,
    HolderDiedWarning,
    PyRuntimeWarning,
    "A lock was taken over from a process that ended while it held it."
);

/// The `block` argument, which `multiprocessing` reads as any truth value.
pub struct Block(pub bool);

impl FromPyObject<'_, '_> for Block {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        value.is_truthy().map(Self)
    }
}

impl Block {
    pub fn timeout(&self, seconds: Option<f64>) -> PyResult<Option<Duration>> {
        if self.0 { wait::timeout(seconds) } else { Ok(Some(Duration::ZERO)) }
    }
}

/// Makes `attempt` with the GIL held and no wait, and only if that fails, patiently. A signal that came
/// during the wait is raised here, after `undo`: raised on return, it would leave a lock with no owner.
#[inline]
fn eagerly<T: Send>(
    py: Python<'_>,
    block: Block,
    seconds: Option<f64>,
    attempt: impl Fn(Duration) -> shmpipe::Result<T> + Send,
    undo: impl FnOnce(T),
) -> PyResult<Option<T>> {
    match attempt(Duration::ZERO) {
        Err(Error::TimedOut) if block.0 => {
            let Some(outcome) = wait::patiently(py, wait::timeout(seconds)?, attempt)? else {
                return Ok(None);
            };
            match py.check_signals() {
                Ok(()) => Ok(Some(outcome)),
                Err(raised) => {
                    undo(outcome);
                    Err(raised)
                }
            }
        }
        Err(Error::TimedOut) => Ok(None),
        result => result.map(Some).or_raise(),
    }
}

pub fn wait_on(py: Python<'_>, watch: &Watch<'_>, seconds: Option<f64>) -> PyResult<bool> {
    Ok(eagerly(py, Block(true), seconds, |slice| watch.wait_timeout(slice), drop)?.is_some())
}

/// As [`wait_on`], but first lets a pool's worker do the work that `awaited` stands for.
fn wait_on_work(awaited: &Bound<'_, PyAny>, watch: &Watch<'_>, mut seconds: Option<f64>) -> PyResult<bool> {
    let py = awaited.py();
    if seconds.is_none_or(|seconds| seconds > 0.0) && watch.wait_timeout(Duration::ZERO).is_err() {
        let hook = py.import(intern!(py, "shmpipe._sync"))?.getattr(intern!(py, "before_wait"))?;
        if !hook.is_none() {
            let start = Instant::now();
            hook.call1((awaited,))?;
            seconds = seconds.map(|seconds| seconds - start.elapsed().as_secs_f64());
        }
    }
    wait_on(py, watch, seconds)
}

/// Takes a lock of either kind. `attempt` says whether the last holder died.
fn take_lock(
    py: Python<'_>,
    block: Block,
    seconds: Option<f64>,
    attempt: impl Fn(Duration) -> shmpipe::Result<bool> + Send,
    release: impl Fn() -> bool,
) -> PyResult<bool> {
    let undo = |holder_died: bool| {
        if !holder_died || tell_heir(py, &release).is_ok() {
            release();
        }
    };
    let taken = eagerly(py, block, seconds, attempt, undo)?;
    if taken == Some(true) {
        tell_heir(py, release)?;
    }
    Ok(taken.is_some())
}

/// Warns that a lock came from the dead. If the warning is turned into an exception, releases the lock.
fn tell_heir(py: Python<'_>, release: impl Fn() -> bool) -> PyResult<()> {
    let message = c"the lock's holder ended without releasing it; what it protects may be half changed";
    PyErr::warn(py, &HolderDiedWarning::type_object(py), message, 1).inspect_err(|_| {
        release();
    })
}

/// A count that Python gave, with a `ValueError` where PyO3 would raise `OverflowError`.
fn count<T: TryFrom<i64>>(value: i64) -> PyResult<T> {
    let problem = if value < 0 { "cannot be negative" } else { "is too large" };
    T::try_from(value).map_err(|_| PyValueError::new_err(format!("the value {problem}: {value}")))
}

fn open<T: Handover>(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<T> {
    T::from_descriptor(descriptor::duplicate(descriptor)?, key).or_raise()
}

type Reduction<'py> = (Bound<'py, PyAny>, (Bound<'py, PyAny>, u32));

/// The methods of a class around one of the crate's objects: its own, a `repr` that shows `$state`, and
/// pickling as a descriptor and a key.
macro_rules! shared_methods {
    ($name:ident shows $shown:ident = $state:ident; $($methods:tt)*) => {
        #[pymethods]
        impl $name {
            $($methods)*

            #[staticmethod]
            fn _open(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<Self> {
                open(descriptor, key).map(Self)
            }

            fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Reduction<'py>> {
                let (open, inner) = (this.get_type().getattr(intern!(this.py(), "_open"))?, &this.get().0);
                Ok((open, (descriptor::lend(inner.descriptor(), this)?, inner.key())))
            }

            /// Equal for every handle on one object, in every process.
            #[getter]
            fn _identity(&self) -> PyResult<(u64, u32)> {
                Ok((File::from(self.0.descriptor().try_clone_to_owned()?).metadata()?.ino(), self.0.key()))
            }

            fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
                let state = this.get().0.$state().into_pyobject(this.py())?.to_string();
                Ok(format!("<{}({}={state})>", this.get_type().name()?, stringify!($shown)))
            }
        }
    };
}

/// A lock between threads and processes. If its holder dies, the next taker gets it, with a warning.
#[pyclass(frozen, weakref, module = "shmpipe")]
struct Lock(sync::Lock);

impl Acquirable for Lock {
    #[inline]
    fn take_at_once(&self) -> Option<bool> {
        Some(ManuallyDrop::new(self.0.lock_timeout(Duration::ZERO).ok()?).holder_died())
    }

    #[inline]
    fn give_back(&self) -> bool {
        self.0.force_unlock()
    }
}

shared_methods! {
    Lock shows locked = is_locked;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Lock::new().map(Self).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        let attempt = |slice| Ok(ManuallyDrop::new(self.0.lock_timeout(slice)?).holder_died());
        take_lock(py, block, timeout, attempt, || self.0.force_unlock())
    }

    /// Whether a living process holds the lock.
    fn locked(&self) -> bool {
        self.0.is_locked()
    }

    fn _depth(&self) -> u64 {
        self.0.is_held_by_this_process().into()
    }
}

/// A lock that the thread which holds it can take again.
#[pyclass(frozen, weakref, module = "shmpipe")]
struct RLock(sync::RLock);

impl Acquirable for RLock {
    #[inline]
    fn take_at_once(&self) -> Option<bool> {
        Some(ManuallyDrop::new(self.0.lock_timeout(Duration::ZERO).ok()?).holder_died())
    }

    #[inline]
    fn give_back(&self) -> bool {
        self.0.unlock()
    }

    fn refusal() -> PyErr {
        PyAssertionError::new_err("attempt to release recursive lock not owned by thread")
    }
}

shared_methods! {
    RLock shows locked = is_locked;

    #[new]
    fn new() -> PyResult<Self> {
        sync::RLock::new().map(Self).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        let attempt = |slice| Ok(ManuallyDrop::new(self.0.lock_timeout(slice)?).holder_died());
        take_lock(py, block, timeout, attempt, || self.0.unlock())
    }

    /// Whether a living process holds the lock.
    fn locked(&self) -> bool {
        self.0.is_locked()
    }

    fn _depth(&self) -> u64 {
        self.0.depth()
    }
}

/// A count of permits. Those that a killed process took do not come back.
#[pyclass(frozen, subclass, weakref, module = "shmpipe")]
struct Semaphore(sync::Semaphore);

impl Acquirable for Semaphore {
    #[inline]
    fn take_at_once(&self) -> Option<bool> {
        self.0.try_acquire().ok().map(|()| false)
    }

    #[inline]
    fn give_back(&self) -> bool {
        self.0.release().is_ok()
    }
}

shared_methods! {
    Semaphore shows value = available;

    #[new]
    #[pyo3(signature = (value = 1))]
    fn new(value: i64) -> PyResult<Self> {
        sync::Semaphore::new(count(value)?).map(Self).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        let undo = |()| drop(self.0.release());
        Ok(eagerly(py, block, timeout, |slice| self.0.acquire_timeout(slice), undo)?.is_some())
    }

    /// How many permits are free.
    fn get_value(&self) -> u32 {
        self.0.available()
    }

    /// Whether no permit is free.
    fn locked(&self) -> bool {
        self.0.available() == 0
    }
}

/// A semaphore that refuses to hold more permits than it started with.
#[pyclass(frozen, extends = Semaphore, module = "shmpipe")]
struct BoundedSemaphore;

impl BoundedSemaphore {
    fn around(inner: sync::Semaphore) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Semaphore(inner)).add_subclass(Self)
    }
}

#[pymethods]
impl BoundedSemaphore {
    #[new]
    #[pyo3(signature = (value = 1))]
    fn new(value: i64) -> PyResult<PyClassInitializer<Self>> {
        sync::Semaphore::bounded(count(value)?).map(Self::around).or_raise()
    }

    #[staticmethod]
    fn _open(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<Py<Self>> {
        Py::new(descriptor.py(), Self::around(open(descriptor, key)?))
    }
}

/// The waiters of a `Condition`, which adds the lock.
#[pyclass(frozen, module = "shmpipe._native")]
struct Waiters(sync::Condition);

shared_methods! {
    Waiters shows key = key;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Condition::new().map(Self).or_raise()
    }

    /// Joins the waiters, calls `release`, and says whether a notification came in time.
    fn wait(&self, release: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<bool> {
        let waiter = self.0.enlist().or_raise()?;
        release.call0()?;
        eagerly(release.py(), Block(true), timeout, |slice| waiter.wait_timeout(slice), drop)?;
        Ok(waiter.finish())
    }

    fn notify(&self, count: usize) {
        self.0.notify(count);
    }
}

/// A flag that threads and processes can wait for.
#[pyclass(frozen, weakref, module = "shmpipe")]
struct Event(sync::Event);

shared_methods! {
    Event shows set = is_set;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Event::new().map(Self).or_raise()
    }

    /// Sets the flag, and wakes all who wait.
    fn set(&self) {
        self.0.set();
    }

    /// Clears the flag.
    fn clear(&self) {
        self.0.clear();
    }

    /// Whether the flag is set.
    fn is_set(&self) -> bool {
        self.0.is_set()
    }

    /// Waits until the flag is set, however briefly. False if the time ran out.
    #[pyo3(signature = (timeout = None))]
    fn wait(this: &Bound<'_, Self>, timeout: Option<f64>) -> PyResult<bool> {
        wait_on_work(this, &this.get().0.watch(), timeout)
    }
}

/// A count of things still to do, which can be awaited until it is zero.
#[pyclass(frozen, weakref, module = "shmpipe")]
struct Counter(sync::Counter);

shared_methods! {
    Counter shows value = value;

    #[new]
    #[pyo3(signature = (value = 0))]
    fn new(value: i64) -> PyResult<Self> {
        sync::Counter::new(count(value)?).map(Self).or_raise()
    }

    /// Adds `n`, and returns the new value.
    #[pyo3(signature = (n = 1))]
    fn increment(&self, n: i64) -> PyResult<u64> {
        self.0.increment(count(n)?).or_raise()
    }

    /// Subtracts `n`, and returns the new value. Below zero it raises `ValueError`, and changes nothing.
    #[pyo3(signature = (n = 1))]
    fn decrement(&self, n: i64) -> PyResult<u64> {
        self.0.decrement(count(n)?).or_raise()
    }

    /// The value at this moment.
    #[getter]
    fn value(&self) -> u64 {
        self.0.value()
    }

    /// Waits until the value is zero, however briefly. False if the time ran out.
    #[pyo3(signature = (timeout = None))]
    fn wait(this: &Bound<'_, Self>, timeout: Option<f64>) -> PyResult<bool> {
        wait_on_work(this, &this.get().0.watch(), timeout)
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("HolderDiedWarning", HolderDiedWarning::type_object(module.py()))?;
    module.add_class::<Lock>()?;
    module.add_class::<RLock>()?;
    module.add_class::<Semaphore>()?;
    shortcut::install::<Lock>(module.py())?;
    shortcut::install::<RLock>(module.py())?;
    shortcut::install::<Semaphore>(module.py())?;
    module.add_class::<BoundedSemaphore>()?;
    module.add_class::<Waiters>()?;
    module.add_class::<Event>()?;
    module.add_class::<Counter>()
}
