//! A queue of pickles whose receivers can sleep with no timer.
//!
//! A wait on a plain queue wakes several times a second, to look for a dead holder of its locks. So a
//! receiver here waits in the queue only briefly. Then it sets the low bit of a shared word, looks at the
//! queue once more, and sleeps. A sender that finds the bit set wakes it. The other bits count how often it
//! was cleared, so that a receiver on its way to sleep cannot miss that.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, fence};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList, PyTuple};
use shmpipe::Error;
use shmpipe::sync::{self, GetOptions, Item, PutOptions};

use super::words::Words;
use crate::error::{OrRaise, exception};
use crate::sync::Queue;
use crate::{bytes, codec, wait};

/// The largest pickle that is copied with the GIL held.
const SMALL: usize = 64 << 10;
/// Room for a typical pickle, so that reading one allocates once.
const TYPICAL: usize = 512;
/// The taker's number in a queue that has one receiving process.
const ONLY_TAKER: u32 = 0;

/// An item, and why its contents were lost, if they were.
struct Received(Item, Option<Error>);

impl Received {
    /// `(tag, pickle, attachments)`, with an exception in place of attachments that were lost.
    fn into_message(self, py: Python<'_>) -> PyResult<Bound<'_, PyTuple>> {
        let Self(item, loss) = self;
        let objects: PyResult<Vec<_>> = match loss {
            Some(error) => Err(exception(error)),
            None => item.attachments.into_iter().map(|attachment| codec::to_object(py, attachment)).collect(),
        };
        match objects.and_then(|objects| Ok((bytes::to_python(py, &item.bytes)?, objects))) {
            Ok((pickle, objects)) => (item.tag, pickle, objects).into_pyobject(py),
            Err(error) => (item.tag, PyBytes::new(py, &[]), error.into_value(py)).into_pyobject(py),
        }
    }
}

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct MessageQueue {
    queue: sync::Queue,
    words: Py<Words>,
    word: usize,
    /// An eventfd for a receiver that sleeps in `poll`. Without one, receivers sleep on the word.
    doorbell: Option<RawFd>,
    /// What `peek` took from the queue. It stays locked while a thread waits there, which keeps the order.
    taken: Mutex<Option<Received>>,
    /// The message that `peek` gives. It is locked only while attached.
    first: Mutex<Option<Py<PyTuple>>>,
}

impl MessageQueue {
    /// Relaxed everywhere: the fences in `wake` and `announce_sleep` order it.
    fn sleep_word(&self) -> &AtomicU32 {
        // SAFETY: the word is aligned and lives as long as `self`. All processes use only this half of it.
        unsafe { AtomicU32::from_ptr(self.words.get().all()[self.word].as_ptr().cast()) }
    }

    fn futex(&self, operation: libc::c_int, value: u32, timeout: Option<&libc::timespec>) -> libc::c_long {
        let timeout = timeout.map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the word and the timeout outlive the call.
        unsafe { libc::syscall(libc::SYS_futex, self.sleep_word().as_ptr(), operation, value, timeout) }
    }

    /// Takes a small item if that needs no wait.
    #[inline]
    fn get_at_once(&self, taker: u32) -> Option<Received> {
        let mut item = Item::default();
        (!self.queue.is_empty()).then(|| item.bytes.reserve(TYPICAL))?;
        let options = GetOptions::new().taker(taker).timeout(Duration::ZERO).max_len(SMALL);
        match self.queue.get_with(&mut item, options) {
            Ok(()) => Some(Received(item, None)),
            Err(loss @ Error::InvalidData(_)) => Some(Received(item, Some(loss))),
            Err(_) => None,
        }
    }

    fn get(&self, taker: u32, timeout: Duration) -> shmpipe::Result<Option<Received>> {
        let (mut item, options) = (Item::default(), GetOptions::new().taker(taker).timeout(timeout));
        item.bytes.reserve(TYPICAL);
        match self.queue.get_with(&mut item, options) {
            Ok(()) => Ok(Some(Received(item, None))),
            Err(Error::TimedOut) => Ok(None),
            Err(loss @ Error::InvalidData(_)) => Ok(Some(Received(item, Some(loss)))),
            // Such as no descriptor or address space for its attachments. It must not block those after it.
            Err(loss) => match self.queue.get_with(&mut item, options.without_attachments()) {
                Ok(()) => Ok(Some(Received(item, Some(loss)))),
                Err(Error::TimedOut) => Ok(None),
                Err(error) => Err(error),
            },
        }
    }

    fn first(&self, py: Python<'_>) -> Option<Py<PyTuple>> {
        lock(&self.first).as_ref().map(|message| message.clone_ref(py))
    }
}

#[pymethods]
impl MessageQueue {
    #[new]
    fn new(queue: &Queue, words: Py<Words>, word: usize, doorbell: Option<RawFd>) -> PyResult<Self> {
        words.get().check(&(word..word.saturating_add(1)))?;
        let (taken, first) = Default::default();
        Ok(Self { queue: queue.handle()?, words, word, doorbell, taken, first })
    }

