//! The items of `map`, in the form in which they wait and travel.

use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyFloat, PyInt, PyList, PyString, PyTuple};

use crate::codec::Packed;

const DEEPEST_TUPLE: u8 = 3;
/// In bytes or characters.
const LONGEST_LIGHT: usize = 16 << 10;

/// Whether each of `values` is `None`, a built-in number, a short string, or a tuple of such. Those cannot
/// change, and hold no attachment.
#[pyfunction]
pub fn all_constant(values: &Bound<'_, PyAny>) -> bool {
    match values.cast_exact::<PyList>() {
        Ok(list) => list.iter().all(|value| is_constant(&value, DEEPEST_TUPLE)),
        Err(_) => values.is_exact_instance_of::<PyTuple>() && is_constant(values, DEEPEST_TUPLE),
    }
}

fn is_constant(value: &Bound<'_, PyAny>, depth: u8) -> bool {
    if let Ok(tuple) = value.cast_exact::<PyTuple>() {
        return depth > 0 && tuple.iter_borrowed().all(|item| is_constant(&item, depth - 1));
    }
    value.is_exact_instance_of::<PyInt>()
        || value.is_exact_instance_of::<PyFloat>()
        || value.is_exact_instance_of::<PyBool>()
        || value.is_none()
        || (value.is_exact_instance_of::<PyString>() || value.is_exact_instance_of::<PyBytes>())
            && value.len().is_ok_and(|len| len <= LONGEST_LIGHT)
}

/// The first of `items`, each as it is if it is constant, and otherwise pickled into a `bytearray`. It stops
/// at one that is large, has attachments or cannot be pickled.
#[pyfunction]
pub fn light_items<'py>(items: Vec<Bound<'py, PyAny>>, by_value: bool) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let mut light = Vec::with_capacity(items.len());
    for item in items {
        let py = item.py();
        if is_constant(&item, DEEPEST_TUPLE) {
            light.push(item);
            continue;
        }
        match Packed::new(&item, by_value) {
            Ok(packed) if packed.attachments.is_empty() && packed.bytes.len() <= LONGEST_LIGHT => {
                light.push(PyByteArray::new(py, &packed.bytes).into_any());
            }
            Err(error) if !error.is_instance_of::<PyException>(py) => return Err(error),
            _ => break,
        }
    }
    Ok(light)
}
