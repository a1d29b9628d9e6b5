//! Objects as messages: a pickle, and the attachments that it refers to.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};
use shmpipe::Attachment;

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
    Ok(Packed { bytes, attachments: attachments_of(&attached)? })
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
    options.set_item(intern!(py, "buffers"), objects_of(py, attachments)?)?;
    loads.call((bytes,), Some(&options))
}

/// The attachments for the list that `shmpipe._pickling.dumps` returns.
pub fn attachments_of(attached: &Bound<'_, PyList>) -> PyResult<Vec<Attachment>> {
    attached.iter().map(|object| descriptor::duplicate(&object).map(Attachment::Fd)).collect()
}

/// The reverse of [`attachments_of`]: what `pickle.loads` takes as `buffers`.
pub fn objects_of(py: Python<'_>, attachments: Vec<Attachment>) -> PyResult<Vec<Bound<'_, PyAny>>> {
    let object = |attachment| match attachment {
        Attachment::Fd(fd) => descriptor::give(py, fd),
        _ => Err(pyo3::exceptions::PyValueError::new_err("an unknown kind of attachment")),
    };
    attachments.into_iter().map(object).collect()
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
