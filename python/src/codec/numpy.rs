//! The little of numpy's C API that the codec needs, for numpy 1 and 2.
//!
//! The `numpy` crate would import numpy to tell whether an object is an array, and under a once cell.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ptr::{null, null_mut};
use std::{mem, slice};

use pyo3::ffi::{self, PyObject, PyTypeObject};
use pyo3::prelude::*;

use crate::cached::{Cached, name};
use crate::imports::LOAD_NUMPY;
use crate::memory::{self, Memory};

/// The element types that are encoded natively: numpy's number for each, its letter, and its size.
/// `long long` is absent because pickle turns it into `long`.
const TYPES: [(c_int, u8, usize); 14] = [
    (12, b'd', 8),
    (11, b'f', 4),
    (7, b'l', size_of::<std::ffi::c_long>()),
    (0, b'?', 1),
    (2, b'B', 1),
    (5, b'i', 4),
    (1, b'b', 1),
    (3, b'h', 2),
    (4, b'H', 2),
    (6, b'I', 4),
    (8, b'L', size_of::<std::ffi::c_ulong>()),
    (23, b'e', 2),
    (14, b'F', 8),
    (15, b'D', 16),
];

const C_CONTIGUOUS: c_int = 1;
const F_CONTIGUOUS: c_int = 2;
const OWNS_DATA: c_int = 4;
const WRITEABLE: c_int = 0x400;
const KEEP_ORDER: c_int = 2;

/// The start of `PyArrayObject`.
#[repr(C)]
struct ArrayFields {
    head: PyObject,
    data: *mut u8,
    dimensions: c_int,
    shape: *const isize,
    strides: *const isize,
    base: *mut PyObject,
    dtype: *mut PyObject,
    flags: c_int,
}

/// The start of `PyArray_Descr`.
#[repr(C)]
struct DtypeFields {
    head: PyObject,
    scalar_class: *mut PyTypeObject,
    kind: c_char,
    letter: c_char,
    byte_order: u8,
    flags: c_char,
    number: c_int,
}

/// A number type in the machine's byte order, with no metadata.
pub struct Element {
    pub letter: u8,
    pub size: usize,
    number: c_int,
    dtype: Py<PyAny>,
    scalar_class: Py<PyAny>,
}

/// Room for any element.
#[derive(Default)]
#[repr(align(16))]
pub struct ScalarBytes(pub [u8; 16]);

type NewFromDescr = unsafe extern "C" fn(
    class: *mut PyObject,
    dtype: *mut PyObject,
    dimensions: c_int,
    shape: *const isize,
    strides: *const isize,
    data: *mut u8,
    flags: c_int,
    parent: *mut PyObject,
) -> *mut PyObject;

pub struct Numpy {
    array_class: Py<PyAny>,
    dtype_class: Py<PyAny>,
    elements: Vec<Element>,
    new_from_descr: NewFromDescr,
    set_base: unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> c_int,
    copy_into: unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> c_int,
    new_copy: unsafe extern "C" fn(*mut PyObject, c_int) -> *mut PyObject,
    new_scalar: unsafe extern "C" fn(*const u8, *mut PyObject, *mut PyObject) -> *mut PyObject,
    scalar_value: unsafe extern "C" fn(*mut PyObject, *mut u8),
}

/// Empty until numpy is loaded, and then `None` if its C API is a newer one than this file knows.
static NUMPY: Cached<Option<Numpy>> = Cached::new();

