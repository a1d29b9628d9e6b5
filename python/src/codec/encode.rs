//! Pickling built-in values, arrays and numpy scalars.
//!
//! No Python code runs during the walk, and no object is made that could start a collection. So nothing
//! changes under it, and it needs no references of its own. Large copies wait until it is over.
//!
//! Without a GIL, other threads do run. There it walks a private copy of each list and dict, and its memo
//! keeps what it has seen alive.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ptr::null_mut;
use std::slice;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::sync::critical_section::with_critical_section;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use super::format::*;
use super::numpy::{Array, Element, Numpy, fits};
use crate::buffer::Buffer;
use crate::bytes::{self, Scratch};
use crate::imports::{COPYREG_REDUCERS, MULTIPROCESSING_REDUCERS, OWN_ARRAY_REDUCER};

const FREE_THREADED: bool = cfg!(Py_GIL_DISABLED);
/// From this size on an ordinary array is copied into shared memory, not into the pickle.
pub const LARGE_ARRAY: usize = 256 << 10;
/// From this size on, bytes are copied after the walk.
const LARGE_BYTES: usize = 64 << 10;
/// Deeper objects are left to pickle, which knows the interpreter's limit.
const MAX_DEPTH: u32 = 48;
/// How many items of a list or dict the decoder gets at a time.
const BATCH: usize = 1024;
/// More than the opcodes of any one object take, without its contents.
const OPCODE_BYTES: usize = 512;

/// How a large ordinary array travels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LargeArrays {
    /// As a copy in shared memory, which the receiver keeps.
    Shared,
    /// As such a copy, of which the receiver makes a private one.
    ByValue,
    /// In the pickle, so that no receiver can change what another gets.
    InBand,
}

impl LargeArrays {
    pub fn copied(by_value: bool) -> Self {
        if by_value { Self::ByValue } else { Self::Shared }
    }
}

/// The pickle of `object`, and the buffers that it refers to.
#[inline]
pub fn encode<'py>(
    object: &Bound<'py, PyAny>,
    large: LargeArrays,
) -> Result<(Scratch, Vec<Bound<'py, PyAny>>)> {
    let mut encoder = Encoder {
        py: object.py(),
        large,
        out: Scratch::new(),
        memo: Memo::default(),
        attached: Vec::new(),
        large_bytes: Vec::new(),
    };
    encoder.reserve(0)?;
    encoder.put(START);
    encoder.object(object, 0)?;
    encoder.op(STOP);
    encoder.finish()
}

struct Encoder<'py> {
    py: Python<'py>,
    large: LargeArrays,
    out: Scratch,
    memo: Memo<'py>,
    attached: Vec<Attached<'py>>,
    /// Each with the place in `out` where it belongs.
    large_bytes: Vec<(usize, PyUntypedBuffer)>,
}

enum Attached<'py> {
    Buffer(Bound<'py, PyAny>),
    CopyOf {
        array: Bound<'py, PyAny>,
        element: &'static Element,
        len: usize,
        shape: Vec<isize>,
        strides: Vec<isize>,
    },
}

impl<'py> Encoder<'py> {
    #[inline]
    fn object(&mut self, object: &Bound<'py, PyAny>, depth: u32) -> Result<()> {
        self.reserve(0)?;
        if object.is_exact_instance_of::<PyInt>() {
            let mut overflow = 0;
            // SAFETY: it is an `int`, so the call cannot fail.
            let value = unsafe { ffi::PyLong_AsLongLongAndOverflow(object.as_ptr(), &mut overflow) };
            if overflow != 0 {
                return Err(Stop::Unusual);
            }
            self.int(value);
        } else if let Ok(float) = object.cast_exact::<PyFloat>() {
            self.op(BINFLOAT);
            self.put(&float.value().to_be_bytes());
        } else if let Ok(flag) = object.cast_exact::<PyBool>() {
            self.bool(flag.is_true());
        } else if object.is_none() {
            self.op(NONE);
        } else {
            return self.with_identity(object, depth);
        }
        Ok(())
    }

