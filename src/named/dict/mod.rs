//! A dict that any number of processes use at once, stored as a directory tree.

mod change;
mod format;
mod handle;
mod key;
mod read;
mod tree;
mod value;

pub(super) use change::create_root;
pub use handle::SharedDict;
pub use key::Key;
pub use value::{NewValue, Snapshot, Value};