/// Takes the functions from numpy's capsule `_ARRAY_API`.
#[pyfunction]
pub fn use_numpy(capsule: &Bound<'_, PyAny>) -> PyResult<()> {
    let py = capsule.py();
    // SAFETY: the call checks that it is a capsule.
    let table = unsafe { ffi::PyCapsule_GetPointer(capsule.as_ptr(), null()) }.cast::<*mut c_void>();
    if table.is_null() {
        return Err(PyErr::fetch(py));
    }
    // SAFETY: the package passes numpy's table, and each index has this type in its ABI version.
    let numpy = unsafe {
        unsafe fn function<F>(table: *mut *mut c_void, index: usize) -> F {
            // SAFETY: as above.
            unsafe { mem::transmute_copy(&*table.add(index)) }
        }
        let class = |pointer: *mut c_void| Bound::from_borrowed_ptr(py, pointer.cast()).unbind();
        let element = |&(number, letter, size)| {
            let dtype = function::<unsafe extern "C" fn(c_int) -> *mut PyObject>(table, 45)(number);
            let scalar_class = class((*dtype.cast::<DtypeFields>()).scalar_class.cast());
            Element { letter, size, number, dtype: Bound::from_owned_ptr(py, dtype).unbind(), scalar_class }
        };
        let abi_version = function::<unsafe extern "C" fn() -> c_uint>(table, 0)();
        (abi_version >> 24 <= 2).then(|| Numpy {
            array_class: class(*table.add(2)),
            dtype_class: class(*table.add(3)),
            elements: TYPES.iter().map(element).collect(),
            new_from_descr: function(table, 94),
            set_base: function(table, 282),
            copy_into: function(table, if abi_version >> 24 == 1 { 82 } else { 50 }),
            new_copy: function(table, 85),
            new_scalar: function(table, 60),
            scalar_value: function(table, 62),
        })
    };
    NUMPY.set(py, numpy);
    Ok(())
}

/// The letter that stands for all of `dtype`, if there is one. It pickles in a fraction of the time.
#[pyfunction]
pub fn type_letter(dtype: &Bound<'_, PyAny>) -> PyResult<Option<char>> {
    let Some(numpy) = Numpy::load(dtype.py())? else { return Ok(None) };
    let is_dtype = dtype.get_type().is_subclass(numpy.dtype_class.bind(dtype.py()))?;
    Ok(is_dtype.then(|| numpy.element_of(dtype)).flatten().map(|element| element.letter.into()))
}

/// As `locate`, for the first element of an array.
#[pyfunction]
pub fn locate_array<'py>(array: &Bound<'py, PyAny>) -> PyResult<Option<(Bound<'py, Memory>, usize)>> {
    let py = array.py();
    match Numpy::load(py)? {
        Some(numpy) if array.get_type().is_subclass(numpy.array_class.bind(py))? => {
            Ok(Array(array.as_borrowed()).locate())
        }
        Some(_) => Ok(None),
        None => Ok(memory::locate(py, array.getattr("ctypes")?.getattr("data")?.extract()?)),
    }
}

impl Numpy {
    #[inline]
    pub fn is_loaded(py: Python<'_>) -> bool {
        NUMPY.get(py).is_some()
    }

