//! Connections and listeners, with the calls and exceptions of `multiprocessing.connection`.

mod ends;
mod listener;
mod messages;

use std::sync::LazyLock;

use pyo3::prelude::*;
use shmpipe::Context;

use crate::error::OrRaise;
use crate::wait;

fn context() -> PyResult<&'static Context> {
    static CONTEXT: LazyLock<shmpipe::Result<Context>> =
        LazyLock::new(|| Context::builder().interrupt(wait::must_stop).build());
    CONTEXT.as_ref().map_err(Clone::clone).or_raise()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    ends::count_forks();
    module.add_class::<ends::Link>()?;
    module.add_class::<listener::Listener>()?;
    module.add_class::<messages::Connection>()
}
