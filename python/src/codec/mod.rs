//! Objects as messages: a pickle, and the attachments that it refers to.
//!
//! An object that is made of built-in values, arrays and numpy scalars is pickled natively. Any other goes
//! through `shmpipe._pickling`. Either way each attachment takes the place of an out-of-band buffer.

mod decode;
mod encode;
mod format;
mod numpy;
mod reader;

use std::ops::Deref;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use shmpipe::Attachment;

use self::encode::LargeArrays;
use self::format::Stop;
use self::numpy::Numpy;
use self::reader::Reader;
use crate::buffer::Buffer;
use crate::bytes::{self, Scratch};
use crate::cached::name;
use crate::imports::{DUMP, INLINED, MODULES, NUMPY_IF_IMPORTED, PICKLE_LOAD, PICKLE_LOADS};
use crate::{descriptor, thread_exit};

type Objects<'py> = Vec<Bound<'py, PyAny>>;

/// An object that is pickled now, and sent later in its place.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct Packed {
    pub bytes: Scratch,
    pub attachments: Vec<Attachment>,
    pub by_value: bool,
    /// How much of ordinary arrays was copied into shared memory for this message.
    pub copied_bytes: usize,
    /// Which of the attachments are those copies.
    copies: Vec<usize>,
}

#[pymethods]
impl Packed {
    /// With `by_value`, a large ordinary array arrives as a private one.
    #[new]
    #[pyo3(signature = (obj, by_value = false))]
    pub fn new(obj: &Bound<'_, PyAny>, by_value: bool) -> PyResult<Self> {
        Self::with(obj, LargeArrays::copied(by_value))
    }
}

impl Packed {
    /// For many receivers: ordinary arrays of any size go into the pickle.
    #[inline]
    pub fn in_band(obj: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::with(obj, LargeArrays::InBand)
    }

    #[inline]
    fn with(obj: &Bound<'_, PyAny>, large: LargeArrays) -> PyResult<Self> {
        let (bytes, attached) = pickle(obj, None, large)?;
        let (mut copied_bytes, mut copies) = (0, Vec::new());
        for (index, object) in attached.iter().enumerate() {
            if let Ok(len @ 1..) = object.cast_exact::<Buffer>().map(|buffer| buffer.get().copied_bytes()) {
                copied_bytes += len;
                copies.push(index);
            }
        }
        let attachments = attached.iter().map(to_attachment).collect::<PyResult<_>>()?;
        Ok(Self { bytes, attachments, by_value: large == LargeArrays::ByValue, copied_bytes, copies })
    }

    /// Calls `send`. If that lacks a descriptor, which an ordinary array should never need, it is called
    /// again with those arrays inside the pickle.
    #[inline]
    pub fn send<T>(&self, py: Python<'_>, mut send: impl FnMut(&Self) -> PyResult<T>) -> PyResult<T> {
        match send(self) {
            Err(error) if !self.copies.is_empty() && lacks_a_descriptor(py, &error) => {
                send(&self.inlined(py)?)
            }
            result => result,
        }
    }

    #[cold]
    fn inlined(&self, py: Python<'_>) -> PyResult<Self> {
        let objects = self.attachments.iter().map(|attachment| to_object(py, duplicate(attachment)?));
        let arguments =
            (bytes::to_python(py, &self.bytes)?, objects.collect::<PyResult<Vec<_>>>()?, &self.copies);
        Self::new(&INLINED.get(py)?.call1(arguments)?, self.by_value)
    }
}

fn lacks_a_descriptor(py: Python<'_>, error: &PyErr) -> bool {
    // PyO3 cannot make an exception's value by then.
    if thread_exit::python_has_ended() {
        return false;
    }
    let number = error.value(py).getattr(name!(py, "errno")).and_then(|number| number.extract());
    matches!(number, Ok(libc::EMFILE | libc::ENFILE | libc::ETOOMANYREFS))
}

/// A [`Packed`] that was made for this message, or one that the caller made earlier.
pub enum Message {
    New(Packed),
    Given(Py<Packed>),
}

impl Deref for Message {
    type Target = Packed;

    #[inline]
    fn deref(&self) -> &Packed {
        match self {
            Self::New(packed) => packed,
            Self::Given(packed) => packed.get(),
        }
    }
}

/// Pickles `object`, with shared arrays and descriptors by reference.
#[inline]
pub fn pack(object: &Bound<'_, PyAny>) -> PyResult<Message> {
    match object.cast_exact::<Packed>() {
        Ok(packed) => Ok(Message::Given(packed.clone().unbind())),
        Err(_) => Packed::new(object, false).map(Message::New),
    }
}

/// Rebuilds what [`pack`] made, or loads any other pickle.
#[inline]
pub fn unpack<'py>(
    py: Python<'py>,
    bytes: &[u8],
    attachments: Vec<Attachment>,
) -> PyResult<Bound<'py, PyAny>> {
    let objects = attachments.into_iter().map(|attachment| to_object(py, attachment));
    unpickle(py, bytes, objects.collect::<PyResult<_>>()?)
}

