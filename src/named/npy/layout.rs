//! An array's element type, shape and order.

use std::fmt;

use super::dtype::Dtype;
use super::literal::tuple_of;
use crate::error::{Error, Result};

/// numpy's limit.
const MOST_DIMENSIONS: usize = 64;

/// How an array's elements follow each other in memory.
///
/// ```
/// assert_eq!(shmpipe::named::Order::default(), shmpipe::named::Order::C);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// Row by row: the last index runs fastest.
    #[default]
    C,
    /// Column by column: the first index runs fastest.
    Fortran,
}

/// What a `.npy` header says about an array.
///
/// ```
/// use shmpipe::named::{Layout, Order};
///
/// let layout = Layout::new("f4".parse()?, &[480, 640], Order::C)?;
/// assert_eq!(layout.byte_len(), 480 * 640 * 4);
/// assert_eq!(layout.to_string(), "float32 (480, 640)");
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Layout {
    dtype: Dtype,
    shape: Vec<usize>,
    order: Order,
}

impl Layout {
    /// Fails with more than 64 dimensions, or more bytes than an address space holds.
    pub fn new(dtype: Dtype, shape: &[usize], order: Order) -> Result<Self> {
        if shape.len() > MOST_DIMENSIONS {
            let count = shape.len();
            return Err(Error::InvalidInput(format!(
                "{count} dimensions are over the limit of {MOST_DIMENSIONS}"
            )));
        }
        // Zeros count as ones, so that every stride fits too.
        let span = shape.iter().try_fold(dtype.size().max(1), |span, &size| span.checked_mul(size.max(1)));
        match span.map(isize::try_from) {
            Some(Ok(_)) => Ok(Self { dtype, shape: shape.to_vec(), order }),
            _ => Err(Error::InvalidInput(format!("the shape {shape:?} of {dtype} is too large to address"))),
        }
    }

    /// The element type.
    pub fn dtype(&self) -> &Dtype {
        &self.dtype
    }

    /// The size of each dimension. It is empty for a single value.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// C or Fortran.
    pub fn order(&self) -> Order {
        self.order
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// Whether some dimension has size 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes in all elements together.
    pub fn byte_len(&self) -> usize {
        self.len() * self.dtype.size()
    }

    /// How many elements come before the one at `index` in memory.
    pub(in crate::named) fn position(&self, index: &[usize]) -> Result<usize> {
        let axes = index.iter().zip(&self.shape);
        if index.len() != self.shape.len() || axes.clone().any(|(index, size)| index >= size) {
            return Err(Error::InvalidInput(format!(
                "the index {index:?} is outside the shape {:?}",
                self.shape
            )));
        }
        let step = |position: usize, (index, size): (&usize, &usize)| position * size + index;
        Ok(if self.order == Order::C { axes.fold(0, step) } else { axes.rfold(0, step) })
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let order = if self.order == Order::Fortran { " Fortran" } else { "" };
        out.pad(&format!("{} {}{order}", self.dtype, tuple_of(&self.shape)))
    }
}