    /// An object that must arrive as one if it occurs twice.
    fn with_identity(&mut self, object: &Bound<'py, PyAny>, depth: u32) -> Result<()> {
        // SAFETY: the object is alive. If only its container refers to it, it cannot occur again.
        // Without a GIL the count is only an estimate.
        let may_recur = FREE_THREADED || depth == 0 || unsafe { ffi::Py_REFCNT(object.as_ptr()) } > 1;
        if may_recur && self.recall(object) {
            return Ok(());
        }
        if depth > MAX_DEPTH {
            return Err(Stop::Unusual);
        }
        if let Ok(text) = object.cast_exact::<PyString>() {
            let text = text.to_str().map_err(|_| Stop::Unusual)?.as_bytes();
            self.length(SHORT_BINUNICODE, BINUNICODE8, text.len());
            self.contents(text)?;
        } else if let Ok(tuple) = object.cast_exact::<PyTuple>() {
            self.op(MARK);
            tuple.iter_borrowed().try_for_each(|item| self.object(&item, depth + 1))?;
            self.reserve(0)?;
            self.op(TUPLE);
            if may_recur && self.memo.find(object).is_some() {
                // It contains itself.
                return Err(Stop::Unusual);
            }
        } else if let Ok(list) = object.cast_exact::<PyList>() {
            self.op(EMPTY_LIST);
            self.remember(object, may_recur)?;
            return self.list_items(list, depth + 1);
        } else if let Ok(dict) = object.cast_exact::<PyDict>() {
            self.op(EMPTY_DICT);
            self.remember(object, may_recur)?;
            return self.dict_items(dict, depth + 1);
        } else if let Ok(bytes) = object.cast_exact::<PyBytes>() {
            self.length(SHORT_BINBYTES, BINBYTES8, bytes.as_bytes().len());
            self.contents_of(object, bytes.as_bytes())?;
        } else if let Ok(bytes) = object.cast_exact::<PyByteArray>() {
            self.bytearray(bytes)?;
        } else if object.is_exact_instance_of::<Buffer>() {
            return self.buffer(object);
        } else {
            self.of_numpy(object)?;
        }
        self.remember(object, may_recur)
    }

    fn bytearray(&mut self, array: &Bound<'py, PyByteArray>) -> Result<()> {
        with_critical_section(array, || {
            // SAFETY: the GIL or the critical section keeps it as it is.
            let bytes = unsafe { array.as_bytes() };
            self.long_length(BYTEARRAY8, bytes.len());
            // A copy that waits is for letting go of the GIL, and would leave the critical section.
            if FREE_THREADED { self.contents(bytes) } else { self.contents_of(array, bytes) }
        })
    }

    fn list_items(&mut self, list: &Bound<'py, PyList>, depth: u32) -> Result<()> {
        let copy = FREE_THREADED.then(|| copy_of_list(list)).transpose()?;
        let list = copy.as_ref().unwrap_or(list);
        self.in_batches(list.len(), APPENDS, |this, index| {
            // SAFETY: the index is in range, and the list keeps the item alive.
            let item =
                unsafe { Borrowed::from_ptr(this.py, ffi::PyList_GetItem(list.as_ptr(), index as isize)) };
            this.object(&item, depth)
        })
    }

    fn dict_items(&mut self, dict: &Bound<'py, PyDict>, depth: u32) -> Result<()> {
        let copy = FREE_THREADED.then(|| dict.copy()).transpose()?;
        let dict = copy.as_ref().unwrap_or(dict);
        let (mut position, mut key, mut value) = (0, null_mut(), null_mut());
        self.in_batches(dict.len(), SETITEMS, |this, _| {
            // SAFETY: the dict has another entry, and keeps it alive.
            let entry = unsafe {
                ffi::PyDict_Next(dict.as_ptr(), &mut position, &mut key, &mut value);
                [key, value].map(|part| Borrowed::from_ptr(this.py, part))
            };
            entry.iter().try_for_each(|part| this.object(part, depth))
        })
    }

