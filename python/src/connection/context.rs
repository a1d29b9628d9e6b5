//! The settings of every connection.

use pyo3::prelude::*;
use shmpipe::Context;

use crate::cached::Cached;
use crate::error::OrRaise;
use crate::wait;

pub fn context(py: Python<'_>) -> PyResult<&'static Context> {
    static CONTEXT: Cached<shmpipe::Result<Context>> = Cached::new();
    CONTEXT
        .get_or_init(py, || Context::builder().interrupt(wait::must_stop).build())
        .as_ref()
        .map_err(Clone::clone)
        .or_raise()
}
