//! What the job pool cannot do in Python: atomic words, steps that no signal handler may split, and the
//! inner loop of `map`.

mod batch_log;
mod items;
mod message_queue;
mod words;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::prelude::*;

/// Whether two contiguous buffers hold the same bytes. Comparing memoryviews takes several times as long.
#[pyfunction]
fn same_bytes(first: &Bound<'_, PyAny>, second: &Bound<'_, PyAny>) -> PyResult<bool> {
    let (py, first, second) = (first.py(), PyUntypedBuffer::get(first)?, PyUntypedBuffer::get(second)?);
    if first.len_bytes() != second.len_bytes() || !first.is_c_contiguous() || !second.is_c_contiguous() {
        return Ok(false);
    }
    // SAFETY: the exports pin that many contiguous bytes in each, and no reference to them is made.
    Ok(py.detach(|| unsafe { libc::memcmp(first.buf_ptr(), second.buf_ptr(), first.len_bytes()) } == 0))
}

/// Gives back shared memory that is no longer used. Returns the seconds until there may be more.
#[pyfunction]
fn free_idle_memory(py: Python<'_>) -> f64 {
    py.detach(shmpipe::buffer::tidy).map_or(f64::INFINITY, |time| time.as_secs_f64())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<batch_log::BatchLog>()?;
    module.add_class::<message_queue::MessageQueue>()?;
    module.add_class::<words::Words>()?;
    module.add_function(wrap_pyfunction!(items::all_constant, module)?)?;
    module.add_function(wrap_pyfunction!(items::light_items, module)?)?;
    module.add_function(wrap_pyfunction!(free_idle_memory, module)?)?;
    module.add_function(wrap_pyfunction!(same_bytes, module)?)
}