/// The pickle of `obj`, and its attachments.
#[pyfunction]
#[pyo3(signature = (obj, persistent_id = None, by_value = false))]
fn dumps<'py>(
    obj: &Bound<'py, PyAny>,
    persistent_id: Option<&Bound<'py, PyAny>>,
    by_value: bool,
) -> PyResult<(Bound<'py, PyBytes>, Objects<'py>)> {
    let (bytes, attachments) = pickle(obj, persistent_id, LargeArrays::copied(by_value))?;
    Ok((bytes::to_python(obj.py(), &bytes)?, attachments))
}

/// Undoes `dumps`.
#[pyfunction]
fn loads<'py>(data: &Bound<'py, PyBytes>, attachments: Objects<'py>) -> PyResult<Bound<'py, PyAny>> {
    unpickle(data.py(), data.as_bytes(), attachments)
}

#[inline]
fn pickle<'py>(
    object: &Bound<'py, PyAny>,
    persistent_id: Option<&Bound<'py, PyAny>>,
    large: LargeArrays,
) -> PyResult<(Scratch, Objects<'py>)> {
    let py = object.py();
    thread_exit::protect();
    while persistent_id.is_none() {
        match encode::encode(object, large) {
            Ok(pickled) => return Ok(pickled),
            Err(Stop::Raised(error)) => return Err(error),
            // It may have met its first array.
            Err(Stop::Unusual) if load_numpy_if_imported(py)? => {}
            Err(Stop::Unusual) => break,
        }
    }
    let (parts, attachments): (Objects<'py>, _) = DUMP
        .get(py)?
        .call1((object, persistent_id, large == LargeArrays::ByValue, large == LargeArrays::InBand))?
        .extract()?;
    if let [only] = &parts[..] {
        return Ok((bytes::with_bytes(only, |bytes| bytes::join(py, &[bytes]))?, attachments));
    }
    let buffers = parts.iter().map(PyUntypedBuffer::get).collect::<PyResult<Vec<_>>>()?;
    Ok((bytes::join(py, &buffers.iter().map(bytes::contents).collect::<PyResult<Vec<_>>>()?)?, attachments))
}

/// True if this call loaded it.
fn load_numpy_if_imported(py: Python<'_>) -> PyResult<bool> {
    if Numpy::is_loaded(py) || MODULES.lookup(name!(py, "numpy"))?.is_none() {
        return Ok(false);
    }
    NUMPY_IF_IMPORTED.get(py)?.call0()?;
    Ok(Numpy::is_loaded(py))
}

#[inline]
fn unpickle<'py>(py: Python<'py>, bytes: &[u8], attachments: Objects<'py>) -> PyResult<Bound<'py, PyAny>> {
    thread_exit::protect();
    match decode::decode(py, bytes, &attachments) {
        Ok(object) => return Ok(object),
        Err(Stop::Raised(error)) => return Err(error),
        Err(Stop::Unusual) => {}
    }
    let options = (!attachments.is_empty()).then(|| PyDict::new(py));
    if let Some(options) = &options {
        options.set_item(name!(py, "buffers"), attachments)?;
    }
    if bytes.len() < bytes::LARGE {
        return PICKLE_LOADS.get(py)?.call((bytes::to_python(py, bytes)?,), options.as_ref());
    }
    Reader::over(py, bytes, |file| PICKLE_LOAD.get(py)?.call((file,), options.as_ref()))
}

/// What is sent for a `Buffer` or a `Descriptor`.
pub fn to_attachment(object: &Bound<'_, PyAny>) -> PyResult<Attachment> {
    match object.cast_exact::<Buffer>() {
        Ok(buffer) => Ok(buffer.get().attachment()),
        Err(_) => descriptor::duplicate(object).map(Attachment::Fd),
    }
}

/// Another handle on an attachment that [`to_attachment`] made.
pub fn duplicate(attachment: &Attachment) -> PyResult<Attachment> {
    match attachment {
        Attachment::Fd(fd) => Ok(Attachment::Fd(fd.try_clone()?)),
        Attachment::Buffer(buffer) => Ok(buffer.clone().into()),
        _ => Err(unknown_attachment()),
    }
}

fn unknown_attachment() -> PyErr {
    PyValueError::new_err("a pickle can refer only to descriptors and writable buffers")
}

pub fn to_object(py: Python<'_>, attachment: Attachment) -> PyResult<Bound<'_, PyAny>> {
    match attachment {
        Attachment::Fd(fd) => descriptor::owned(py, fd),
        Attachment::Buffer(buffer) => Ok(Bound::new(py, Buffer::wrap(buffer))?.into_any()),
        _ => Err(unknown_attachment()),
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Made now, as PyO3 would otherwise make it under a lock at its first use.
    module.py().get_type::<Reader>();
    module.add_class::<Packed>()?;
    module.add("LARGE_ARRAY_BYTES", encode::LARGE_ARRAY)?;
    module.add_function(wrap_pyfunction!(dumps, module)?)?;
    module.add_function(wrap_pyfunction!(loads, module)?)?;
    module.add_function(wrap_pyfunction!(numpy::locate_array, module)?)?;
    module.add_function(wrap_pyfunction!(numpy::type_letter, module)?)?;
    module.add_function(wrap_pyfunction!(numpy::use_numpy, module)?)
}
