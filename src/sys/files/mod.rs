//! System calls behind named files and their cleanup.

mod detach;
mod dir;
mod file;
mod listing;
mod shed;

pub(crate) use detach::Detached;
pub(crate) use dir::{Access, Dir, EntryKind, Identity, Status, user};
pub(crate) use file::{
    Kept, is_locked, is_locked_alone, lock_alone, lock_shared, range, reserve, try_lock, unlock,
};
