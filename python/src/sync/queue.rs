//! Queues.

use std::mem;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyAssertionError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyType;
use shmpipe::Error;
use shmpipe::sync::{self, GetOptions, Item, PutOptions, QueueCounts};

use super::blocking::{OwnedWatch, is_ready, wait_on};
use crate::bytes::Scratch;
use crate::cached::name;
use crate::error::{OrRaise, final_class};
use crate::imports::{EMPTY, FULL};
use crate::wait::{self, Block, Step};
use crate::{codec, descriptor};

/// The largest item that is copied with the GIL held.
const SMALL_ITEM: usize = 64 << 10;
/// How long past its timeout a call waits for others who are in the middle of theirs. Until then, `Empty`
/// and `Full` are raised only when they are true.
const GRACE: Duration = Duration::from_secs(1);

/// A first-in, first-out queue of objects, for any number of producers and consumers in any processes.
#[pyclass(frozen, subclass, weakref, generic, module = "shmpipe")]
pub struct Queue {
    /// `None` once closed. It is locked only while attached, and never across a wait.
    open: Mutex<Option<sync::Queue>>,
    /// What still works then, as it does in `multiprocessing`.
    counts: QueueCounts,
}

/// Keeps a queue's descriptors open for a pickle, even if the queue is closed meanwhile.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct QueueDescriptors(sync::Queue);

impl Queue {
    fn around(inner: shmpipe::Result<sync::Queue>) -> PyResult<Self> {
        let inner = inner.or_raise()?;
        Ok(Self { counts: inner.counts().clone(), open: Mutex::new(Some(inner)) })
    }

    #[inline]
    fn slot(&self) -> MutexGuard<'_, Option<sync::Queue>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn handle(&self) -> PyResult<sync::Queue> {
        self.slot().clone().ok_or_else(|| PyValueError::new_err("the queue is closed"))
    }

    /// False if the time ran out.
    #[inline]
    fn add(&self, obj: &Bound<'_, PyAny>, timeout: Option<Duration>, grace: Duration) -> PyResult<bool> {
        let (queue, packed) = (self.handle()?, codec::pack(obj)?);
        packed.send(obj.py(), |packed| {
            let (bytes, options) = (&packed.bytes[..], PutOptions::new().attachments(&packed.attachments));
            let attempt = |slice| queue.put_with(bytes, options.timeout(slice));
            if bytes.len() <= SMALL_ITEM {
                match attempt(Duration::ZERO) {
                    Err(Error::TimedOut) => {}
                    result => return result.map(|()| true).or_raise(),
                }
            }
            wait_with_grace(obj.py(), timeout, grace, || queue.is_full(), attempt)
        })
    }

    #[inline]
    fn remove<'py>(
        &self,
        py: Python<'py>,
        timeout: Option<Duration>,
        grace: Duration,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (queue, mut item, mut bytes) = (self.handle()?, Item::default(), Scratch::new());
        let options = GetOptions::new();
        mem::swap(&mut item.bytes, &mut bytes);
        let got = match queue.get_with(&mut item, options.timeout(Duration::ZERO).max_len(SMALL_ITEM)) {
            Err(Error::TimedOut | Error::TooLarge { .. }) => {
                // Interruptible: an item taken after Ctrl-C would be lost to the exception.
                let attempt = |slice| queue.get_with(&mut item, options.timeout(slice).interruptible());
                wait_with_grace(py, timeout, grace, || queue.is_empty(), attempt)
            }
            result => result.map(|()| true).or_raise(),
        };
        mem::swap(&mut item.bytes, &mut bytes);
        got?.then(|| codec::unpack(py, &bytes, item.attachments)).transpose()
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
        // Nobody expects `Full` of a queue with no limit, however long another producer takes.
        let timeout = self.counts.capacity().and(block.timeout(timeout)?);
        if self.add(obj, timeout, GRACE)? { Ok(()) } else { Err(FULL.raise(obj.py(), ())) }
    }

    /// Removes and returns the oldest object. Raises `Empty` if there is none in time.
    #[pyo3(signature = (block = Block(true), timeout = None), text_signature = "($self, block=True, timeout=None)")]
    fn get<'py>(&self, py: Python<'py>, block: Block, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        self.remove(py, block.timeout(timeout)?, GRACE)?.ok_or_else(|| EMPTY.raise(py, ()))
    }

    /// The same as `put(obj, False)`.
    fn put_nowait(&self, obj: &Bound<'_, PyAny>) -> PyResult<()> {
        self.put(obj, Block(false), None)
    }

    /// The same as `get(False)`.
    fn get_nowait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.get(py, Block(false), None)
    }

    fn _put_step(&self, obj: &Bound<'_, PyAny>, seconds: f64) -> PyResult<Step<()>> {
        Ok(self.add(obj, wait::timeout(Some(seconds))?, Duration::ZERO)?.then_some(()).into())
    }

    fn _get_step<'py>(&self, py: Python<'py>, seconds: f64) -> PyResult<Step<Bound<'py, PyAny>>> {
        self.remove(py, wait::timeout(Some(seconds))?, Duration::ZERO).map(Step::from)
    }

    fn _has_room(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        self.handle()?;
        is_ready(py, seconds, |slice| self.counts.wait_for_room(slice))
    }

    fn _has_item(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        self.handle()?;
        is_ready(py, seconds, |slice| self.counts.wait_for_item(slice))
    }

    /// How many items the queue holds.
    fn qsize(&self) -> usize {
        self.counts.len()
    }

    /// Whether the queue holds no item.
    fn empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// Whether the queue holds `maxsize` items.
    fn full(&self) -> bool {
        self.counts.is_full()
    }

    /// Ends `put` and `get` on this object. It closes its descriptors; other processes go on.
    fn close(&self) {
        let open = self.slot().take();
        drop(open);
    }

    /// Returns at once on a closed queue: there is no feeder thread to wait for.
    fn join_thread(&self) -> PyResult<()> {
        self.slot()
            .is_none()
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
        let owner = Bound::new(this.py(), QueueDescriptors(this.get().handle()?))?;
        // It fails if the program has closed them, and their numbers may be other files' by now.
        owner.get().0.to_fds().or_raise()?;
        let borrowed = owner.get().0.as_fds().into_iter().map(|fd| descriptor::borrowed(fd, &owner));
        Ok((this.get_type().getattr(name!(this.py(), "_open"))?, (borrowed.collect::<PyResult<_>>()?,)))
    }

    #[classmethod]
    fn __init_subclass__(_subclass: &Bound<'_, PyType>) -> PyResult<()> {
        Err(final_class("Queue"))
    }

    fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
        let (name, inner) = (this.get_type().name()?, &this.get().counts);
        Ok(format!("<{name}(qsize={}, maxsize={})>", inner.len(), inner.capacity().unwrap_or(0)))
    }
}

