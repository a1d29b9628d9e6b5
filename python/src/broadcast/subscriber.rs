//! The reading side.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use shmpipe::broadcast::{self, SubscriberHandle};
use shmpipe::{Attachment, Error, Result};

use super::end::{End, Guard, context, sleeping};
use crate::bytes::{self, Scratch};
use crate::codec;
use crate::connection::errors::receive_failure;
use crate::error::{OrRaise, exception};
use crate::wait::{self, Step};

type Received = (Scratch, Vec<Attachment>);

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct Subscriber {
    end: End<broadcast::Subscriber>,
    handle: SubscriberHandle,
    #[pyo3(get)]
    lossy: bool,
    /// The class of the exception for a gap.
    lagged: Py<PyAny>,
    /// Negative until `fileno` is called. Relaxed: it guards no other memory.
    descriptor: AtomicI32,
}

impl Subscriber {
    /// Runs `call`, and then leaves the descriptor, if it was asked for, readable only while a message waits.
    #[inline]
    fn using<T>(
        &self,
        mut guard: Guard<'_, broadcast::Subscriber>,
        call: impl FnOnce(&mut broadcast::Subscriber) -> Result<T>,
    ) -> Result<T> {
        let subscriber = &mut guard.blocking().0;
        let outcome = call(subscriber);
        if self.descriptor.load(Relaxed) >= 0 {
            let _ = subscriber.try_peek();
        }
        outcome
    }

    /// Repeats `call` without the GIL until it does not time out, or `timeout` does.
    fn blocking<T: Send>(
        &self,
        py: Python<'_>,
        timeout: Option<Duration>,
        call: impl Fn(&mut broadcast::Subscriber, Duration) -> Result<T> + Sync,
    ) -> PyResult<Result<T>> {
        sleeping(py, timeout, |slice| {
            let half = self.end.open()?;
            let Some(guard) = self.end.try_lock(&half)? else { return Ok(Err(Error::WouldBlock)) };
            Ok(py.detach(|| self.using(guard, |subscriber| call(subscriber, slice))))
        })
    }

    /// `None` unless a plain message is there already, which is not worth letting go of the GIL for.
    #[inline]
    fn receive_at_once(&self) -> PyResult<Option<Received>> {
        let (half, mut bytes) = (self.end.open()?, Scratch::new());
        let Some(mut guard) = half.try_lock().filter(|_| self.descriptor.load(Relaxed) < 0) else {
            return Ok(None);
        };
        Ok(guard.blocking().0.try_recv_plain(&mut bytes).then(|| (bytes, Vec::new())))
    }

    #[inline]
    fn receive(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Received> {
        let timeout = wait::timeout(timeout)?;
        match self.receive_at_once()? {
            Some(received) => Ok(received),
            None => self.blocking(py, timeout, receive_within)?.map_err(|error| self.failure(py, error)),
        }
    }

    #[cold]
    fn failure(&self, py: Python<'_>, error: Error) -> PyErr {
        crate::thread_exit::protect();
        self.end.failure(error, |error| match error {
            Error::Lagged { missed } => {
                self.lagged.bind(py).call1((missed,)).map_or_else(|error| error, PyErr::from_value)
            }
            error => receive_failure(error),
        })
    }
}

fn receive_within(subscriber: &mut broadcast::Subscriber, timeout: Duration) -> Result<Received> {
    let mut bytes = Scratch::new();
    subscriber.recv_into_timeout(&mut bytes, timeout)?;
    Ok((bytes, subscriber.take_attachments()))
}

#[pymethods]
impl Subscriber {
    #[new]
    fn new(
        py: Python<'_>,
        address: &str,
        lossy: bool,
        timeout: Option<f64>,
        allow_users: &Bound<'_, PyAny>,
        lagged: Py<PyAny>,
    ) -> PyResult<Self> {
        let options =
            broadcast::Subscriber::options().lossy(lossy).context(&context(allow_users)?.build().or_raise()?);
        let options = options.timeout(wait::timeout(timeout)?.unwrap_or(Duration::MAX));
        // Not begun again after a signal, since the publisher may have counted the first try.
        let subscriber =
            wait::interruptible(py, Arc::default(), || options.connect(address))?.map_err(exception)?;
        let (handle, descriptor) = (subscriber.handle(), AtomicI32::new(-1));
        Ok(Self { end: End::new(subscriber), handle, lossy, lagged, descriptor })
    }

