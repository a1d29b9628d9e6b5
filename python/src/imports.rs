//! The Python objects that this module uses.
//!
//! All are found while the package is imported, because a finalizer at exit can import nothing. Those of
//! the package itself are given by [`set_hook`], so that this module imports none that imports it.

use pyo3::PyTypeInfo;
use pyo3::exceptions::{PyImportError, PyValueError};
use pyo3::panic::PanicException;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyWeakrefReference};

use crate::cached::Cached;
use crate::thread_exit;

pub struct Import {
    /// Empty for a hook.
    module: &'static str,
    path: &'static str,
    object: Cached<Py<PyAny>>,
}

macro_rules! imports {
    ($($(#[$doc:meta])* $name:ident = $module:literal $path:literal;)*) => {
        $($(#[$doc])* pub static $name: Import = Import { module: $module, path: $path, object: Cached::new() };)*
        static ALL: &[&Import] = &[$(&$name),*];
    };
}

imports! {
    BUFFER_TOO_SHORT = "multiprocessing" "BufferTooShort";
    COPYREG_REDUCERS = "copyreg" "dispatch_table";
    CURRENT_FRAMES = "sys" "_current_frames";
    EMPTY = "queue" "Empty";
    FULL = "queue" "Full";
    INDEX = "operator" "index";
    MODULES = "sys" "modules";
    MULTIPROCESSING_REDUCERS = "multiprocessing.reduction" "ForkingPickler._extra_reducers";
    PICKLE_LOAD = "pickle" "load";
    PICKLE_LOADS = "pickle" "loads";
    SET_WAKEUP_FD = "signal" "set_wakeup_fd";

    /// Called with an event or a counter before a wait for it.
    BEFORE_WAIT = "" "before_wait";
    /// The class in which a received descriptor is wrapped.
    DESCRIPTOR = "" "descriptor";
    /// Pickles any object, and gives the pickle in parts, with its attachments.
    DUMP = "" "dump";
    /// Wraps a pickle so that some of its attachments travel inside it.
    INLINED = "" "inlined";
    /// Imports numpy, and calls `use_numpy`.
    LOAD_NUMPY = "" "load_numpy";
    /// The same, only if the program has imported it.
    NUMPY_IF_IMPORTED = "" "numpy_if_imported";
    /// A Python function that does nothing.
    NOTHING = "" "nothing";
    /// The reducer that the package registers with `multiprocessing` for arrays.
    OWN_ARRAY_REDUCER = "" "own_array_reducer";
}

impl Import {
    #[inline]
    pub fn get<'py>(&'static self, py: Python<'py>) -> PyResult<&'py Bound<'py, PyAny>> {
        thread_exit::protect();
        match self.object.get(py) {
            Some(object) => Ok(object.bind(py)),
            None => Err(PyImportError::new_err("the package shmpipe is not fully imported")),
        }
    }

    /// What this dict has for `key`.
    #[inline]
    pub fn lookup<'py>(&'static self, key: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.get(key.py())?.cast::<PyDict>()?.get_item(key)
    }

    /// An exception of this class.
    #[cold]
    pub fn raise<'py>(&'static self, py: Python<'py>, arguments: impl pyo3::call::PyCallArgs<'py>) -> PyErr {
        self.get(py).and_then(|class| class.call1(arguments)).map_or_else(|error| error, PyErr::from_value)
    }
}

#[pyfunction]
fn set_hook(name: &str, object: Bound<'_, PyAny>) -> PyResult<()> {
    let hook = ALL.iter().find(|import| import.module.is_empty() && import.path == name);
    hook.ok_or_else(|| PyValueError::new_err("no such hook"))?.object.set(object.py(), object.unbind());
    Ok(())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    for import in ALL.iter().filter(|import| !import.module.is_empty()) {
        let start = py.import(import.module)?.into_any();
        import.object.set(py, import.path.split('.').try_fold(start, |at, name| at.getattr(name))?.unbind());
    }
    // PyO3 fills once cells of its own at the first use of these, and at the first bad argument.
    PanicException::type_object(py);
    PyWeakrefReference::type_object(py);
    let set_hook = wrap_pyfunction!(set_hook, module)?;
    drop(set_hook.call1((0, 0)));
    module.add_function(set_hook)
}
