//! numpy's `.npy` format: what a header says, and how it is written.

pub(super) mod dtype;
pub(super) mod header;
pub(super) mod layout;
mod literal;