    /// It runs no Python code.
    #[inline]
    pub fn if_loaded(py: Python<'_>) -> Option<&'static Self> {
        NUMPY.get(py)?.as_ref()
    }

    #[inline]
    pub fn load(py: Python<'_>) -> PyResult<Option<&'static Self>> {
        if !Self::is_loaded(py) {
            LOAD_NUMPY.get(py)?.call0()?;
        }
        Ok(Self::if_loaded(py))
    }

    /// `object`, if it is an array and of no subclass.
    #[inline]
    pub fn as_array<'a, 'py>(&self, object: &'a Bound<'py, PyAny>) -> Option<Array<'a, 'py>> {
        (object.get_type_ptr().cast() == self.array_class.as_ptr()).then(|| Array(object.as_borrowed()))
    }

    #[inline]
    pub fn as_scalar(&self, object: &Bound<'_, PyAny>) -> Option<(&Element, ScalarBytes)> {
        let class = object.get_type_ptr().cast();
        let element = self.elements.iter().find(|element| element.scalar_class.as_ptr() == class)?;
        let mut value = ScalarBytes::default();
        // SAFETY: the object is a scalar whose value fits.
        unsafe { (self.scalar_value)(object.as_ptr(), value.0.as_mut_ptr()) };
        Some((element, value))
    }

    #[inline]
    pub fn element(&self, letter: u8) -> Option<&Element> {
        self.elements.iter().find(|element| element.letter == letter)
    }

    #[inline]
    pub fn element_in(&self, array: &Array<'_, '_>) -> Option<&Element> {
        // SAFETY: an array keeps its dtype alive.
        self.element_of(&*unsafe { Borrowed::from_ptr(array.0.py(), array.fields().dtype) })
    }

    #[inline]
    fn element_of(&self, dtype: &Bound<'_, PyAny>) -> Option<&Element> {
        // SAFETY: both callers pass a dtype.
        let fields = unsafe { &*dtype.as_ptr().cast::<DtypeFields>() };
        let element = self.elements.iter().find(|element| element.number == fields.number)?;
        // An array that came out of a pickle has a copy of the built-in dtype.
        let lacks = |attribute| dtype.getattr(attribute).is_ok_and(|value| value.is_none());
        let is_plain = dtype.is(&element.dtype)
            || matches!(fields.byte_order, b'=' | b'|')
                && lacks(name!(dtype.py(), "metadata"))
                && lacks(name!(dtype.py(), "names"));
        is_plain.then_some(element)
    }

    #[inline]
    pub fn scalar<'py>(
        &self,
        py: Python<'py>,
        element: &Element,
        value: &ScalarBytes,
    ) -> PyResult<Bound<'py, PyAny>> {
        // SAFETY: the value is aligned and long enough. The call borrows the dtype.
        unsafe {
            let scalar = (self.new_scalar)(value.0.as_ptr(), element.dtype.as_ptr(), null_mut());
            Bound::from_owned_ptr_or_err(py, scalar)
        }
    }

    /// An array with memory of its own, and the start of that, which the caller fills.
    #[inline]
    pub fn empty<'py>(
        &self,
        py: Python<'py>,
        element: &Element,
        shape: &[isize],
        fortran: bool,
    ) -> PyResult<(Bound<'py, PyAny>, *mut u8)> {
        // SAFETY: with no data and no strides, numpy allocates, and reads the flags as the order.
        let array = unsafe { self.new_array(py, element, shape, null(), null_mut(), fortran.into()) }?;
        let data = Array(array.as_borrowed()).data();
        Ok((array, data))
    }

    /// An array over `memory`, or `None` if it would not lie within that.
    #[inline]
    pub fn view<'py>(
        &self,
        memory: &Bound<'py, Memory>,
        offset: usize,
        element: &Element,
        (shape, strides): (&[isize], &[isize]),
        writeable: bool,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let is_allowed = shape.len() == strides.len() && (memory.get().is_writable() || !writeable);
        if !(is_allowed && fits(memory.get().len(), offset, element.size, shape, strides)) {
            return Ok(None);
        }
        let (py, data) = (memory.py(), Memory::export(memory)?.wrapping_add(offset));
        let flags = if writeable { WRITEABLE } else { 0 };
        // SAFETY: every element lies in the memory, which becomes the array's base and so outlives it.
        unsafe {
            let array = self.new_array(py, element, shape, strides.as_ptr(), data, flags)?;
            match (self.set_base)(array.as_ptr(), memory.clone().into_ptr()) {
                0 => Ok(Some(array)),
                _ => Err(PyErr::fetch(py)),
            }
        }
    }

    /// # Safety
    /// `strides` is null or as long as `shape`, and `data` is null or holds every element.
    #[inline]
    unsafe fn new_array<'py>(
        &self,
        py: Python<'py>,
        element: &Element,
        shape: &[isize],
        strides: *const isize,
        data: *mut u8,
        flags: c_int,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (class, dtype) = (self.array_class.as_ptr(), element.dtype.clone_ref(py).into_ptr());
        let dimensions = shape.len() as c_int;
        // SAFETY: as the caller promises. The call takes over the reference to the dtype.
        unsafe {
            let array = (self.new_from_descr)(
                class,
                dtype,
                dimensions,
                shape.as_ptr(),
                strides,
                data,
                flags,
                null_mut(),
            );
            Bound::from_owned_ptr_or_err(py, array)
        }
    }

    /// numpy lets go of the GIL meanwhile, here and in [`Numpy::copy`].
    pub fn copy_into(&self, into: &Array<'_, '_>, from: &Array<'_, '_>) -> PyResult<()> {
        // SAFETY: both are arrays.
        match unsafe { (self.copy_into)(into.0.as_ptr(), from.0.as_ptr()) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(into.0.py())),
        }
    }

    pub fn copy<'py>(&self, array: &Array<'_, 'py>) -> PyResult<Bound<'py, PyAny>> {
        // SAFETY: it is an array, and the result is a new reference or null.
        unsafe { Bound::from_owned_ptr_or_err(array.0.py(), (self.new_copy)(array.0.as_ptr(), KEEP_ORDER)) }
    }
}