    /// Adds a message, and wakes a receiver if any sleeps.
    fn send(&self, tag: u64, pickle: &[u8], attachments: &Bound<'_, PyList>) -> PyResult<()> {
        let py = attachments.py();
        let attachments =
            attachments.iter().map(|object| codec::to_attachment(&object)).collect::<PyResult<Vec<_>>>()?;
        let options = PutOptions::new().attachments(&attachments).tag(tag);
        let attempt = |slice| self.queue.put_with(pickle, options.timeout(slice));
        match if pickle.len() <= SMALL { attempt(Duration::ZERO) } else { Err(Error::TimedOut) } {
            Err(Error::TimedOut) => wait::in_slices(py, None, attempt).map(drop)?,
            result => result.or_raise()?,
        }
        self.wake();
        Ok(())
    }

    /// Wakes one receiver, if any sleeps.
    fn wake(&self) {
        // SeqCst: pairs with the fence in `announce_sleep`, so that one side sees the other's write.
        fence(SeqCst);
        let state = self.sleep_word().load(Relaxed);
        if state & 1 == 0 {
            return;
        }
        let clear = || self.sleep_word().compare_exchange(state, state.wrapping_add(1), Relaxed, Relaxed);
        if let Some(doorbell) = self.doorbell {
            let _ = clear();
            // SAFETY: it takes any number, and the Python subclass keeps this one open.
            unsafe { libc::eventfd_write(doorbell, 1) };
        } else if self.futex(libc::FUTEX_WAKE, 1, None) == 0 {
            let _ = clear();
            // One may have fallen asleep since, and no later sender would know.
            self.futex(libc::FUTEX_WAKE, i32::MAX as u32, None);
        }
    }

    /// Asks senders for a wake-up, and returns the state to `sleep` on. `None` if a message waits.
    fn announce_sleep(&self) -> Option<u32> {
        let state = self.sleep_word().fetch_or(1, Relaxed) | 1;
        // SeqCst: pairs with the fence in `wake`.
        fence(SeqCst);
        self.queue.is_empty().then_some(state)
    }

    /// Sleeps until a sender or a signal wakes this thread, or the time is up.
    fn sleep(&self, py: Python<'_>, state: u32, seconds: f64) {
        let timeout = Duration::try_from_secs_f64(seconds)
            .ok()
            .map(|time| libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ });
        py.detach(|| self.futex(libc::FUTEX_WAIT, state, timeout.as_ref()));
    }

    /// Removes the oldest message, with a receipt for `taker`. No signal ends the wait, so keep it short.
    fn take<'py>(&self, py: Python<'py>, taker: u32, seconds: f64) -> PyResult<Option<Bound<'py, PyTuple>>> {
        let timeout = brief(seconds)?;
        let received = match self.get_at_once(taker) {
            None => py.detach(|| self.get(taker, timeout)).or_raise()?,
            received => received,
        };
        received.map(|received| received.into_message(py)).transpose()
    }

    /// As `take`, but the message comes again until it is given to `pop`, in any thread of this process. So
    /// an exception from a signal handler loses nothing. With `only_small` it also gives `None` for a
    /// large message.
    fn peek(&self, py: Python<'_>, seconds: f64, only_small: bool) -> PyResult<Option<Py<PyTuple>>> {
        let (timeout, mut waited) = (brief(seconds)?, false);
        while lock(&self.first).is_none() {
            if let Ok(mut taken) = self.taken.try_lock() {
                *taken = taken.take().or_else(|| self.get_at_once(ONLY_TAKER));
                if let Some(received) =
                    taken.take_if(|received| !only_small || received.0.bytes.len() <= SMALL)
                {
                    drop(taken);
                    let message = received.into_message(py)?.unbind();
                    *lock(&self.first) = Some(message);
                    break;
                }
            }
            if std::mem::replace(&mut waited, true) {
                break;
            }
            let fill = || {
                let mut taken = lock(&self.taken);
                if taken.is_none() {
                    *taken = self.get(ONLY_TAKER, timeout)?;
                }
                Ok(())
            };
            py.detach(fill).or_raise()?;
        }
        Ok(self.first(py))
    }

    /// Drops the message that `peek` gave, unless another thread has done so.
    fn pop(&self, message: &Bound<'_, PyAny>) {
        let popped = lock(&self.first).take_if(|first| first.is(message));
        drop(popped);
    }

    /// At least as many messages as are still to be received.
    fn backlog(&self) -> usize {
        self.queue.len() + usize::from(lock(&self.first).is_some()) + {
            usize::from(self.taken.try_lock().map_or(true, |taken| taken.is_some()))
        }
    }

    /// Removes and returns the tag of the last message that `taker` took.
    fn take_receipt(&self, py: Python<'_>, taker: u32) -> PyResult<Option<u64>> {
        Ok(wait::in_slices(py, None, |slice| self.queue.take_receipt_timeout(taker, slice))?.flatten())
    }
}

fn brief(seconds: f64) -> PyResult<Duration> {
    Ok(wait::timeout(Some(seconds))?.unwrap_or(wait::SLICE).min(wait::SLICE))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
