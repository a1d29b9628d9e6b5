//! Objects as messages: a pickle, and the attachments that it refers to.

use pyo3::exceptions::PyValueError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};
use shmpipe::Attachment;

use crate::buffer::Buffer;
use crate::descriptor;

const PROTOCOL: u8 = 5;
/// How many objects are looked at before the general pickler is the quicker way.
const PLAIN_LIMIT: usize = 256;

pub struct Packed<'py> {
    pub bytes: Bound<'py, PyBytes>,
    pub attachments: Vec<Attachment>,
}

/// Pickles `object`, with shared arrays and descriptors by reference.
#[inline]
pub fn pack<'py>(object: &Bound<'py, PyAny>) -> PyResult<Packed<'py>> {
    static DUMPS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    static DUMPS_WITH_ATTACHMENTS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let (py, mut budget) = (object.py(), PLAIN_LIMIT);
    if is_plain(object, &mut budget) {
        let bytes = DUMPS.import(py, "pickle", "dumps")?.call1((object, PROTOCOL))?.cast_into()?;
        return Ok(Packed { bytes, attachments: Vec::new() });
    }
    let (bytes, attached): (_, Bound<'py, PyList>) =
        DUMPS_WITH_ATTACHMENTS.import(py, "shmpipe._pickling", "dumps")?.call1((object,))?.extract()?;
    Ok(Packed { bytes, attachments: attached.iter().map(to_attachment).collect::<PyResult<_>>()? })
}

/// Rebuilds what [`pack`] made.
#[inline]
pub fn unpack<'py>(bytes: &Bound<'py, PyBytes>, attachments: Vec<Attachment>) -> PyResult<Bound<'py, PyAny>> {
    static LOADS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let py = bytes.py();
    let loads = LOADS.import(py, "pickle", "loads")?;
    if attachments.is_empty() {
        return loads.call1((bytes,));
    }
    let options = PyDict::new(py);
    let objects = attachments.into_iter().map(|attachment| to_object(py, attachment));
    options.set_item(intern!(py, "buffers"), objects.collect::<PyResult<Vec<_>>>()?)?;
    loads.call((bytes,), Some(&options))
}

fn to_attachment(object: Bound<'_, PyAny>) -> PyResult<Attachment> {
    match object.cast::<Buffer>() {
        Ok(buffer) => Ok(buffer.get().attachment()),
        Err(_) => descriptor::duplicate(&object).map(Attachment::Fd),
    }
}

fn to_object(py: Python<'_>, attachment: Attachment) -> PyResult<Bound<'_, PyAny>> {
    match attachment {
        Attachment::Fd(fd) => descriptor::give(py, fd),
        Attachment::Buffer(buffer) => Ok(Bound::new(py, Buffer::wrap(buffer))?.into_any()),
        _ => Err(PyValueError::new_err("a pickle can refer only to descriptors and writable buffers")),
    }
}

/// Whether `object` is made of built-in values alone, so that nothing in it can be an attachment.
fn is_plain(object: &Bound<'_, PyAny>, budget: &mut usize) -> bool {
    if *budget == 0 {
        return false;
    }
    *budget -= 1;
    if let Ok(tuple) = object.cast_exact::<PyTuple>() {
        tuple.iter_borrowed().all(|item| is_plain(&item, budget))
    } else if let Ok(list) = object.cast_exact::<PyList>() {
        list.iter().all(|item| is_plain(&item, budget))
    } else if let Ok(dict) = object.cast_exact::<PyDict>() {
        dict.iter().all(|(key, value)| is_plain(&key, budget) && is_plain(&value, budget))
    } else {
        object.is_exact_instance_of::<PyInt>()
            || object.is_exact_instance_of::<PyString>()
            || object.is_exact_instance_of::<PyBytes>()
            || object.is_exact_instance_of::<PyFloat>()
            || object.is_exact_instance_of::<PyBool>()
            || object.is_none()
    }
}