type Reduction<'py> = (Bound<'py, PyAny>, (Vec<Bound<'py, PyAny>>,));

/// As [`wait::in_slices`], but it goes on for `grace` past the timeout unless the call is `hopeless`.
fn wait_with_grace(
    py: Python<'_>,
    timeout: Option<Duration>,
    grace: Duration,
    hopeless: impl Fn() -> bool + Sync,
    mut attempt: impl FnMut(Duration) -> shmpipe::Result<()> + Send,
) -> PyResult<bool> {
    if wait::in_slices(py, timeout, &mut attempt)?.is_some() {
        return Ok(true);
    }
    if grace.is_zero() || hopeless() {
        return Ok(false);
    }
    let briefly = |slice: Duration| match hopeless() {
        true => Ok(false),
        false => attempt(slice.min(Duration::from_millis(1))).map(|()| true),
    };
    Ok(wait::in_slices(py, Some(grace), briefly)? == Some(true))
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
        this.as_super().get().counts.task_done().or_raise()
    }

    /// Waits until `task_done` has been called for every item. False if the time ran out.
    #[pyo3(signature = (timeout = None))]
    fn join(this: &Bound<'_, Self>, timeout: Option<f64>) -> PyResult<bool> {
        wait_on(this.py(), &this.as_super().get().counts.watch(), timeout)
    }

    fn _watch(this: &Bound<'_, Self>) -> OwnedWatch {
        OwnedWatch::new(this.as_super().get().counts.clone(), |counts| counts.watch())
    }

    #[staticmethod]
    fn _open(py: Python<'_>, descriptors: Vec<Bound<'_, PyAny>>) -> PyResult<Py<Self>> {
        Py::new(py, PyClassInitializer::from(Queue::_open(descriptors)?).add_subclass(Self))
    }
}
