//! System calls behind arenas.

pub(crate) mod fd_store;
pub(crate) mod file;
pub(crate) mod sealed;
