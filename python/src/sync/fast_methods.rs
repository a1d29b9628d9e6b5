//! `acquire`, `release` and `with`, as bare C methods.
//!
//! PyO3's way into a method costs several times as much as an uncontended lock. These methods do the plain
//! case themselves, and leave any other to the class's ordinary `_acquire`.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pyo3::PyClass;
use pyo3::exceptions::PyValueError;
use pyo3::ffi::{self, Py_ssize_t, PyMethodDefPointer, PyObject};
use pyo3::prelude::*;
use pyo3::pyclass::boolean_struct::True;
use pyo3::types::{PyBool, PyDict, PyTuple};

use super::holder_died::warn_holder_died;

/// A class with `_acquire`, and what it can do without the interpreter. No method may panic.
pub trait Acquirable: PyClass<Frozen = True> + Sync {
    /// Takes it if that needs no wait, and says whether its last holder died.
    fn try_acquire(&self) -> Option<bool>;

    /// False if there was nothing to release.
    fn release(&self) -> bool;

    /// What is raised then.
    fn refusal() -> PyErr {
        PyValueError::new_err("semaphore or lock released too many times")
    }
}

pub fn install<T: Acquirable>(py: Python<'_>) -> PyResult<()> {
    let acquire = PyMethodDefPointer { PyCFunctionFastWithKeywords: acquire::<T> };
    let with_keywords = ffi::METH_FASTCALL | ffi::METH_KEYWORDS;
    let doc = c"acquire($self, /, block=True, timeout=None)\n--\n\nTakes it, and says whether it did.";
    add_method::<T>(py, c"acquire", acquire, with_keywords, doc)?;
    add_method::<T>(py, c"__enter__", acquire, with_keywords, c"__enter__($self, /)\n--\n\n")?;
    let (release, exit) =
        (PyMethodDefPointer { PyCFunction: release::<T> }, PyMethodDefPointer { PyCFunctionFast: exit::<T> });
    add_method::<T>(
        py,
        c"release",
        release,
        ffi::METH_NOARGS,
        c"release($self, /)\n--\n\nUndoes `acquire`.",
    )?;
    add_method::<T>(py, c"__exit__", exit, ffi::METH_FASTCALL, c"__exit__($self, /, *exception)\n--\n\n")
}

fn add_method<T: Acquirable>(
    py: Python<'_>,
    name: &'static CStr,
    ml_meth: PyMethodDefPointer,
    ml_flags: c_int,
    doc: &'static CStr,
) -> PyResult<()> {
    let class = T::type_object(py);
    let definition =
        Box::new(ffi::PyMethodDef { ml_name: name.as_ptr(), ml_meth, ml_flags, ml_doc: doc.as_ptr() });
    // SAFETY: the definition is never freed, and its flags fit its function. The result is a new reference.
    let method = unsafe {
        Bound::from_owned_ptr_or_err(
            py,
            ffi::PyDescr_NewMethod(class.as_type_ptr(), Box::into_raw(definition)),
        )
    };
    class.setattr(name.to_string_lossy(), method?)
}

/// # Safety
/// `this` is the first argument of one of `T`'s methods, whose type the interpreter has checked.
#[inline(always)]
unsafe fn instance<'a, T: Acquirable>(this: *mut PyObject) -> &'a T {
    // SAFETY: a method is called by an attached thread, and its caller keeps `this` alive.
    unsafe { Borrowed::from_ptr(Python::assume_attached(), this).cast_unchecked::<T>().get() }
}

/// # Safety
/// Only the interpreter calls it, as a method of `T` with `METH_FASTCALL | METH_KEYWORDS`.
unsafe extern "C" fn acquire<T: Acquirable>(
    this: *mut PyObject,
    values: *const *mut PyObject,
    positional: Py_ssize_t,
    names: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: `values` holds the positional arguments, and then one for each of `names`, a tuple or null.
    unsafe {
        let is_plain =
            names.is_null() && (positional == 0 || positional == 1 && ffi::PyBool_Check(*values) != 0);
        match if is_plain { instance::<T>(this).try_acquire() } else { None } {
            Some(false) => ffi::Py_NewRef(ffi::Py_True()),
            Some(true) => in_python(this, |this| {
                warn_holder_died(this.py(), || instance::<T>(this.as_ptr()).release())?;
                Ok(PyBool::new(this.py(), true).to_owned().into_any())
            }),
            None => in_python(this, |this| {
                let (py, positional) = (this.py(), positional as usize);
                let value = |index| Borrowed::from_ptr(py, *values.add(index));
                let keywords = PyDict::new(py);
                if let Some(names) = Borrowed::from_ptr_or_opt(py, names) {
                    for (index, name) in names.cast_unchecked::<PyTuple>().iter().enumerate() {
                        keywords.set_item(name, value(positional + index))?;
                    }
                }
                let arguments = PyTuple::new(py, (0..positional).map(value))?;
                this.call_method(crate::cached::name!(py, "_acquire"), arguments, Some(&keywords))
            }),
        }
    }
}

/// # Safety
/// Only the interpreter calls it, as a method of `T`.
unsafe extern "C" fn release<T: Acquirable>(this: *mut PyObject, _: *mut PyObject) -> *mut PyObject {
    // SAFETY: as the caller promises.
    unsafe {
        if instance::<T>(this).release() {
            return ffi::Py_NewRef(ffi::Py_None());
        }
        in_python(this, |_| Err(T::refusal()))
    }
}

/// # Safety
/// As for [`release`].
unsafe extern "C" fn exit<T: Acquirable>(
    this: *mut PyObject,
    _: *mut *mut PyObject,
    _: Py_ssize_t,
) -> *mut PyObject {
    // SAFETY: as the caller promises.
    unsafe { release::<T>(this, null_mut()) }
}

/// Runs `body` under PyO3's bookkeeping, and gives its result as a C method does.
///
/// # Safety
/// `this` is a live object.
#[cold]
unsafe fn in_python(
    this: *mut PyObject,
    body: impl for<'py> FnOnce(&Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>>,
) -> *mut PyObject {
    // SAFETY: this thread is attached already, so attaching works even while the interpreter shuts down.
    unsafe {
        Python::attach_unchecked(|py| {
            body(&Borrowed::from_ptr(py, this)).map(Bound::into_ptr).unwrap_or_else(|error| {
                error.restore(py);
                null_mut()
            })
        })
    }
}
