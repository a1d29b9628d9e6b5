//! Events and counters.

use std::time::{Duration, Instant};

use pyo3::prelude::*;
use shmpipe::sync::{self, Watch};

use super::blocking::{OwnedWatch, wait_on};
use super::pickling::shared_methods;
use crate::error::{OrRaise, count};
use crate::imports::BEFORE_WAIT;

/// A flag that threads and processes can wait for.
#[pyclass(frozen, weakref, module = "shmpipe")]
pub struct Event(sync::Event);

impl Event {
    fn around(inner: sync::Event) -> Self {
        Self(inner)
    }
}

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

    fn _watch(&self) -> OwnedWatch {
        OwnedWatch::new(self.0.clone(), |inner| inner.watch())
    }
}

/// A count of things still to do, which can be awaited until it is zero.
#[pyclass(frozen, weakref, module = "shmpipe")]
pub struct Counter(sync::Counter);

impl Counter {
    fn around(inner: sync::Counter) -> Self {
        Self(inner)
    }
}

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

    fn _watch(&self) -> OwnedWatch {
        OwnedWatch::new(self.0.clone(), |inner| inner.watch())
    }
}

/// As [`wait_on`], but first lets a pool's worker do the work that `awaited` stands for.
fn wait_on_work(awaited: &Bound<'_, PyAny>, watch: &Watch<'_>, mut seconds: Option<f64>) -> PyResult<bool> {
    let py = awaited.py();
    if seconds.is_none_or(|seconds| seconds > 0.0) && watch.wait_timeout(Duration::ZERO).is_err() {
        let start = Instant::now();
        BEFORE_WAIT.get(py)?.call1((awaited,))?;
        seconds = seconds.map(|seconds| seconds - start.elapsed().as_secs_f64());
    }
    wait_on(py, watch, seconds)
}
