//! Runs a batch of `map`'s calls, and keeps its progress and results where the pool's owner can read them.
//!
//! So the results before a slow or fatal call are not held up or lost, and the calls after it can go to
//! another worker. Each worker has one log, in shared words:
//!
//! | word | from the high bits down | written by |
//! |---|---|---|
//! | cursor | batch (32), next call (16), end of the calls (16) | the worker claims a call; the owner lowers the end |
//! | extent | batch (32), call of the first record (16), words of records (16) | the worker |
//! | the rest | one record for each result | the worker |
//!
//! A record is an odd word that holds an integer, or an even one with a kind and a length, and then bytes.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyFloat, PyInt, PyList, PyString, PyTuple};

use super::words::Words;
use crate::codec;

const NONE: u64 = 0;
const FALSE: u64 = 2;
const TRUE: u64 = 4;
const FLOAT: u64 = 6;
const TEXT: u64 = 8;
const PICKLE: u64 = 10;
const KIND_BITS: u32 = 8;
const HEADER_WORDS: usize = 2;

/// The three fields of the cursor or the extent.
#[derive(Clone, Copy)]
struct Fields(u32, u16, u16);

impl Fields {
    fn of(word: u64) -> Self {
        Self((word >> 32) as u32, (word >> 16) as u16, word as u16)
    }

    fn word(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.1) << 16 | u64::from(self.2)
    }
}

type Pickled<'py> = (Bound<'py, PyBytes>, Bound<'py, PyList>);

#[pyclass(frozen, module = "shmpipe._native")]
pub struct BatchLog {
    words: Py<Words>,
    place: Range<usize>,
}

impl BatchLog {
    /// Relaxed everywhere: it guards no other memory.
    fn cursor(&self) -> &AtomicU64 {
        &self.words.get().all()[self.place.start]
    }

    fn extent(&self) -> &AtomicU64 {
        &self.words.get().all()[self.place.start + 1]
    }

    fn records(&self) -> &[AtomicU64] {
        &self.words.get().all()[self.place.start + HEADER_WORDS..self.place.end]
    }

    fn claim(&self) -> Option<usize> {
        let advance = |word| {
            let Fields(batch, next, end) = Fields::of(word);
            (next < end).then(|| Fields(batch, next + 1, end).word())
        };
        self.cursor().fetch_update(Relaxed, Relaxed, advance).ok().map(|word| Fields::of(word).1.into())
    }

    /// False if there is no room.
    #[inline]
    fn append(&self, head: u64, body: &[u8]) -> bool {
        // Relaxed: only this process writes it.
        let extent = self.extent().load(Relaxed);
        let (start, len) = (usize::from(Fields::of(extent).2), 1 + body.len().div_ceil(8));
        let Some([first, rest @ ..]) = self.records().get(start..start + len) else { return false };
        first.store(head, Relaxed);
        for (word, piece) in rest.iter().zip(body.chunks(8)) {
            let mut padded = [0; 8];
            padded[..piece.len()].copy_from_slice(piece);
            word.store(u64::from_ne_bytes(padded), Relaxed);
        }
        // Release: pairs with the first load in `read`, which may then read this record.
        self.extent().store(extent + len as u64, Release);
        true
    }

    fn append_bytes(&self, kind: u64, body: &[u8]) -> bool {
        self.append((body.len() as u64) << KIND_BITS | kind, body)
    }

    /// False if `value` needs pickling, or there is no room.
    #[inline]
    fn append_scalar(&self, value: &Bound<'_, PyAny>) -> bool {
        if value.is_exact_instance_of::<PyInt>() {
            let doubled = value.extract::<i64>().ok().and_then(|number| number.checked_mul(2));
            doubled.is_some_and(|doubled| self.append(doubled as u64 | 1, &[]))
        } else if let Ok(number) = value.cast_exact::<PyFloat>() {
            self.append_bytes(FLOAT, &number.value().to_ne_bytes())
        } else if let Ok(text) = value.cast_exact::<PyString>() {
            text.to_str().is_ok_and(|text| self.append_bytes(TEXT, text.as_bytes()))
        } else if let Ok(truth) = value.cast_exact::<PyBool>() {
            self.append(if truth.is_true() { TRUE } else { FALSE }, &[])
        } else {
            value.is_none() && self.append(NONE, &[])
        }
    }
}

#[pymethods]
impl BatchLog {
    #[new]
    fn new(words: Py<Words>, start: usize, count: u16) -> PyResult<Self> {
        let place = start..start.saturating_add(usize::from(count).max(HEADER_WORDS));
        words.get().check(&place)?;
        Ok(Self { words, place })
    }

    /// In the worker: starts on a batch of `calls` calls.
    fn begin(&self, batch: u32, calls: u16) {
        self.cursor().store(Fields(batch, 0, calls).word(), Relaxed);
        self.clear();
    }

