//! One arena: its file, its table of counts, and allocating in it.

pub(super) mod allocator;
pub(super) mod counts;
pub(super) mod file;
mod ranges;