    #[inline]
    fn in_batches(
        &mut self,
        len: usize,
        end: u8,
        mut item: impl FnMut(&mut Self, usize) -> Result<()>,
    ) -> Result<()> {
        for first in (0..len).step_by(BATCH) {
            self.op(MARK);
            (first..len.min(first + BATCH)).try_for_each(|index| item(self, index))?;
            self.reserve(0)?;
            self.op(end);
        }
        Ok(())
    }

    fn of_numpy(&mut self, object: &Bound<'py, PyAny>) -> Result<()> {
        let numpy = Numpy::if_loaded(self.py).ok_or(Stop::Unusual)?;
        if let Some(array) = numpy.as_array(object) {
            let element = numpy.element_in(&array).filter(|_| array.shape().len() <= MAX_DIMENSIONS);
            refuse_if_registered(object)?;
            return self.array(object, &array, element.ok_or(Stop::Unusual)?);
        }
        let (element, value) = numpy.as_scalar(object).ok_or(Stop::Unusual)?;
        refuse_if_registered(object)?;
        self.put(SCALAR);
        self.letter(element);
        self.put(CALL_WITH_ONE);
        self.put(&[SHORT_BINBYTES, element.size as u8]);
        self.put(&value.0[..element.size]);
        self.put(CALL_WITH_TWO);
        Ok(())
    }

    fn array(
        &mut self,
        object: &Bound<'py, PyAny>,
        array: &Array<'_, 'py>,
        element: &'static Element,
    ) -> Result<()> {
        let (shape, strides) = (array.shape(), array.strides());
        if let Some((memory, offset)) = array.locate() {
            if !memory.is_exact_instance_of::<Buffer>()
                || !fits(memory.get().len(), offset, element.size, shape, strides)
            {
                return Err(Stop::Unusual);
            }
            self.put(VIEW);
            if !self.recall(&memory) {
                self.buffer(&memory)?;
            }
            self.rest_of_view(offset, shape, strides, element, array.is_writeable());
            return Ok(());
        }
        let len = shape.iter().fold(element.size, |len, &length| len.saturating_mul(length as usize));
        if len >= LARGE_ARRAY && self.large != LargeArrays::InBand {
            self.large_array(object, array, element, len);
            return Ok(());
        }
        self.put(ARRAY);
        self.ints(shape);
        self.letter(element);
        self.long_length(BYTEARRAY8, len);
        self.elements(array, element.size, len)?;
        self.put(if array.is_fortran() { IN_FORTRAN_ORDER } else { IN_C_ORDER });
        Ok(())
    }

    fn elements(&mut self, array: &Array<'_, 'py>, size: usize, len: usize) -> Result<()> {
        self.reserve(len)?;
        // SAFETY: each call below is for bytes of the array's elements.
        let mut put =
            |offset, len| self.put(unsafe { slice::from_raw_parts(array.data().offset(offset), len) });
        let (rows, row_stride, columns, stride) = match (array.shape(), array.strides()) {
            _ if len == 0 => return Ok(()),
            _ if array.is_contiguous() => (1, 0, (len / size) as isize, size as isize),
            (&[columns], &[stride]) => (1, 0, columns, stride),
            (&[rows, columns], &[row_stride, stride]) => (rows, row_stride, columns, stride),
            // The order in which pickle gives these depends on numpy's version.
            _ => return Err(Stop::Unusual),
        };
        for row in (0..rows).map(|row| row * row_stride) {
            match size {
                _ if stride == size as isize => put(row, columns as usize * size),
                8 => (0..columns).for_each(|column| put(row + column * stride, 8)),
                4 => (0..columns).for_each(|column| put(row + column * stride, 4)),
                _ => (0..columns).for_each(|column| put(row + column * stride, size)),
            }
        }
        Ok(())
    }

