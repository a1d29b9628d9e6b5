//! The writing side.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use shmpipe::broadcast::{self, PublisherHandle, Sending};
use shmpipe::{Address, Attachment, Error};

use super::end::{End, context, sleeping};
use crate::bytes::{self, Scratch, part, with_bytes};
use crate::codec::Packed;
use crate::connection::errors::closed;
use crate::error::{OrRaise, count, exception};
use crate::wait::{self, Step};

/// Up to this size, copying a message costs less than letting go of the GIL.
const SMALL: usize = 16 << 10;

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct Publisher {
    end: End<broadcast::Publisher>,
    /// `None` once closed, so that its descriptors go then. It is locked only while attached.
    handle: Mutex<Option<PublisherHandle>>,
    #[pyo3(get)]
    address: String,
}

impl Publisher {
    fn handle(&self) -> PyResult<PublisherHandle> {
        self.handle.lock().unwrap_or_else(PoisonError::into_inner).clone().ok_or_else(closed)
    }

    #[inline]
    fn publish(
        &self,
        py: Python<'_>,
        message: &[u8],
        attachments: &[Attachment],
        timeout: Option<f64>,
    ) -> PyResult<()> {
        let (half, timeout) = (self.end.open()?, wait::timeout(timeout)?);
        let mut guard = match timeout {
            None => Some(self.end.lock(py, &half)?),
            Some(_) => self.end.try_lock(&half)?,
        };
        let is_small = attachments.is_empty() && message.len() <= SMALL;
        if is_small && guard.as_mut().is_some_and(|guard| guard.blocking().0.try_send(message).is_ok()) {
            return Ok(());
        }
        // The lock is kept between slices, as another thread's message would abort this one.
        let mut sending = Sending::default();
        let sent = sleeping(py, timeout, |slice| {
            let Some(mut held) =
                guard.take().map_or_else(|| self.end.try_lock(&half), |held| Ok(Some(held)))?
            else {
                return Ok(Err(Error::WouldBlock));
            };
            let sent;
            (sent, guard) = py.detach(|| {
                let sent = held.blocking().0.send_part(message, attachments, &mut sending, slice);
                let goes_on = matches!(sent, Err(Error::TimedOut | Error::Interrupted));
                (sent, goes_on.then_some(held))
            });
            Ok(sent)
        });
        sent?.map_err(|error| self.end.failure(error, exception))
    }
}

#[pymethods]
impl Publisher {
    #[new]
    fn new(address: Option<&str>, capacity: Option<i64>, allow_users: &Bound<'_, PyAny>) -> PyResult<Self> {
        let address = address.map_or_else(|| Ok(Address::unique()), str::parse).or_raise()?;
        let builder = capacity
            .map(count)
            .transpose()?
            .into_iter()
            .fold(context(allow_users)?, |builder, bytes| builder.inbox_capacity(bytes));
        let publisher = broadcast::Publisher::bind_in(&builder.build().or_raise()?, &address).or_raise()?;
        Ok(Self {
            handle: Mutex::new(Some(publisher.handle())),
            address: address.to_string(),
            end: End::new(publisher),
        })
    }

