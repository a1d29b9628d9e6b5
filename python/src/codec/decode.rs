//! Loading what [`encode`](super::encode) wrote. Anything else is left to pickle, which also reports damage.

use std::slice;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyList};

use super::format::*;
use super::numpy::{Element, Numpy, ScalarBytes};
use crate::bytes::{self, Copier};
use crate::memory::Memory;

#[inline]
pub fn decode<'py>(
    py: Python<'py>,
    bytes: &[u8],
    attachments: &[Bound<'py, PyAny>],
) -> Result<Bound<'py, PyAny>> {
    let rest = bytes.strip_prefix(START).ok_or(Stop::Unusual)?;
    Decoder { py, rest, attachments: attachments.iter(), memo: Vec::new(), copier: Copier::default() }.run()
}

struct Decoder<'a, 'py> {
    py: Python<'py>,
    rest: &'a [u8],
    attachments: slice::Iter<'a, Bound<'py, PyAny>>,
    memo: Vec<Bound<'py, PyAny>>,
    copier: Copier,
}

/// A shape, or strides.
#[derive(Default)]
struct Ints {
    len: usize,
    values: [isize; MAX_DIMENSIONS],
}

impl Ints {
    fn as_slice(&self) -> &[isize] {
        &self.values[..self.len]
    }
}

impl<'a, 'py> Decoder<'a, 'py> {
    fn run(&mut self) -> Result<Bound<'py, PyAny>> {
        let py = self.py;
        let (mut stack, mut marks) = (Vec::<Bound<'py, PyAny>>::with_capacity(16), Vec::new());
        loop {
            let op = *self.rest.first().ok_or(Stop::Unusual)?;
            let object = match op {
                BININT1 | BININT | LONG1 => {
                    // SAFETY: the call gives a new reference or null.
                    unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyLong_FromLongLong(self.int()?)) }?
                }
                GLOBAL => self.of_numpy()?,
                _ => match self.byte()? {
                    MARK => {
                        marks.push(stack.len());
                        continue;
                    }
                    MEMOIZE => {
                        self.remember(stack.last().ok_or(Stop::Unusual)?)?;
                        continue;
                    }
                    TUPLE | APPENDS | SETITEMS => {
                        let mark = marks.pop().filter(|&mark| mark <= stack.len()).ok_or(Stop::Unusual)?;
                        if op != TUPLE {
                            let (below, items) = stack.split_at(mark);
                            fill(below.last().ok_or(Stop::Unusual)?, op, items)?;
                            stack.truncate(mark);
                            continue;
                        }
                        tuple(py, stack.drain(mark..))?
                    }
                    STOP => return stack.pop().ok_or(Stop::Unusual),
                    _ => self.value(op)?,
                },
            };
            push(&mut stack, object)?;
        }
    }

    /// The object that one opcode stands for.
    #[inline]
    fn value(&mut self, op: u8) -> Result<Bound<'py, PyAny>> {
        let py = self.py;
        // SAFETY: it is given only the results of calls that make a new reference or null.
        let new = |object| unsafe { Bound::from_owned_ptr_or_err(py, object) };
        Ok(match op {
            NONE => py.None().into_bound(py),
            NEWTRUE | NEWFALSE => PyBool::new(py, op == NEWTRUE).to_owned().into_any(),
            // SAFETY: these three need only an attached thread.
            BINFLOAT => new(unsafe { ffi::PyFloat_FromDouble(f64::from_be_bytes(self.fixed()?)) })?,
            // SAFETY: as above.
            EMPTY_LIST => new(unsafe { ffi::PyList_New(0) })?,
            // SAFETY: as above.
            EMPTY_DICT => new(unsafe { ffi::PyDict_New() })?,
            SHORT_BINUNICODE | BINUNICODE8 => {
                let text = self.contents(op == SHORT_BINUNICODE)?;
                // SAFETY: the call reads that many bytes, and checks them.
                new(unsafe { ffi::PyUnicode_FromStringAndSize(text.as_ptr().cast(), text.len() as isize) })?
            }
            SHORT_BINBYTES | BINBYTES8 => {
                let bytes = self.contents(op == SHORT_BINBYTES)?;
                self.copier.bytes(py, bytes)?.into_any()
            }
            BYTEARRAY8 => {
                let bytes = self.contents(false)?;
                self.copier.bytearray(py, bytes)?
            }
            LONG_BINGET => {
                let index = u32::from_le_bytes(self.fixed()?);
                self.memo.get(index as usize).ok_or(Stop::Unusual)?.clone()
            }
            NEXT_BUFFER => self.attachments.next().ok_or(Stop::Unusual)?.clone(),
            _ => return Err(Stop::Unusual),
        })
    }

    fn of_numpy(&mut self) -> Result<Bound<'py, PyAny>> {
        let numpy = Numpy::load(self.py)?.ok_or(Stop::Unusual)?;
        if self.skip(ARRAY) {
            self.array(numpy)
        } else if self.skip(SCALAR) {
            self.scalar(numpy)
        } else if self.skip(COPY) {
            let view = self.view(numpy)?;
            self.expect(CALL_WITH_ONE)?;
            Ok(numpy.copy(&numpy.as_array(&view).ok_or(Stop::Unusual)?)?)
        } else {
            self.view(numpy)
        }
    }

    fn array(&mut self, numpy: &Numpy) -> Result<Bound<'py, PyAny>> {
        let (shape, element) = (self.ints()?, self.element(numpy)?);
        self.expect(&[BYTEARRAY8])?;
        let bytes = self.contents(false)?;
        let fortran = self.skip(IN_FORTRAN_ORDER);
        let times = |len: usize, &length: &isize| len.checked_mul(length.try_into().ok()?);
        if !(fortran || self.skip(IN_C_ORDER))
            || shape.as_slice().iter().try_fold(element.size, times) != Some(bytes.len())
        {
            return Err(Stop::Unusual);
        }
        let (array, data) = numpy.empty(self.py, element, shape.as_slice(), fortran)?;
        // SAFETY: the new array has exactly this many bytes, and nobody else has it yet.
        unsafe { self.copier.copy(self.py, bytes, data) };
        Ok(array)
    }

    fn scalar(&mut self, numpy: &Numpy) -> Result<Bound<'py, PyAny>> {
        let (element, mut value) = (self.element(numpy)?, ScalarBytes::default());
        self.expect(CALL_WITH_ONE)?;
        self.expect(&[SHORT_BINBYTES, element.size as u8])?;
        value.0[..element.size].copy_from_slice(self.take(element.size)?);
        self.expect(CALL_WITH_TWO)?;
        Ok(numpy.scalar(self.py, element, &value)?)
    }

    fn view(&mut self, numpy: &Numpy) -> Result<Bound<'py, PyAny>> {
        self.expect(VIEW)?;
        let op = self.byte()?;
        let memory = self.value(op)?.cast_into::<Memory>().map_err(|_| Stop::Unusual)?;
        if self.skip(&[MEMOIZE]) {
            self.remember(&memory)?;
        }
        let offset = self.int()?.try_into().map_err(|_| Stop::Unusual)?;
        let (shape, strides, element) = (self.ints()?, self.ints()?, self.element(numpy)?);
        let writeable = self.skip(&[NEWTRUE]);
        if !writeable {
            self.expect(&[NEWFALSE])?;
        }
        self.expect(CALL_WITH_MARKED)?;
        numpy
            .view(&memory, offset, element, (shape.as_slice(), strides.as_slice()), writeable)?
            .ok_or(Stop::Unusual)
    }

    #[inline]
    fn remember(&mut self, object: &Bound<'py, PyAny>) -> Result<()> {
        push(&mut self.memo, object.clone())
    }

    #[inline]
    fn element<'n>(&mut self, numpy: &'n Numpy) -> Result<&'n Element> {
        self.expect(LETTER)?;
        numpy.element(self.byte()?).ok_or(Stop::Unusual)
    }

    #[inline]
    fn ints(&mut self) -> Result<Ints> {
        let mut ints = Ints::default();
        self.expect(&[MARK])?;
        while !self.skip(&[TUPLE]) {
            let value = self.int()?.try_into().map_err(|_| Stop::Unusual)?;
            *ints.values.get_mut(ints.len).ok_or(Stop::Unusual)? = value;
            ints.len += 1;
        }
        Ok(ints)
    }

    #[inline]
    fn int(&mut self) -> Result<i64> {
        match self.byte()? {
            BININT1 => self.byte().map(i64::from),
            BININT => Ok(i32::from_le_bytes(self.fixed()?).into()),
            LONG1 if self.skip(&[8]) => self.fixed().map(i64::from_le_bytes),
            _ => Err(Stop::Unusual),
        }
    }

    /// A length of one byte or of eight, and then that many bytes.
    #[inline]
    fn contents(&mut self, is_short: bool) -> Result<&'a [u8]> {
        let len = if is_short { self.byte()?.into() } else { u64::from_le_bytes(self.fixed()?) };
        self.take(len.try_into().map_err(|_| Stop::Unusual)?)
    }

    #[inline]
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(len).ok_or(Stop::Unusual)?;
        Ok(taken)
    }

    #[inline]
    fn fixed<const LEN: usize>(&mut self) -> Result<[u8; LEN]> {
        self.take(LEN)?.try_into().map_err(|_| Stop::Unusual)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        self.fixed().map(|[byte]| byte)
    }

    /// Moves past `bytes` if they come next.
    #[inline]
    fn skip(&mut self, bytes: &[u8]) -> bool {
        self.rest.strip_prefix(bytes).map(|rest| self.rest = rest).is_some()
    }

    #[inline]
    fn expect(&mut self, bytes: &[u8]) -> Result<()> {
        if self.skip(bytes) { Ok(()) } else { Err(Stop::Unusual) }
    }
}

