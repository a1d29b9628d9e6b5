//! Queues.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyAssertionError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyType;
use shmpipe::Error;
use shmpipe::sync::{self, GetOptions, Item, PutOptions};

use super::blocking::wait_on;
use crate::cached::name;
use crate::error::{OrRaise, exception, final_class};
use crate::imports::{EMPTY, FULL};
use crate::wait::{self, Block};
use crate::{codec, descriptor};

/// The largest item that is copied with the GIL held.
const SMALL_ITEM: usize = 64 << 10;
/// Room for a typical item, so that reading one allocates once.
const TYPICAL_ITEM: usize = 512;
/// How long past its timeout a call waits for others who are in the middle of theirs. Until then, `Empty`
/// and `Full` are raised only when they are true.
const GRACE: Duration = Duration::from_secs(1);

/// A first-in, first-out queue of objects, for any number of producers and consumers in any processes.
#[pyclass(frozen, subclass, weakref, generic, module = "shmpipe")]
pub struct Queue {
    inner: sync::Queue,
    /// Relaxed: the GIL orders it.
    closed: AtomicBool,
}

impl Queue {
    fn around(inner: shmpipe::Result<sync::Queue>) -> PyResult<Self> {
        Ok(Self { inner: inner.or_raise()?, closed: AtomicBool::new(false) })
    }

    #[inline]
    fn check_open(&self) -> PyResult<()> {
        if self.closed.load(Relaxed) { Err(PyValueError::new_err("the queue is closed")) } else { Ok(()) }
    }

    fn add(&self, obj: &Bound<'_, PyAny>, timeout: Option<Duration>, tag: u64) -> PyResult<()> {
        self.check_open()?;
        let packed = codec::pack(obj)?;
        let (bytes, options) =
            (&packed.bytes[..], PutOptions::new().attachments(&packed.attachments).tag(tag));
        let attempt = |slice| self.inner.put_with(bytes, options.timeout(slice));
        if bytes.len() <= SMALL_ITEM {
            match attempt(Duration::ZERO) {
                Err(Error::TimedOut) => {}
                result => return result.or_raise(),
            }
        }
        // Nobody expects `Full` of a queue with no limit, however long another producer takes.
        let timeout = self.inner.capacity().and(timeout);
        wait_with_grace(obj.py(), timeout, || self.inner.is_full(), attempt)?
            .ok_or_else(|| FULL.raise(obj.py(), ()))
    }

    fn remove<'py>(
        &self,
        py: Python<'py>,
        timeout: Option<Duration>,
        options: GetOptions,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.check_open()?;
        let mut item = Item::default();
        item.bytes.reserve(TYPICAL_ITEM);
        match self.inner.get_with(&mut item, options.timeout(Duration::ZERO).max_len(SMALL_ITEM)) {
            Err(Error::TimedOut | Error::TooLarge { .. }) => {
                // Interruptible: an item taken after Ctrl-C would be lost to the exception.
                let attempt = |slice| self.inner.get_with(&mut item, options.timeout(slice).interruptible());
                wait_with_grace(py, timeout, || self.inner.is_empty(), attempt)?
                    .ok_or_else(|| EMPTY.raise(py, ()))?;
            }
            result => result.or_raise()?,
        }
        codec::unpack(py, &item.bytes, item.attachments)
    }
}

#[pymethods]
impl Queue {
    #[new]
    #[pyo3(signature = (maxsize = 0))]
    fn new(maxsize: i64) -> PyResult<Self> {
        Self::around(if maxsize > 0 { sync::Queue::bounded(maxsize as usize) } else { sync::Queue::new() })
    }

