//! A shared dict's keys and values, between Python and the crate.

use std::ffi::OsStr;
use std::path::PathBuf;

use pyo3::IntoPyObjectExt;
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyInt, PyList, PyString};
use shmpipe::named::{Key, NewValue, SharedDict, Snapshot, Value};

use super::array::{Form, NamedMemory, detached, options};
use crate::error::OrRaise;
use crate::imports::INDEX;

/// Past the crate's own limit, which it reports; this one only bounds the recursion.
const DEEPEST: usize = 100;

fn to_key(key: &Bound<'_, PyAny>) -> PyResult<Key> {
    let py = key.py();
    if let Ok(text) = key.cast::<PyString>() {
        if let Ok(text) = text.to_str() {
            return Ok(text.into());
        }
        // It holds lone surrogates, as a file name may.
        let bytes = py.get_type::<PyString>().call_method1("encode", (text, "utf-8", "surrogatepass"))?;
        return Key::from_encoded([b"s-", bytes.cast::<PyBytes>()?.as_bytes()].concat()).or_raise();
    }
    if let Ok(flag) = key.cast::<PyBool>() {
        return Ok(flag.is_true().into());
    }
    if let Ok(number) = key.extract::<i64>() {
        return Ok(number.into());
    }
    match INDEX.get(py)?.call1((key,)) {
        Ok(number) => {
            let digits = py.get_type::<PyInt>().call_method1("__repr__", (number,))?;
            Key::from_encoded(format!("i-{digits}")).or_raise()
        }
        Err(_) => {
            let found = key.get_type().name()?;
            Err(PyTypeError::new_err(format!("a SharedDict's key is a str, int or bool, not {found}")))
        }
    }
}

fn from_key<'py>(py: Python<'py>, key: &Key) -> PyResult<Bound<'py, PyAny>> {
    let text = || PyBytes::new(py, &key.as_encoded()[2..]);
    match (key.as_str(), key.as_bool(), key.as_encoded()) {
        (Some(text), ..) => text.into_bound_py_any(py),
        (_, Some(flag), _) => flag.into_bound_py_any(py),
        (.., [b'i', ..]) => py.get_type::<PyInt>().call1((text(),)),
        _ => text().call_method1("decode", ("utf-8", "surrogatepass")),
    }
}

/// A value as `_shared_dict.py` prepares it, with its buffers held.
enum Prepared {
    Pickle(PyBuffer<u8>),
    Array(shmpipe::named::Layout, PyBuffer<u8>),
    Dict(Vec<(Key, Prepared)>),
}

impl Prepared {
    fn new(value: &Bound<'_, PyAny>, depth: usize) -> PyResult<Self> {
        if value.is_instance_of::<PyBytes>() {
            return PyBuffer::get(value).map(Self::Pickle);
        }
        let Ok(entries) = value.cast::<PyList>() else {
            let (form, data): (Form, PyBuffer<u8>) = value.extract()?;
            if !data.is_c_contiguous() {
                return Err(PyValueError::new_err("an array's bytes must be contiguous"));
            }
            return Ok(Self::Array(form.layout()?, data));
        };
        let depth = depth.checked_sub(1).ok_or_else(|| PyValueError::new_err("dicts are nested too deep"))?;
        let entry = |entry: Bound<'_, PyAny>| {
            Ok((to_key(&entry.get_item(0)?)?, Self::new(&entry.get_item(1)?, depth)?))
        };
        entries.iter().map(entry).collect::<PyResult<_>>().map(Self::Dict)
    }

    fn value(&self) -> NewValue<'_> {
        match self {
            Self::Pickle(data) => NewValue::Bytes(bytes(data)),
            Self::Array(layout, data) => NewValue::Array(layout.clone(), Some(bytes(data))),
            Self::Dict(entries) => {
                NewValue::Dict(entries.iter().map(|(key, value)| (key.clone(), value.value())).collect())
            }
        }
    }
}

fn bytes(buffer: &PyBuffer<u8>) -> &[u8] {
    match buffer.len_bytes() {
        0 => &[],
        // SAFETY: the buffer is contiguous and held. Only the kernel reads it, in `write`, so another
        // thread that changes the array meanwhile changes no more than what is stored.
        len => unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), len) },
    }
}

fn from_value(py: Python<'_>, value: Value) -> PyResult<Py<PyAny>> {
    match value {
        Value::Bytes(bytes) => PyBytes::new(py, &bytes).into_py_any(py),
        Value::Array(array) => NamedMemory::wrap(py, array).map(Py::into_any),
        Value::Dict(dict) => DictHandle(dict).into_py_any(py),
        _ => Err(unknown_kind()),
    }
}

