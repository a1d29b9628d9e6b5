//! Single steps for `wait` and asyncio. One that cannot finish gives the descriptor to wait on.

use std::os::fd::RawFd;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use shmpipe::{Error, mio};

use super::ends::Ends;
use super::errors::{receive_failure, send_failure};
use super::send_lock::HeldSendLock;
use crate::bytes::{part, with_bytes};
use crate::codec;

/// In place of a descriptor: another thread or process has the half, so look again a little later.
const BUSY: RawFd = -1;

#[derive(IntoPyObject)]
pub enum Step<T> {
    Done((T,)),
    Pending(RawFd),
}

/// A message that goes out over many steps.
#[pyclass(module = "shmpipe._native")]
pub struct Outgoing {
    message: mio::Outgoing<PyBackedBytes>,
    turn: Option<Arc<HeldSendLock>>,
}

#[pymethods]
impl Outgoing {
    #[staticmethod]
    fn of_object(obj: &Bound<'_, PyAny>) -> PyResult<Self> {
        let packed = codec::pack(obj)?;
        let attachments = packed.attachments.iter().map(codec::duplicate).collect::<PyResult<_>>()?;
        let bytes = crate::bytes::to_python(obj.py(), &packed.bytes)?;
        Ok(Self { message: mio::Outgoing::with_attachments(bytes.into(), attachments), turn: None })
    }

    #[staticmethod]
    fn of_bytes(buf: &Bound<'_, PyAny>, offset: isize, size: Option<isize>) -> PyResult<Self> {
        let bytes = match buf.cast_exact::<PyBytes>() {
            Ok(whole) if offset == 0 && size.is_none() => whole.clone(),
            _ => with_bytes(buf, |bytes| Ok(PyBytes::new(buf.py(), part(bytes, offset, size)?)))?,
        };
        Ok(Self { message: mio::Outgoing::new(bytes.into()), turn: None })
    }

    /// Lets other processes send. Call it after the last step, however that ended.
    fn end_turn(&mut self) {
        self.turn = None;
    }
}

pub fn send(py: Python<'_>, ends: &Ends, outgoing: &mut Outgoing) -> PyResult<Step<()>> {
    let Some(mut guard) = ends.sender.try_lock() else { return Ok(Step::Pending(BUSY)) };
    if let (Some(turns), None) = (&ends.turns, &outgoing.turn) {
        let Some(turn) = turns.try_lasting()? else { return Ok(Step::Pending(BUSY)) };
        outgoing.turn = Some(turn);
    }
    let (sender, descriptor) = guard.watched()?;
    match py.detach(|| sender.try_send_outgoing(&mut outgoing.message)) {
        Ok(()) => Ok(Step::Done(((),))),
        Err(Error::WouldBlock) => Ok(Step::Pending(descriptor)),
        Err(error) => Err(send_failure(error)),
    }
}

pub fn receive<'py>(py: Python<'py>, ends: &Ends, unpickle: bool) -> PyResult<Step<Bound<'py, PyAny>>> {
    let Some(mut guard) = ends.receiver.try_lock() else { return Ok(Step::Pending(BUSY)) };
    let (receiver, descriptor) = guard.watched()?;
    let bytes = match py.detach(|| receiver.try_recv()) {
        Ok(message) => PyBytes::new(py, &message),
        Err(Error::WouldBlock) => return Ok(Step::Pending(descriptor)),
        Err(error) => return Err(receive_failure(error)),
    };
    let attachments = receiver.take_attachments();
    ends.rearm(&mut guard);
    drop(guard);
    Ok(Step::Done((if unpickle {
        codec::unpack(py, bytes.as_bytes(), attachments)?
    } else {
        bytes.into_any()
    },)))
}

/// Done when a receive would not have to wait for its message to begin, or would fail.
pub fn peek(ends: &Ends) -> PyResult<Step<()>> {
    let Some(mut guard) = ends.receiver.try_lock() else { return Ok(Step::Pending(BUSY)) };
    let (receiver, descriptor) = guard.watched()?;
    Ok(match receiver.try_peek() {
        Err(Error::WouldBlock) => Step::Pending(descriptor),
        _ => Step::Done(((),)),
    })
}
