//! An attached array of a known element type.

use std::marker::PhantomData;
use std::ops::Deref;
use std::slice;

use super::element::{Element, bytes_of, bytes_of_mut, zero};
use super::raw::RawArray;
use crate::error::{Error, Result};

/// An n-dimensional array of `T` that other processes can attach by name. It dereferences to [`RawArray`].
///
/// The safe calls copy, and take no lock: elements that another process writes meanwhile may come out
/// part old and part new. Dropping it leaves the name.
///
/// ```
/// use shmpipe::named::{self, Array};
///
/// # let name = &format!("counts-{}", std::process::id());
/// let counts = Array::<u32>::create(name, &[2, 3])?;
/// counts.write(3, &[7, 8, 9])?;
/// assert_eq!(Array::<u32>::attach(name)?.to_vec(), [0, 0, 0, 7, 8, 9]);
/// named::unlink(name)?;
/// assert_eq!(counts.get(&[1, 2])?, 9);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Array<T>(RawArray, PhantomData<T>);

impl<T: Element> Array<T> {
    /// The number of elements.
    pub fn len(&self) -> usize {
        self.layout().len()
    }

    /// Whether some dimension has size 0.
    pub fn is_empty(&self) -> bool {
        self.layout().is_empty()
    }

    /// Copies out one element.
    pub fn get(&self, index: &[usize]) -> Result<T> {
        let mut element = [zero()];
        self.read(self.layout().position(index)?, &mut element).map(|()| element[0])
    }

    /// Copies in one element.
    pub fn set(&self, index: &[usize], element: T) -> Result<()> {
        self.write(self.layout().position(index)?, &[element])
    }

    /// Copies out the elements from position `start` on, in memory order.
    pub fn read(&self, start: usize, into: &mut [T]) -> Result<()> {
        self.read_at(start.saturating_mul(size_of::<T>()), bytes_of_mut(into))
    }

    /// Copies in the elements from position `start` on, in memory order.
    pub fn write(&self, start: usize, elements: &[T]) -> Result<()> {
        self.write_at(start.saturating_mul(size_of::<T>()), bytes_of(elements))
    }

    /// Copies out all elements, in memory order.
    pub fn to_vec(&self) -> Vec<T> {
        let mut elements = vec![zero(); self.len()];
        // The whole array cannot be out of range.
        let _ = self.read(0, &mut elements);
        elements
    }

    /// The elements in place, in memory order. It fails if a file from elsewhere left them misaligned.
    ///
    /// # Safety
    /// Nothing, in any process, may write to the array while the slice lives.
    pub unsafe fn as_slice(&self) -> Result<&[T]> {
        // SAFETY: the elements are mapped and aligned, and the caller rules out writers.
        Ok(unsafe { slice::from_raw_parts(self.aligned()?, self.len()) })
    }

    /// As [`Array::as_slice`], for writing. It fails on a read-only array.
    ///
    /// # Safety
    /// Nothing else, in any process, may read or write the array while the slice lives.
    pub unsafe fn as_mut_slice(&mut self) -> Result<&mut [T]> {
        self.check_writable()?;
        // SAFETY: the elements are mapped for writing and aligned, and the caller rules out other users.
        Ok(unsafe { slice::from_raw_parts_mut(self.aligned()?, self.len()) })
    }

    pub(in crate::named) fn aligned(&self) -> Result<*mut T> {
        Some(self.as_ptr().cast::<T>()).filter(|first| first.is_aligned()).ok_or_else(|| {
            let path = self.path();
            Error::InvalidData(format!(
                "the header of {path:?} leaves its elements misaligned; save it again with numpy"
            ))
        })
    }
}

impl RawArray {
    /// Checks that the elements are `T`s, in this machine's byte order.
    pub fn typed<T: Element>(self) -> Result<Array<T>> {
        let (found, wanted) = (self.dtype(), T::dtype());
        let fault = if *found == wanted && wanted.size() == size_of::<T>() {
            return Ok(Array(self, PhantomData));
        } else if *found == wanted {
            format!("{} has {} bytes, not {}", std::any::type_name::<T>(), size_of::<T>(), found.size())
        } else if !found.is_native() {
            format!(
                "it holds {found}, a foreign byte order; convert it with a.astype(a.dtype.newbyteorder('='))"
            )
        } else {
            format!("it holds {found}")
        };
        Err(Error::InvalidData(format!("cannot attach {:?} as {wanted}: {fault}", self.path())))
    }
}

impl<T> Deref for Array<T> {
    type Target = RawArray;

    fn deref(&self) -> &RawArray {
        &self.0
    }
}

impl<T> From<Array<T>> for RawArray {
    fn from(array: Array<T>) -> Self {
        array.0
    }
}
