//! What goes into a dict, and what comes out.

use super::{Key, SharedDict};
use crate::error::Result;
use crate::named::array::element::bytes_of;
use crate::named::{Element, Layout, Order, RawArray};

/// A value to be stored.
///
/// ```
/// use shmpipe::named::NewValue;
///
/// let calibration = NewValue::Dict(vec![
///     ("unit".into(), b"kelvin".into()),
///     ("gains".into(), NewValue::array(&[2], &[0.5f32, 2.0])?),
/// ]);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum NewValue<'a> {
    /// A byte string. Python stores pickles, and reads every byte string as one.
    Bytes(&'a [u8]),
    /// An array with its bytes in memory order, or of zeros.
    Array(Layout, Option<&'a [u8]>),
    /// A sub-dict. Of equal keys, the last counts.
    Dict(Vec<(Key, NewValue<'a>)>),
}

impl<'a> NewValue<'a> {
    /// An array of `elements`, in C order.
    pub fn array<T: Element>(shape: &[usize], elements: &'a [T]) -> Result<Self> {
        Ok(Self::Array(Layout::new(T::dtype(), shape, Order::C)?, Some(bytes_of(elements))))
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for NewValue<'a> {
    fn from(bytes: &'a T) -> Self {
        Self::Bytes(bytes.as_ref())
    }
}

/// A value as [`SharedDict::get`] finds it.
///
/// ```
/// use shmpipe::named::{Options, Value};
///
/// # let name = &format!("value-{}", std::process::id());
/// let dict = Options::new().temporary(true).create_dict(name)?;
/// dict.insert("unit", b"kelvin")?;
/// assert!(matches!(dict.get("unit")?, Some(Value::Bytes(unit)) if unit == b"kelvin"));
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Value {
    /// A copy of a byte string.
    Bytes(Vec<u8>),
    /// An array, in place.
    Array(RawArray),
    /// Whichever sub-dict is under that key when it is used.
    Dict(SharedDict),
}

/// A value with its sub-dicts read in full, so that it no longer depends on the dict.
///
/// ```
/// use shmpipe::named::{Options, Snapshot};
///
/// # let name = &format!("snapshot-{}", std::process::id());
/// let dict = Options::new().temporary(true).create_dict(name)?;
/// dict.add_subdict("stage")?.insert(1, b"done")?;
/// assert!(matches!(dict.take("stage")?, Some(Snapshot::Dict(entries)) if entries.len() == 1));
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Snapshot {
    /// A copy of a byte string.
    Bytes(Vec<u8>),
    /// An array, in place.
    Array(RawArray),
    /// The entries of a sub-dict.
    Dict(Vec<(Key, Snapshot)>),
}
