//! Named arrays and shared dicts: files in shared memory that unrelated processes find by name.
//!
//! An [`Array`] is a standard `.npy` file, so numpy and other languages open it as it is. A
//! [`SharedDict`] is a directory tree of such arrays and of byte strings. Both live in a [`Directory`]:
//! a private one under `/dev/shm`, unless another is chosen.
//!
//! ```
//! use shmpipe::named::{Array, Options};
//!
//! # let name = &format!("heights-{}", std::process::id());
//! let made = Options::new().temporary(true).create::<f32>(name, &[480, 640])?;
//! made.set(&[2, 3], 1.5)?;
//!
//! // In any other process of this user:
//! let found = Array::<f32>::attach(name)?;
//! assert_eq!(found.shape(), [480, 640]);
//! assert_eq!(found.get(&[2, 3])?, 1.5);
//! # Ok::<(), shmpipe::Error>(())
//! ```
//!
//! A named file cannot be sealed. Whoever truncates it in place, as `numpy.save` does, raises `SIGBUS`
//! in the processes that have it attached. Replace a name with [`Options::replace`] instead.

mod array;
mod dict;
mod directory;
mod listing;
mod npy;
mod options;

pub use array::element::{Bool, Element};
pub use array::raw::RawArray;
pub use array::typed::Array;
pub use dict::{Key, NewValue, SharedDict, Snapshot, Value};
pub use directory::Directory;
pub use listing::{Entry, Kind};
pub use npy::dtype::Dtype;
pub use npy::layout::{Layout, Order};
pub use options::Options;

use crate::error::Result;

/// Lists the default directory. See [`Directory::list`].
pub fn list() -> Result<Vec<Entry>> {
    Directory::default().list()
}

/// Removes an array's name from the default directory. See [`Directory::unlink`].
pub fn unlink(name: &str) -> Result<()> {
    Directory::default().unlink(name)
}