fn from_snapshot(py: Python<'_>, snapshot: Snapshot) -> PyResult<Py<PyAny>> {
    match snapshot {
        Snapshot::Bytes(bytes) => from_value(py, Value::Bytes(bytes)),
        Snapshot::Array(array) => from_value(py, Value::Array(array)),
        Snapshot::Dict(entries) => {
            let entry = |(key, value)| Ok((from_key(py, &key)?, from_snapshot(py, value)?));
            entries.into_iter().map(entry).collect::<PyResult<Vec<_>>>()?.into_py_any(py)
        }
        _ => Err(unknown_kind()),
    }
}

fn unknown_kind() -> PyErr {
    PyValueError::new_err("the dict holds a kind of value that this package does not know")
}

/// The crate's `SharedDict`. Values are pickles, `NamedMemory`, and further handles or lists of entries.
#[pyclass(frozen, module = "shmpipe._native")]
pub(super) struct DictHandle(SharedDict);

#[pymethods]
impl DictHandle {
    #[staticmethod]
    fn create(
        py: Python<'_>,
        directory: Option<PathBuf>,
        name: &str,
        temporary: bool,
        replace: bool,
    ) -> PyResult<Self> {
        let options = options(directory)?.temporary(temporary).replace(replace);
        detached(py, || options.create_dict(name)).map(Self)
    }

    #[staticmethod]
    fn attach(py: Python<'_>, directory: Option<PathBuf>, name: &str) -> PyResult<Self> {
        let options = options(directory)?;
        detached(py, || options.attach_dict(name)).map(Self)
    }

    /// The directory, the name, and the keys that lead here.
    #[getter]
    fn address<'py>(&self, py: Python<'py>) -> PyResult<(&OsStr, &str, Vec<Bound<'py, PyAny>>)> {
        let keys = self.0.key_path().iter().map(|key| from_key(py, key)).collect::<PyResult<_>>()?;
        Ok((self.0.directory().path().as_os_str(), self.0.name(), keys))
    }

    #[getter]
    fn path(&self) -> &OsStr {
        self.0.path().as_os_str()
    }

    fn subdict(&self, #[pyo3(from_py_with = to_key)] key: Key) -> Self {
        Self(self.0.subdict(key))
    }

    fn check(&self, py: Python<'_>) -> PyResult<()> {
        detached(py, || self.0.check())
    }

    fn get(&self, py: Python<'_>, #[pyo3(from_py_with = to_key)] key: Key) -> PyResult<Option<Py<PyAny>>> {
        detached(py, || self.0.get(key))?.map(|value| from_value(py, value)).transpose()
    }

    fn contains(&self, py: Python<'_>, #[pyo3(from_py_with = to_key)] key: Key) -> PyResult<bool> {
        detached(py, || self.0.contains_key(key))
    }

    fn keys<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        detached(py, || self.0.keys())?.iter().map(|key| from_key(py, key)).collect()
    }

    fn count(&self, py: Python<'_>) -> PyResult<usize> {
        detached(py, || self.0.len())
    }

    fn snapshot(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        from_snapshot(py, Snapshot::Dict(detached(py, || self.0.snapshot())?))
    }

    fn insert(&self, #[pyo3(from_py_with = to_key)] key: Key, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let prepared = Prepared::new(value, DEEPEST)?;
        detached(value.py(), || self.0.insert(key, prepared.value()))
    }

    fn get_or_insert(
        &self,
        #[pyo3(from_py_with = to_key)] key: Key,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<Py<PyAny>> {
        let (py, prepared) = (value.py(), Prepared::new(value, DEEPEST)?);
        from_value(py, detached(py, || self.0.get_or_insert(key, prepared.value()))?)
    }

    fn add_array(
        &self,
        py: Python<'_>,
        #[pyo3(from_py_with = to_key)] key: Key,
        form: Form,
    ) -> PyResult<Py<NamedMemory>> {
        let layout = form.layout()?;
        NamedMemory::wrap(py, detached(py, || self.0.add_raw_array(key, &layout))?)
    }

    fn remove(&self, py: Python<'_>, #[pyo3(from_py_with = to_key)] key: Key) -> PyResult<bool> {
        detached(py, || self.0.remove(key))
    }

    fn take(&self, py: Python<'_>, #[pyo3(from_py_with = to_key)] key: Key) -> PyResult<Option<Py<PyAny>>> {
        detached(py, || self.0.take(key))?.map(|taken| from_snapshot(py, taken)).transpose()
    }

    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        detached(py, || self.0.clear())
    }

    fn delete(&self, py: Python<'_>) -> PyResult<()> {
        detached(py, || self.0.delete())
    }
}