/// Whether every element lies within `len` bytes.
#[inline]
pub fn fits(len: usize, offset: usize, size: usize, shape: &[isize], strides: &[isize]) -> bool {
    let extent = || {
        let (mut first, mut last) = (isize::try_from(offset).ok()?, offset as isize);
        for (&length, &stride) in shape.iter().zip(strides) {
            let span = length.checked_sub(1).filter(|&steps| steps >= 0)?.checked_mul(stride)?;
            (first, last) = (first.checked_add(span.min(0))?, last.checked_add(span.max(0))?);
        }
        (first >= 0).then_some(last as usize + size)
    };
    if shape.contains(&0) { offset <= len } else { extent().is_some_and(|end| end <= len) }
}

/// An array. What it lends is valid only until Python code runs. Without a GIL, numpy's own rule holds: no
/// thread may resize an array, or set its shape or type, while another uses it.
pub struct Array<'a, 'py>(Borrowed<'a, 'py, PyAny>);

impl<'py> Array<'_, 'py> {
    #[inline]
    fn fields(&self) -> &ArrayFields {
        // SAFETY: only this file makes an `Array`, and only of an array.
        unsafe { &*self.0.as_ptr().cast() }
    }

    #[inline]
    pub fn data(&self) -> *mut u8 {
        self.fields().data
    }

    #[inline]
    pub fn shape(&self) -> &[isize] {
        self.per_dimension(self.fields().shape)
    }

    #[inline]
    pub fn strides(&self) -> &[isize] {
        self.per_dimension(self.fields().strides)
    }

    #[inline]
    fn per_dimension(&self, values: *const isize) -> &[isize] {
        match self.fields().dimensions {
            0 => &[],
            // SAFETY: the shape and the strides both have this length.
            dimensions => unsafe { slice::from_raw_parts(values, dimensions as usize) },
        }
    }

    #[inline]
    pub fn is_contiguous(&self) -> bool {
        self.fields().flags & (C_CONTIGUOUS | F_CONTIGUOUS) != 0
    }

    #[inline]
    pub fn is_fortran(&self) -> bool {
        self.fields().flags & (C_CONTIGUOUS | F_CONTIGUOUS) == F_CONTIGUOUS
    }

    #[inline]
    pub fn is_writeable(&self) -> bool {
        self.fields().flags & WRITEABLE != 0
    }

    /// By address, because the chain of bases ends at a capsule in a view made by torch or DLPack.
    #[inline]
    pub fn locate(&self) -> Option<(Bound<'py, Memory>, usize)> {
        (self.fields().flags & OWNS_DATA == 0).then(|| memory::locate(self.0.py(), self.data().addr()))?
    }
}