    /// Waits for an object. Raises `EOFError` once the publisher has gone and all that it sent has been
    /// received, `Lagged` in place of the messages that a lossy subscriber has missed, and `TimeoutError`
    /// after `timeout` seconds.
    #[pyo3(signature = (*, timeout=None))]
    fn recv<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Bound<'py, PyAny>> {
        let (bytes, attachments) = self.receive(py, timeout)?;
        codec::unpack(py, &bytes, attachments)
    }

    /// As `recv`, for the bytes of a message.
    #[pyo3(signature = (*, timeout=None))]
    fn recv_bytes<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Bound<'py, PyBytes>> {
        bytes::to_python(py, &self.receive(py, timeout)?.0)
    }

    /// Whether, within `timeout` seconds, a receive would return or raise at once.
    #[pyo3(signature = (timeout=Some(0.0)), text_signature = "($self, timeout=0.0)")]
    fn poll(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let wait = |subscriber: &mut broadcast::Subscriber, slice| subscriber.wait_for_message(Some(slice));
        match self.blocking(py, wait::timeout(timeout)?, wait)? {
            Ok(()) => Ok(true),
            Err(Error::TimedOut) => Ok(false),
            Err(Error::Closed | Error::PeerDied | Error::Disconnected) if !self.end.is_closed() => Ok(true),
            Err(error) => Err(self.failure(py, error)),
        }
    }

    /// A descriptor for `select`, which is readable when `poll` is worth calling.
    fn fileno(&self, py: Python<'_>) -> PyResult<RawFd> {
        let half = self.end.open()?;
        if self.descriptor.load(Relaxed) < 0 {
            let expose = |subscriber: &mut broadcast::Subscriber| {
                subscriber.ready_fd().map(|fd| self.descriptor.store(fd.as_raw_fd(), Relaxed))
            };
            self.using(self.end.lock(py, &half)?, expose).or_raise()?;
        }
        Ok(self.descriptor.load(Relaxed))
    }

    /// Lets the publisher go on without this subscriber. Calls that other threads are waiting in raise `OSError`.
    fn close(&self) {
        self.end.close();
        self.handle.close();
    }

    #[getter(closed)]
    fn is_closed(&self) -> bool {
        self.end.is_closed()
    }

    /// Waits for up to `seconds`. With `None` it gives the descriptor to wait on.
    fn _recv_step<'py>(
        &self,
        py: Python<'py>,
        unpickle: bool,
        seconds: Option<f64>,
    ) -> PyResult<Step<Bound<'py, PyAny>>> {
        let (timeout, mut descriptor) = (wait::timeout(seconds)?, -1);
        let mut step = |subscriber: &mut broadcast::Subscriber| {
            if let Some(timeout) = timeout.filter(|timeout| !timeout.is_zero()) {
                return receive_within(subscriber, timeout);
            }
            let mut bytes = Scratch::new();
            if timeout.is_none() {
                descriptor = subscriber.ready_fd()?.as_raw_fd();
            }
            subscriber.try_recv_into(&mut bytes).map(|()| (bytes, subscriber.take_attachments()))
        };
        let received = match self.receive_at_once()? {
            Some(received) => Ok(received),
            None => match self.end.try_lock(&*self.end.open()?)? {
                Some(guard) => py.detach(|| self.using(guard, &mut step)),
                None => Err(Error::WouldBlock),
            },
        };
        Ok(Step::Done((match received {
            Ok((bytes, attachments)) if unpickle => codec::unpack(py, &bytes, attachments)?,
            Ok((bytes, _)) => bytes::to_python(py, &bytes)?.into_any(),
            Err(Error::WouldBlock | Error::TimedOut | Error::Interrupted) => {
                return Ok(Step::Pending(descriptor));
            }
            Err(error) => return Err(self.failure(py, error)),
        },)))
    }
}