    /// Sends a picklable object to every subscriber. Shared arrays in it travel by reference.
    ///
    /// After `timeout` seconds it raises `TimeoutError`, and no subscriber gets any part of the message.
    #[pyo3(signature = (obj, *, timeout=None))]
    fn send(&self, obj: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<()> {
        let packed = Packed::in_band(obj)?;
        self.publish(obj.py(), &packed.bytes, &packed.attachments, timeout)
    }

    /// As `send`, for the bytes of a bytes-like object.
    #[pyo3(signature = (buf, offset=0, size=None, *, timeout=None))]
    fn send_bytes(
        &self,
        buf: &Bound<'_, PyAny>,
        offset: isize,
        size: Option<isize>,
        timeout: Option<f64>,
    ) -> PyResult<()> {
        with_bytes(buf, |bytes| self.publish(buf.py(), part(bytes, offset, size)?, &[], timeout))
    }

    /// Waits until there are at least `count` subscribers, and returns how many; or raises `TimeoutError`.
    #[pyo3(signature = (count, timeout=None))]
    fn wait_for_subscribers(&self, py: Python<'_>, count: i64, timeout: Option<f64>) -> PyResult<usize> {
        let (handle, wanted) = (self.handle()?, crate::error::count(count)?);
        let waited = sleeping(py, wait::timeout(timeout)?, |slice| {
            Ok(py.detach(|| handle.wait_for_subscribers(wanted, Some(slice))))
        });
        waited?
            .map(|()| handle.subscribers().len().max(wanted))
            .map_err(|error| self.end.failure(error, exception))
    }

    /// Stops serving the subscriber with this `id`, whose calls then raise `ConnectionAbortedError`.
    /// False if it had gone.
    fn disconnect(&self, id: i64) -> PyResult<bool> {
        self.handle().map(|handle| u64::try_from(id).is_ok_and(|id| handle.disconnect(id)))
    }

    /// Frees the address. Subscribers get all that was sent, and then `EOFError`.
    fn close(&self) {
        self.end.close();
        self.handle.lock().unwrap_or_else(PoisonError::into_inner).take().inspect(PublisherHandle::close);
    }

    #[getter(closed)]
    fn is_closed(&self) -> bool {
        self.end.is_closed()
    }

    #[expect(clippy::type_complexity, reason = "the fields of the package's `SubscriberInfo`")]
    fn _subscribers(&self) -> PyResult<Vec<(u64, Option<u32>, u32, u32, bool, u64)>> {
        let all = self.handle()?.subscribers().into_iter();
        Ok(all
            .map(|each| {
                (
                    each.id,
                    each.credentials.pid,
                    each.credentials.uid,
                    each.credentials.gid,
                    each.lossy,
                    each.lag,
                )
            })
            .collect())
    }

    fn _watch_joins(&self, count: i64) -> PyResult<JoinWatch> {
        self.handle()?.watch_joins(crate::error::count(count)?).map(JoinWatch).or_raise()
    }

    fn _send_step(&self, py: Python<'_>, publication: &mut Publication) -> PyResult<Step<()>> {
        let (half, Publication { body, sending }) = (self.end.open()?, publication);
        let Some(mut guard) = self.end.try_lock(&half)? else { return Ok(Step::NOT_YET) };
        let (message, attachments) = match body {
            Body::Object(packed) => (&packed.bytes[..], &packed.attachments[..]),
            Body::Bytes(bytes) => (&bytes[..], &[][..]),
            Body::Copy(bytes) => (&bytes[..], &[][..]),
        };
        let is_small = attachments.is_empty() && message.len() <= SMALL;
        let mut step = move || {
            let publisher = &mut guard.blocking().0;
            let descriptor = publisher.ready_fd()?.as_raw_fd();
            match publisher.try_send_part(message, attachments, sending) {
                Err(Error::WouldBlock) => Ok(Step::Pending(descriptor)),
                sent => sent.map(|()| Step::Done(((),))),
            }
        };
        if is_small { step() } else { py.detach(step) }.map_err(|error| self.end.failure(error, exception))
    }
}

enum Body {
    Object(Packed),
    Bytes(PyBackedBytes),
    /// Of a buffer that could change while the task waits.
    Copy(Scratch),
}

/// A message that goes out over many steps.
#[pyclass(module = "shmpipe._native")]
pub struct Publication {
    body: Body,
    sending: Sending,
}

#[pymethods]
impl Publication {
    #[staticmethod]
    fn of_object(obj: &Bound<'_, PyAny>) -> PyResult<Self> {
        Ok(Self { body: Body::Object(Packed::in_band(obj)?), sending: Sending::default() })
    }

    #[staticmethod]
    fn of_bytes(buf: &Bound<'_, PyAny>, offset: isize, size: Option<isize>) -> PyResult<Self> {
        let body = match buf.cast_exact::<PyBytes>() {
            Ok(whole) if offset == 0 && size.is_none() => Body::Bytes(whole.clone().into()),
            _ => Body::Copy(with_bytes(buf, |bytes| bytes::join(buf.py(), &[part(bytes, offset, size)?]))?),
        };
        Ok(Self { body, sending: Sending::default() })
    }
}

/// A task's wait for subscribers.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct JoinWatch(broadcast::JoinWatch);

#[pymethods]
impl JoinWatch {
    fn step(&self) -> PyResult<Step<()>> {
        let is_met = self.0.is_met().or_raise()?;
        Ok(if is_met { Step::Done(((),)) } else { Step::Pending(self.0.as_fd().as_raw_fd()) })
    }
}
