//! Single attempts to receive, or to look for a message. None needs the GIL.

use std::os::fd::RawFd;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use shmpipe::{Attachment, Error, Receiver, Result};

use super::ends::Ends;
use super::half::HalfGuard;
use crate::bytes::{Scratch, to_python};
use crate::codec;

pub enum Attempt<T> {
    Done(T),
    TimedOut,
    WaitOn(RawFd),
    /// Another thread or process has the receiver, and nothing tells when that ends.
    Busy,
}

pub struct Received {
    pub bytes: Scratch,
    pub attachments: Vec<Attachment>,
}

impl Received {
    #[inline]
    pub fn into_object(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        codec::unpack(py, &self.bytes, self.attachments)
    }

    pub fn into_parts(self, py: Python<'_>) -> PyResult<(Bound<'_, PyBytes>, Vec<Bound<'_, PyAny>>)> {
        let objects = self.attachments.into_iter().map(|attachment| codec::to_object(py, attachment));
        Ok((to_python(py, &self.bytes)?, objects.collect::<PyResult<_>>()?))
    }
}

#[inline]
pub fn message(ends: &Ends, timeout: Duration) -> Result<Attempt<Received>> {
    with_receiver(ends, true, |guard| {
        let (receiver, mut bytes) = (guard.blocking(), Scratch::new());
        receiver.recv_into_timeout(&mut bytes, timeout)?;
        Ok(Attempt::Done(Received { bytes, attachments: receiver.take_attachments() }))
    })
}

pub fn message_or_descriptor(ends: &Ends) -> Result<Attempt<Received>> {
    with_receiver(ends, true, |guard| {
        let ((receiver, descriptor), mut bytes) = (guard.watched()?, Scratch::new());
        match receiver.try_recv_into(&mut bytes) {
            Ok(()) => Ok(Attempt::Done(Received { bytes, attachments: receiver.take_attachments() })),
            Err(Error::WouldBlock) => Ok(Attempt::WaitOn(descriptor)),
            Err(error) => Err(error),
        }
    })
}

/// Done when a receive would not have to wait for its message to begin, or would report the end.
#[inline]
pub fn peek(ends: &Ends, timeout: Duration) -> Result<Attempt<()>> {
    peek_with(ends, |guard| guard.blocking().wait_for_message(Some(timeout)).map(Attempt::Done))
}

pub fn peek_or_descriptor(ends: &Ends) -> Result<Attempt<()>> {
    peek_with(ends, |guard| {
        let (receiver, descriptor) = guard.watched()?;
        match receiver.try_peek() {
            Err(Error::WouldBlock) => Ok(Attempt::WaitOn(descriptor)),
            result => result.map(Attempt::Done),
        }
    })
}

/// A look leaves an end of a pipe to the process that received on it last, which may be doing so now. An
/// end whose descriptor was given out is taken, as nothing else would make that readable.
#[inline]
fn peek_with(
    ends: &Ends,
    look: impl FnOnce(&mut HalfGuard<'_, Receiver>) -> Result<Attempt<()>>,
) -> Result<Attempt<()>> {
    with_receiver(ends, ends.is_exposed(), |guard| match look(guard) {
        Err(Error::Closed | Error::PeerDied) => Ok(Attempt::Done(())),
        Err(Error::InUse(_)) if guard.blocking().is_ready_for_its_holder() => Ok(Attempt::Done(())),
        Err(Error::InUse(_)) => Ok(Attempt::Busy),
        outcome => outcome,
    })
}

#[inline]
fn with_receiver<T>(
    ends: &Ends,
    takes_over: bool,
    attempt: impl FnOnce(&mut HalfGuard<'_, Receiver>) -> Result<Attempt<T>>,
) -> Result<Attempt<T>> {
    let guard = (!ends.is_wanted_by_another_thread()).then(|| ends.receiver.try_lock());
    let Some(mut guard) = guard.flatten() else { return Ok(Attempt::Busy) };
    guard.blocking().set_takes_over(takes_over);
    let outcome = attempt(&mut guard);
    ends.rearm(&mut guard);
    match outcome {
        Err(Error::TimedOut | Error::Interrupted) => Ok(Attempt::TimedOut),
        outcome => outcome,
    }
}
