//! Named arrays and shared dicts.

mod array;
mod dict;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<array::NamedMemory>()?;
    module.add_class::<dict::DictHandle>()
}
