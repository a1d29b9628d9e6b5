//! `ndarray` views of an array.

use ndarray::{ArrayD, ArrayViewD, ArrayViewMutD, IxDyn, RawArrayViewMut, Shape, ShapeBuilder};

use crate::error::{Error, Result};
use crate::named::{Array, Element, Order};

impl<T: Element> Array<T> {
    /// Copies the array out, with its shape and order.
    ///
    /// ```
    /// # let name = &format!("copied-{}", std::process::id());
    /// let array = shmpipe::named::Options::new().temporary(true).create_from(name, &[2, 2], &[1, 2, 3, 4])?;
    /// assert_eq!(array.to_ndarray()?, ndarray::array![[1, 2], [3, 4]].into_dyn());
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn to_ndarray(&self) -> Result<ArrayD<T>> {
        ArrayD::from_shape_vec(self.dimensions(), self.to_vec()).map_err(unfit)
    }

    /// The array in place. It fails if a file from elsewhere left the elements misaligned.
    ///
    /// # Safety
    /// Nothing, in any process, may write the elements that are read through the view while it lives.
    pub unsafe fn view(&self) -> Result<ArrayViewD<'_, T>> {
        // SAFETY: the view borrows the mapping, and the caller rules out writers.
        Ok(unsafe { self.raw_view()?.deref_into_view() })
    }

    /// The array in place, for writing. Processes can each write their own part of one array this way.
    ///
    /// # Safety
    /// Nothing else, in any process, may touch the elements that are used through the view while it lives.
    ///
    /// ```
    /// # let name = &format!("viewed-{}", std::process::id());
    /// let mut array = shmpipe::named::Options::new().temporary(true).create::<f64>(name, &[4, 4])?;
    /// // SAFETY: nobody else has attached it.
    /// unsafe { array.view_mut()? }.slice_mut(ndarray::s![2.., ..]).fill(1.0);
    /// assert_eq!(array.get(&[3, 0])?, 1.0);
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub unsafe fn view_mut(&mut self) -> Result<ArrayViewMutD<'_, T>> {
        self.check_writable()?;
        // SAFETY: the view borrows the writable mapping, and the caller rules out other users.
        Ok(unsafe { self.raw_view()?.deref_into_view_mut() })
    }

    /// From a pointer, not a slice: a slice would claim the parts that other processes are writing.
    fn raw_view(&self) -> Result<RawArrayViewMut<T, IxDyn>> {
        // SAFETY: the mapping holds this shape, contiguous and aligned, and `Layout` bounds its size.
        Ok(unsafe { RawArrayViewMut::from_shape_ptr(self.dimensions(), self.aligned()?) })
    }

    fn dimensions(&self) -> Shape<IxDyn> {
        IxDyn(self.shape()).set_f(self.order() == Order::Fortran)
    }
}

fn unfit(error: ndarray::ShapeError) -> Error {
    Error::InvalidData(format!("ndarray cannot hold this shape: {error}"))
}
