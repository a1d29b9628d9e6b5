//! System calls on files and directories: their locks, their space, and the daemon that cleans them up.

mod detach;
mod dir;
mod inherited;
mod listing;
pub(crate) mod liveness;
mod locks;
mod space;
pub(crate) mod sparse;

pub(crate) use detach::Detached;
pub(crate) use dir::{Access, Dir, EntryKind, Identity, Status, user};
pub(crate) use locks::{
    KeptOpen, is_locked, is_locked_alone, lock_alone, lock_byte, lock_shared, reopen, unlock, unlock_byte,
};
pub(crate) use space::{check_len, largest_file, reserve, room};
