//! How the classes here are pickled for another process.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::cached::name;
use pyo3::prelude::*;
use shmpipe::sync::Handover;

use crate::descriptor;
use crate::error::OrRaise;

pub fn open<T: Handover>(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<T> {
    T::from_fd(descriptor::duplicate(descriptor)?, key).or_raise()
}

pub type Reduction<'py> = (Bound<'py, PyAny>, (Bound<'py, PyAny>, u32));

pub fn reduce<'py>(this: &Bound<'py, PyAny>, inner: &impl Handover) -> PyResult<Reduction<'py>> {
    let open = this.get_type().getattr(name!(this.py(), "_open"))?;
    Ok((open, (descriptor::borrowed(inner.checked_fd().or_raise()?, this)?, inner.key())))
}

pub fn identity(inner: &impl Handover) -> PyResult<(u64, u32)> {
    Ok((File::from(inner.as_fd().try_clone_to_owned()?).metadata()?.ino(), inner.key()))
}

/// The methods of a class around one of the crate's objects: its own, a `repr` that shows `$state`, and
/// pickling as a descriptor and a key.
macro_rules! shared_methods {
    ($name:ident shows $shown:ident = $state:ident; $($methods:tt)*) => {
        #[pymethods]
        impl $name {
            $($methods)*

            #[staticmethod]
            fn _open(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<Self> {
                super::pickling::open(descriptor, key).map(Self::around)
            }

            fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<super::pickling::Reduction<'py>> {
                super::pickling::reduce(this, &this.get().0)
            }

            /// Equal for every handle on one object, in every process.
            #[getter]
            fn _identity(&self) -> PyResult<(u64, u32)> {
                super::pickling::identity(&self.0)
            }

            fn __repr__(this: &Bound<'_, Self>) -> PyResult<String> {
                let state = this.get().0.$state().into_pyobject(this.py())?.to_string();
                Ok(format!("<{}({}={state})>", this.get_type().name()?, stringify!($shown)))
            }
        }
    };
}
pub(super) use shared_methods;