    #[cold]
    fn large_array(
        &mut self,
        object: &Bound<'py, PyAny>,
        array: &Array<'_, 'py>,
        element: &'static Element,
        len: usize,
    ) {
        let shape = array.shape().to_vec();
        let stride = |axis: usize| {
            let faster = if array.is_fortran() { &shape[..axis] } else { &shape[axis + 1..] };
            faster.iter().product::<isize>() * element.size as isize
        };
        let strides: Vec<_> = (0..shape.len()).map(stride).collect();
        if self.large == LargeArrays::ByValue {
            self.put(COPY);
        }
        self.put(VIEW);
        self.op(NEXT_BUFFER);
        self.rest_of_view(0, &shape, &strides, element, true);
        if self.large == LargeArrays::ByValue {
            self.put(CALL_WITH_ONE);
        }
        self.attached.push(Attached::CopyOf { array: object.clone(), element, len, shape, strides });
    }

    fn buffer(&mut self, buffer: &Bound<'py, PyAny>) -> Result<()> {
        self.op(NEXT_BUFFER);
        self.attached.push(Attached::Buffer(buffer.clone()));
        self.remember(buffer, true)
    }

    fn rest_of_view(
        &mut self,
        offset: usize,
        shape: &[isize],
        strides: &[isize],
        element: &Element,
        writeable: bool,
    ) {
        self.int(offset as i64);
        self.ints(shape);
        self.ints(strides);
        self.letter(element);
        self.bool(writeable);
        self.put(CALL_WITH_MARKED);
    }

    #[inline]
    fn finish(self) -> Result<(Scratch, Vec<Bound<'py, PyAny>>)> {
        let Self { py, mut out, attached, large_bytes, .. } = self;
        if !large_bytes.is_empty() {
            let (mut parts, mut done) = (Vec::new(), 0);
            for (place, buffer) in &large_bytes {
                parts.extend([&out[done..*place], bytes::contents(buffer)?]);
                done = *place;
            }
            parts.push(&out[done..]);
            out = bytes::join(py, &parts)?;
        }
        Ok((out, attached.into_iter().map(Attached::into_buffer).collect::<Result<_>>()?))
    }

    /// Refers to the earlier occurrence of `object`, if there is one.
    #[inline]
    fn recall(&mut self, object: &Bound<'py, PyAny>) -> bool {
        let Some(index) = self.memo.find(object) else { return false };
        self.op(LONG_BINGET);
        self.put(&index.to_le_bytes());
        true
    }

    #[inline]
    fn remember(&mut self, object: &Bound<'py, PyAny>, may_recur: bool) -> Result<()> {
        if may_recur {
            self.op(MEMOIZE);
            self.memo.add(object)?;
        }
        Ok(())
    }

    #[inline]
    fn contents_of(&mut self, object: &Bound<'py, PyAny>, bytes: &[u8]) -> Result<()> {
        if bytes.len() < LARGE_BYTES {
            return self.contents(bytes);
        }
        self.large_bytes.push((self.out.len(), PyUntypedBuffer::get(object)?));
        Ok(())
    }

    #[inline]
    fn contents(&mut self, bytes: &[u8]) -> Result<()> {
        self.reserve(bytes.len())?;
        self.put(bytes);
        Ok(())
    }

    /// Growing only here turns a lack of memory into an exception.
    #[inline]
    fn reserve(&mut self, len: usize) -> Result<()> {
        self.out.try_reserve(len + OPCODE_BYTES).map_err(|_| bytes::no_memory().into())
    }

    #[inline]
    fn length(&mut self, short: u8, long: u8, len: usize) {
        match u8::try_from(len) {
            Ok(len) => self.put(&[short, len]),
            Err(_) => self.long_length(long, len),
        }
    }

    #[inline]
    fn long_length(&mut self, op: u8, len: usize) {
        self.op(op);
        self.put(&(len as u64).to_le_bytes());
    }

    #[inline]
    fn int(&mut self, value: i64) {
        if let Ok(byte) = u8::try_from(value) {
            self.put(&[BININT1, byte]);
        } else if let Ok(value) = i32::try_from(value) {
            self.op(BININT);
            self.put(&value.to_le_bytes());
        } else {
            self.put(&[LONG1, 8]);
            self.put(&value.to_le_bytes());
        }
    }

    fn ints(&mut self, values: &[isize]) {
        self.op(MARK);
        values.iter().for_each(|&value| self.int(value as i64));
        self.op(TUPLE);
    }

