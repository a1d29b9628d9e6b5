//! Messages between processes on one Linux machine, over shared memory.

pub mod buffer;
pub mod cleanup;
mod error;
pub mod named;
pub mod reactor;
pub mod ring;
pub mod sync;
mod sys;

pub use error::{Error, Result};
pub use sys::segment::Backing;
