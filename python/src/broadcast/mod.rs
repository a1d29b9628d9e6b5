//! One writer and many readers.

mod end;
mod publisher;
mod subscriber;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<publisher::Publisher>()?;
    module.add_class::<publisher::Publication>()?;
    module.add_class::<publisher::JoinWatch>()?;
    module.add_class::<subscriber::Subscriber>()
}
