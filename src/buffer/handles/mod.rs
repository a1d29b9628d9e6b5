//! The public types.

pub(super) mod attachment;
pub(super) mod buffer;
pub(super) mod frozen;
mod range;