    /// Adds `obj`, which is pickled here and now. Raises `Full` if there is no room in time.
    #[pyo3(
        signature = (obj, block = Block(true), timeout = None),
        text_signature = "($self, obj, block=True, timeout=None)"
    )]
    fn put(&self, obj: &Bound<'_, PyAny>, block: Block, timeout: Option<f64>) -> PyResult<()> {
        self.add(obj, block.timeout(timeout)?, 0)
    }

    /// Removes and returns the oldest object. Raises `Empty` if there is none in time.
    #[pyo3(signature = (block = Block(true), timeout = None), text_signature = "($self, block=True, timeout=None)")]
    fn get<'py>(&self, py: Python<'py>, block: Block, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        self.remove(py, block.timeout(timeout)?, GetOptions::new())
    }

    /// The same as `put(obj, False)`.
    fn put_nowait(&self, obj: &Bound<'_, PyAny>) -> PyResult<()> {
        self.put(obj, Block(false), None)
    }

    /// The same as `get(False)`.
    fn get_nowait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.get(py, Block(false), None)
    }

    /// As `put`, with a number that names `obj` in a consumer's receipt.
    fn _put_tagged(&self, obj: &Bound<'_, PyAny>, tag: u64) -> PyResult<()> {
        self.add(obj, None, tag)
    }

    /// As `get`, and the same step writes the object's tag into the receipt of `taker`.
    #[pyo3(signature = (taker, timeout = None))]
    fn _get_as<'py>(&self, py: Python<'py>, taker: u32, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        self.remove(py, wait::timeout(timeout)?, GetOptions::new().taker(taker))
    }

    /// Removes and returns the tag of the last item that `taker` got, or `None`.
    fn _take_receipt(&self, py: Python<'_>, taker: u32) -> PyResult<Option<u64>> {
        Ok(wait::in_slices(py, None, |slice| self.inner.take_receipt_timeout(taker, slice))?.flatten())
    }

    /// How many items the queue holds.
    fn qsize(&self) -> usize {
        self.inner.len()
    }

    /// Whether the queue holds no item.
    fn empty(&self) -> bool {
        self.inner.is_empty()
    }

    /// Whether the queue holds `maxsize` items.
    fn full(&self) -> bool {
        self.inner.is_full()
    }

    /// Ends `put` and `get` on this object. Other processes go on, and what was put stays.
    fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    /// Returns at once on a closed queue: there is no feeder thread to wait for.
    fn join_thread(&self) -> PyResult<()> {
        self.closed
            .load(Relaxed)
            .then_some(())
            .ok_or_else(|| PyAssertionError::new_err("the queue is not closed"))
    }

    /// Does nothing: there is no feeder thread, and exiting never waits for a consumer.
    fn cancel_join_thread(&self) {}

    #[staticmethod]
    fn _open(descriptors: Vec<Bound<'_, PyAny>>) -> PyResult<Self> {
        let descriptors = descriptors.iter().map(descriptor::duplicate).collect::<PyResult<_>>()?;
        Self::around(sync::Queue::from_fds(descriptors))
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Reduction<'py>> {
        let lent = this.get().inner.as_fds().into_iter().map(|fd| descriptor::borrowed(fd, this));
        Ok((this.get_type().getattr(name!(this.py(), "_open"))?, (lent.collect::<PyResult<_>>()?,)))
    }

    #[classmethod]
    fn __init_subclass__(_subclass: &Bound<'_, PyType>) -> PyResult<()> {
        Err(final_class("Queue"))
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        let (name, inner) = (this.get_type().name()?, &this.get().inner);
        Ok(format!("<{name}(qsize={}, maxsize={})>", inner.len(), inner.capacity().unwrap_or(0)))
    }
}

type Reduction<'py> = (Bound<'py, PyAny>, (Vec<Bound<'py, PyAny>>,));

/// As [`wait::in_slices`], but it goes on for [`GRACE`] past the timeout unless the call is `hopeless`.
fn wait_with_grace(
    py: Python<'_>,
    timeout: Option<Duration>,
    hopeless: impl Fn() -> bool,
    mut attempt: impl FnMut(Duration) -> shmpipe::Result<()> + Send,
) -> PyResult<Option<()>> {
    let timed = timeout.map(|timeout| (timeout, Instant::now()));
    loop {
        let slice = match timed.map(|(timeout, start)| (timeout, start.elapsed())) {
            None => wait::SLICE,
            Some((timeout, elapsed)) if elapsed < timeout => wait::SLICE.min(timeout - elapsed),
            Some((timeout, elapsed)) if hopeless() || elapsed - timeout > GRACE => return Ok(None),
            Some(_) => Duration::from_millis(1),
        };
        match py.detach(|| attempt(slice)) {
            Err(Error::TimedOut | Error::Interrupted) => py.check_signals()?,
            result => return result.map(Some).map_err(exception),
        }
    }
}

/// A queue that also counts which of its items have been dealt with.
#[pyclass(frozen, extends = Queue, module = "shmpipe")]
pub struct JoinableQueue;

#[pymethods]
impl JoinableQueue {
    #[new]
    #[pyo3(signature = (maxsize = 0))]
    fn new(maxsize: i64) -> PyResult<PyClassInitializer<Self>> {
        Ok(PyClassInitializer::from(Queue::new(maxsize)?).add_subclass(Self))
    }

    /// Says that the work on one item is done.
    fn task_done(this: &Bound<'_, Self>) -> PyResult<()> {
        this.as_super().get().inner.task_done().or_raise()
    }

    /// Waits until `task_done` has been called for every item. False if the time ran out.
    #[pyo3(signature = (timeout = None))]
    fn join(this: &Bound<'_, Self>, timeout: Option<f64>) -> PyResult<bool> {
        wait_on(this.py(), &this.as_super().get().inner.watch(), timeout)
    }

    #[staticmethod]
    fn _open(py: Python<'_>, descriptors: Vec<Bound<'_, PyAny>>) -> PyResult<Py<Self>> {
        Py::new(py, PyClassInitializer::from(Queue::_open(descriptors)?).add_subclass(Self))
    }
}
