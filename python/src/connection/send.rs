//! Sending: in one blocking call, or in steps for asyncio.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use shmpipe::{Attachment, Error, Sender, mio};

use super::buffers::{self, Part};
use super::ends::Ends;
use super::errors::{closed, send_failure};
use super::half::HalfGuard;
use super::send_lock::HeldSendLock;
use crate::bytes::{self, Scratch, part, with_bytes};
use crate::codec::{self, Packed};
use crate::error::OrRaise;
use crate::wait::{self, Slices, Step};

/// Up to this size, copying a message costs less than letting go of the GIL.
const SMALL: usize = 16 << 10;

/// The pickle with zeros behind it, if ordinary arrays were copied for it. The copies take no room in the
/// ring, so without that a sender could run ahead of its reader until memory ran out.
#[inline]
pub fn padded(py: Python<'_>, packed: &Packed) -> PyResult<Option<Scratch>> {
    // A ring of 2 MiB then holds 64 MiB of copies or 2 messages, or else 256 MiB or 48 messages.
    let len = match packed.by_value {
        true => (packed.copied_bytes / 32).min(1000 << 10),
        false => (packed.copied_bytes / 128).min(40 << 10),
    };
    (len > 0).then(|| bytes::join(py, &[&packed.bytes, &vec![0; len]])).transpose()
}

#[inline]
pub fn message(py: Python<'_>, ends: &Ends, bytes: &[u8], attachments: &[Attachment]) -> PyResult<()> {
    let mut sender = ends.sender.lock(py)?;
    let among_processes = ends.send_lock.as_ref().map(|lock| lock.acquire(py, &ends.closed)).transpose()?;
    if attachments.is_empty() && bytes.len() <= SMALL && sender.blocking().try_send(bytes).is_ok() {
        return Ok(());
    }
    let slices = Slices::new(py, None)?;
    if slices.is_cooperative() {
        return among_greenlets(slices, ends, sender, bytes, attachments);
    }
    let send = move || {
        let result = sender.blocking().send_with(bytes, attachments);
        drop(among_processes);
        result
    };
    wait::interruptible(py, ends.closed.clone(), send)?.map_err(send_failure)
}

/// Under gevent the reader may be another greenlet, and none can run inside a blocking send.
#[cold]
fn among_greenlets(
    mut slices: Slices<'_>,
    ends: &Ends,
    mut sender: HalfGuard<'_, Sender>,
    bytes: &[u8],
    attachments: &[Attachment],
) -> PyResult<()> {
    let attachments = attachments.iter().map(codec::duplicate).collect::<PyResult<_>>()?;
    let (mut message, sender) =
        (mio::Outgoing::with_attachments(bytes, attachments), sender.watched().or_raise()?.0);
    let failure = loop {
        match sender.try_send_outgoing(&mut message) {
            // Relaxed: the flag guards no other memory.
            Err(Error::WouldBlock) if ends.closed.load(Relaxed) => break closed(),
            Err(Error::WouldBlock) => {}
            result => return result.map_err(send_failure),
        }
        if let Err(raised) = slices.sleep() {
            break raised;
        }
    };
    abort_unfinished(sender.as_blocking());
    Err(failure)
}

fn abort_unfinished(sender: &mut Sender) {
    // Whatever comes next aborts it, and a reservation that is dropped sends nothing.
    drop(sender.try_reserve(0));
}

enum Body {
    Pickle(codec::Message),
    Bytes(PyBackedBytes),
    /// Of a buffer that could change while the task waits, or of a pickle that needed padding.
    Copy(Scratch),
}

/// Two owners, as [`mio::Outgoing`] does not lend its message.
#[derive(Clone)]
struct SharedBody(Arc<Body>);

impl AsRef<[u8]> for SharedBody {
    fn as_ref(&self) -> &[u8] {
        match &*self.0 {
            Body::Pickle(packed) => &packed.bytes,
            Body::Bytes(bytes) => bytes,
            Body::Copy(bytes) => bytes,
        }
    }
}

/// A message that goes out over many steps.
#[pyclass(module = "shmpipe._native")]
pub struct Outgoing {
    message: mio::Outgoing<SharedBody>,
    /// The message, if it can go in one piece and needs no descriptor for that.
    small: Option<SharedBody>,
    held: Option<Arc<HeldSendLock>>,
}

#[pymethods]
impl Outgoing {
    #[staticmethod]
    fn of_object(obj: &Bound<'_, PyAny>) -> PyResult<Self> {
        let packed = codec::pack(obj)?;
        let attachments = packed.attachments.iter().map(codec::duplicate).collect::<PyResult<_>>()?;
        Ok(Self::new(padded(obj.py(), &packed)?.map_or(Body::Pickle(packed), Body::Copy), attachments))
    }

    #[staticmethod]
    #[pyo3(signature = (buf, offset, size, parts = Vec::new()))]
    fn of_bytes(
        buf: &Bound<'_, PyAny>,
        offset: isize,
        size: Option<isize>,
        parts: Vec<Part<'_>>,
    ) -> PyResult<Self> {
        let body = match buf.cast_exact::<PyBytes>() {
            Ok(whole) if offset == 0 && size.is_none() => Body::Bytes(whole.clone().into()),
            _ => Body::Copy(with_bytes(buf, |bytes| bytes::join(buf.py(), &[part(bytes, offset, size)?]))?),
        };
        Ok(Self::new(body, buffers::attachments(&parts)?))
    }
}

impl Outgoing {
    fn new(body: Body, attachments: Vec<Attachment>) -> Self {
        let body = SharedBody(Arc::new(body));
        let small = (attachments.is_empty() && body.as_ref().len() <= SMALL).then(|| body.clone());
        Self { message: mio::Outgoing::with_attachments(body, attachments), small, held: None }
    }

    pub fn step(&mut self, py: Python<'_>, ends: &Ends) -> PyResult<Step<()>> {
        let Some(mut guard) = ends.sender.try_lock() else { return Ok(Step::NOT_YET) };
        if let Some(small) = self.small.take() {
            let among_processes =
                ends.send_lock.as_ref().map(|send_lock| send_lock.lock.try_lock()).transpose();
            if among_processes.is_ok() && guard.blocking().try_send(small.as_ref()).is_ok() {
                return Ok(Step::Done(((),)));
            }
        }
        if let (Some(send_lock), None) = (&ends.send_lock, &self.held) {
            let Some(held) = send_lock.try_hold()? else { return Ok(Step::NOT_YET) };
            self.held = Some(held);
        }
        let (descriptor, message) = (guard.watched().or_raise()?.1, &mut self.message);
        match py.detach(move || guard.watched()?.0.try_send_outgoing(message)) {
            Err(Error::WouldBlock) => Ok(Step::Pending(descriptor)),
            result => {
                self.held = None;
                result.map(|()| Step::Done(((),))).map_err(send_failure)
            }
        }
    }

    /// Lets other processes send.
    pub fn give_up(&mut self, ends: Option<&Ends>) {
        let held = self.held.take();
        // Without the senders' lock, no part of the message was written.
        let may_have_begun = |ends: &&Ends| held.is_some() || ends.send_lock.is_none();
        if let Some(mut guard) = ends.filter(may_have_begun).and_then(|ends| ends.sender.try_lock()) {
            abort_unfinished(guard.blocking());
        }
    }
}