    #[inline]
    fn bool(&mut self, value: bool) {
        self.op(if value { NEWTRUE } else { NEWFALSE });
    }

    #[inline]
    fn letter(&mut self, element: &Element) {
        self.put(LETTER);
        self.op(element.letter);
    }

    #[inline]
    fn op(&mut self, op: u8) {
        self.out.push(op);
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }
}

impl<'py> Attached<'py> {
    fn into_buffer(self) -> Result<Bound<'py, PyAny>> {
        let (array, element, len, shape, strides) = match self {
            Self::Buffer(buffer) => return Ok(buffer),
            Self::CopyOf { array, element, len, shape, strides } => (array, element, len, shape, strides),
        };
        let (py, numpy) = (array.py(), Numpy::if_loaded(array.py()).ok_or(Stop::Unusual)?);
        // Where shared memory has run out, the pickler puts the elements into the message.
        let buffer = Buffer::new(py, len, false, true)
            .and_then(|new| Bound::new(py, new))
            .map_err(|_| Stop::Unusual)?;
        let copy =
            numpy.view(buffer.as_super(), 0, element, (&shape, &strides), true)?.ok_or(Stop::Unusual)?;
        let (into, from) = numpy.as_array(&copy).zip(numpy.as_array(&array)).ok_or(Stop::Unusual)?;
        numpy.copy_into(&into, &from)?;
        Ok(buffer.into_any())
    }
}

/// PyO3's own would panic for lack of memory.
fn copy_of_list<'py>(list: &Bound<'py, PyList>) -> PyResult<Bound<'py, PyList>> {
    // SAFETY: the call gives a new list or null.
    unsafe {
        let copy = ffi::PyList_GetSlice(list.as_ptr(), 0, isize::MAX);
        Ok(Bound::from_owned_ptr_or_err(list.py(), copy)?.cast_into_unchecked())
    }
}

/// Leaves an object to pickle if the program has registered a reducer for its class.
#[inline]
fn refuse_if_registered(object: &Bound<'_, PyAny>) -> Result<()> {
    let (class, own) = (object.get_type(), OWN_ARRAY_REDUCER.get(object.py())?);
    let is_registered = COPYREG_REDUCERS.lookup(&class)?.is_some()
        || MULTIPROCESSING_REDUCERS.lookup(&class)?.is_some_and(|reducer| !reducer.is(own));
    if is_registered { Err(Stop::Unusual) } else { Ok(()) }
}

/// The addresses of the objects that the decoder will have numbered, in their order.
#[derive(Default)]
struct Memo<'py> {
    len: usize,
    first: [usize; 16],
    rest: HashMap<usize, u32, BuildHasherDefault<AddressHasher>>,
    /// Without a GIL, another thread could free one and make a new object at its address.
    kept: Vec<Bound<'py, PyAny>>,
}

impl<'py> Memo<'py> {
    #[inline]
    fn find(&self, object: &Bound<'_, PyAny>) -> Option<u32> {
        let address = object.as_ptr().addr();
        let early = self.first.iter().take(self.len).position(|&known| known == address);
        early.map(|index| index as u32).or_else(|| self.rest.get(&address).copied())
    }

    #[inline]
    fn add(&mut self, object: &Bound<'py, PyAny>) -> Result<()> {
        if FREE_THREADED {
            self.kept.try_reserve(1).map_err(|_| bytes::no_memory())?;
            self.kept.push(object.clone());
        }
        match self.first.get_mut(self.len) {
            Some(place) => *place = object.as_ptr().addr(),
            None => {
                self.rest.try_reserve(1).map_err(|_| bytes::no_memory())?;
                self.rest.insert(object.as_ptr().addr(), self.len.try_into().map_err(|_| Stop::Unusual)?);
            }
        }
        self.len += 1;
        Ok(())
    }
}

/// The default hasher would cost more than encoding a short string.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    #[inline]
    fn write_usize(&mut self, address: usize) {
        let product = (self.0 ^ address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0 = product ^ product >> 32;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