#[inline]
fn push<T>(onto: &mut Vec<T>, item: T) -> Result<()> {
    onto.try_reserve(1).map_err(|_| bytes::no_memory())?;
    onto.push(item);
    Ok(())
}

/// PyO3's own would panic for lack of memory.
#[inline]
fn tuple<'py>(py: Python<'py>, items: std::vec::Drain<'_, Bound<'py, PyAny>>) -> PyResult<Bound<'py, PyAny>> {
    // SAFETY: the tuple is new and has a place for each item, whose reference it takes over.
    unsafe {
        let tuple = Bound::from_owned_ptr_or_err(py, ffi::PyTuple_New(items.len() as isize))?;
        for (index, item) in items.enumerate() {
            ffi::PyTuple_SetItem(tuple.as_ptr(), index as isize, item.into_ptr());
        }
        Ok(tuple)
    }
}

#[inline]
fn fill<'py>(container: &Bound<'py, PyAny>, op: u8, items: &[Bound<'py, PyAny>]) -> Result<()> {
    if let (APPENDS, Ok(list)) = (op, container.cast_exact::<PyList>()) {
        return Ok(items.iter().try_for_each(|item| list.append(item))?);
    }
    match container.cast_exact::<PyDict>() {
        Ok(dict) if op == SETITEMS && items.len() % 2 == 0 => {
            Ok(items.chunks_exact(2).try_for_each(|entry| dict.set_item(&entry[0], &entry[1]))?)
        }
        _ => Err(Stop::Unusual),
    }
}
