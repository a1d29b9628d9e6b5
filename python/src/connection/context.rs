//! The settings of every connection.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyString, PyTuple};
use shmpipe::{Context, ContextBuilder};

use crate::cached::Cached;
use crate::error::OrRaise;
use crate::wait;

fn builder() -> ContextBuilder {
    Context::builder().interrupt(wait::must_stop)
}

pub fn context(py: Python<'_>) -> PyResult<&'static Context> {
    static CONTEXT: Cached<shmpipe::Result<Context>> = Cached::new();
    CONTEXT.get_or_init(py, || builder().build()).as_ref().map_err(Clone::clone).or_raise()
}

/// A context that also talks to `users`.
pub fn context_for(users: &Bound<'_, PyAny>) -> PyResult<Context> {
    if users.is_exact_instance_of::<PyTuple>() && users.is_empty()? {
        return context(users.py()).cloned();
    }
    allow_users(builder(), users)?.build().or_raise()
}

/// Applies the argument `allow_users`: user ids, or "any".
pub fn allow_users(builder: ContextBuilder, users: &Bound<'_, PyAny>) -> PyResult<ContextBuilder> {
    let complaint = || format!("allow_users must be a list of user ids or 'any', not {users:?}");
    if let Ok(word) = users.cast::<PyString>() {
        return if word == "any" {
            Ok(builder.allow_any_user())
        } else {
            Err(PyValueError::new_err(complaint()))
        };
    }
    // The items of these are numbers too.
    if users.is_instance_of::<PyBytes>() || users.is_instance_of::<PyByteArray>() {
        return Err(PyTypeError::new_err(complaint()));
    }
    users.try_iter().map_err(|_| PyTypeError::new_err(complaint()))?.try_fold(builder, |builder, user| {
        Ok(builder.allow_user(user?.extract().map_err(|_| PyValueError::new_err(complaint()))?))
    })
}
