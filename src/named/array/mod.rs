//! Attached arrays.

pub(super) mod element;
pub(super) mod raw;
pub(super) mod typed;
#[cfg(feature = "ndarray")]
mod view;
