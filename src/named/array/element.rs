//! The Rust types that an array can hold.

use crate::named::Dtype;

/// A Rust type with the bytes of a numpy element type.
///
/// # Safety
/// The type must have no padding, and every bit pattern must be a valid value, as another process can
/// write any.
///
/// ```
/// use shmpipe::named::{Dtype, Element};
///
/// #[derive(Clone, Copy)]
/// #[repr(C)]
/// struct Complex(f32, f32);
///
/// // SAFETY: two floats, with no padding.
/// unsafe impl Element for Complex {
///     fn dtype() -> Dtype {
///         "c8".parse().expect("a valid type")
///     }
/// }
/// assert_eq!(Complex::dtype().to_string(), "complex64");
/// ```
pub unsafe trait Element: Copy + Send + Sync + 'static {
    /// The matching numpy type. One of another size is refused wherever it is used.
    fn dtype() -> Dtype;
}

/// numpy's `bool`. Unlike Rust's, it stays valid whatever byte another process writes.
///
/// ```
/// use shmpipe::named::Bool;
///
/// assert!(bool::from(Bool::from(true)));
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub struct Bool(u8);

impl From<bool> for Bool {
    fn from(value: bool) -> Self {
        Self(value.into())
    }
}

impl From<Bool> for bool {
    fn from(value: Bool) -> Self {
        value.0 != 0
    }
}

/// Every byte but zero is true.
impl PartialEq for Bool {
    fn eq(&self, other: &Self) -> bool {
        bool::from(*self) == bool::from(*other)
    }
}

impl Eq for Bool {}

macro_rules! elements {
    ($($kind:literal: $($type:ty)*;)*) => {$($(
        // SAFETY: a single integer or float.
        unsafe impl Element for $type {
            fn dtype() -> Dtype {
                Dtype::number($kind, size_of::<Self>())
            }
        }
    )*)*};
}

elements! {
    'b': Bool;
    'i': i8 i16 i32 i64;
    'u': u8 u16 u32 u64;
    'f': f32 f64;
}

pub(in crate::named) fn bytes_of<T: Element>(elements: &[T]) -> &[u8] {
    // SAFETY: an `Element` has no padding, so all of its bytes are initialised.
    unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), size_of_val(elements)) }
}

pub(in crate::named) fn bytes_of_mut<T: Element>(elements: &mut [T]) -> &mut [u8] {
    // SAFETY: an `Element` has no padding, and is valid whatever is written to its bytes.
    unsafe { std::slice::from_raw_parts_mut(elements.as_mut_ptr().cast(), size_of_val(elements)) }
}

pub(in crate::named) fn zero<T: Element>() -> T {
    // SAFETY: every bit pattern is a valid `Element`.
    unsafe { std::mem::zeroed() }
}