    /// In the worker: drops the records, which it has sent. The next one is for the next call.
    fn clear(&self) {
        let Fields(batch, next, _) = Fields::of(self.cursor().load(Relaxed));
        self.extent().store(Fields(batch, next, 0).word(), Relaxed);
        // Release: pairs with the fence in `read`, so that a reader of a newer record sees this extent.
        fence(Release);
    }

    /// In the worker: calls `function` on the items that are left. A `bytearray` among them is a pickle of the
    /// real item, and a list is a payload for `loads`. With `spread`, an item is a tuple of arguments.
    ///
    /// It stops at a call that raises, and at a
    /// result that cannot be logged, which it returns as `dumps` gave it.
    fn run<'py>(
        &self,
        function: &Bound<'py, PyAny>,
        items: &Bound<'py, PyList>,
        spread: bool,
        loads: &Bound<'py, PyAny>,
        dumps: &Bound<'py, PyAny>,
    ) -> PyResult<Option<Pickled<'py>>> {
        while let Some(index) = self.claim() {
            let mut item = items.get_item(index)?;
            if let Ok(pickle) = item.cast_exact::<PyByteArray>() {
                item = codec::unpack(item.py(), &pickle.to_vec(), Vec::new())?;
            } else if let Ok(payload) = item.cast_exact::<PyList>() {
                item = loads.call1((payload,))?;
            }
            let value =
                if spread { function.call1(item.cast::<PyTuple>()?) } else { function.call1((item,)) }?;
            if !self.append_scalar(&value) {
                let (pickle, attachments): Pickled<'py> = dumps.call1((value,))?.extract()?;
                if !(attachments.is_empty() && self.append_bytes(PICKLE, pickle.as_bytes())) {
                    return Ok(Some((pickle, attachments)));
                }
            }
        }
        Ok(None)
    }

    /// How many calls of `batch` have begun, or `None` if this is not its log.
    fn begun(&self, batch: u32) -> Option<u16> {
        let Fields(current, next, _) = Fields::of(self.cursor().load(Relaxed));
        (current == batch).then_some(next)
    }

    /// As `begun`, and no more of its calls will begin.
    fn stop(&self, batch: u32) -> Option<u16> {
        let stop = |word| {
            let Fields(current, next, _) = Fields::of(word);
            (current == batch).then(|| Fields(batch, next, next).word())
        };
        self.cursor().fetch_update(Relaxed, Relaxed, stop).ok().map(|word| Fields::of(word).1)
    }

    /// The call of the first record, and the records. `None` if the log is not that of `batch`, or was
    /// cleared meanwhile.
    fn read<'py>(&self, py: Python<'py>, batch: u32) -> Option<(u16, Bound<'py, PyBytes>)> {
        // Acquire: pairs with `append`.
        let Fields(current, first, len) = Fields::of(self.extent().load(Acquire));
        let records = self.records().get(..len.into()).filter(|_| current == batch)?;
        let copy: Vec<_> = records.iter().map(|word| word.load(Relaxed).to_ne_bytes()).collect();
        // Acquire: pairs with the fence in `clear`.
        fence(Acquire);
        let after = Fields::of(self.extent().load(Relaxed));
        ((after.0, after.1) == (batch, first)).then(|| (first, PyBytes::new(py, copy.as_flattened())))
    }

    /// The results in `records` after the first `known`, and the places of those that could not be loaded,
    /// where the exception stands.
    #[staticmethod]
    fn decode<'py>(
        py: Python<'py>,
        mut records: &[u8],
        known: usize,
    ) -> PyResult<(Bound<'py, PyList>, Vec<usize>)> {
        let damaged = || PyValueError::new_err("the log of a batch was overwritten");
        let (mut values, mut failed) = (Vec::with_capacity(records.len() / 8), Vec::new());
        while let Some((head, rest)) = records.split_first_chunk() {
            let head = u64::from_ne_bytes(*head);
            records = rest;
            if head & 1 == 1 {
                values.push((head as i64 >> 1).into_bound_py_any(py)?);
                continue;
            }
            let len = (head >> KIND_BITS) as usize;
            let (padded, rest) = records.split_at_checked(len.next_multiple_of(8)).ok_or_else(damaged)?;
            let body = &padded[..len];
            records = rest;
            values.push(match head % (1 << KIND_BITS) {
                NONE => py.None().into_bound(py),
                kind @ (FALSE | TRUE) => (kind == TRUE).into_bound_py_any(py)?,
                FLOAT => f64::from_ne_bytes(body.try_into().map_err(|_| damaged())?).into_bound_py_any(py)?,
                TEXT => std::str::from_utf8(body).map_err(|_| damaged())?.into_bound_py_any(py)?,
                PICKLE if values.len() < known => py.None().into_bound(py),
                PICKLE => codec::unpack(py, body, Vec::new()).unwrap_or_else(|error| {
                    failed.push(values.len() - known);
                    error.into_value(py).into_bound(py).into_any()
                }),
                _ => return Err(damaged()),
            });
        }
        Ok((PyList::new(py, values.get(known..).unwrap_or_default())?, failed))
    }
}
