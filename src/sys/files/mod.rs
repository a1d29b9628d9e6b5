//! System calls on files and directories: their locks, their space, and the daemon that cleans them up.

mod detach;
mod dir;
mod inherited;
mod kept_open;
mod limits;
mod listing;
mod locks;
mod space;
pub(crate) mod sparse;

pub(crate) use detach::Detached;
pub(crate) use dir::{Access, Dir, EntryKind, Identity, Status, foreign_owner};
pub(crate) use kept_open::KeptOpen;
pub(crate) use limits::{
    address_space_limit, check_len, check_memory, largest_file, machine_memory, memory_limit,
};
pub(crate) use locks::{
    is_byte_locked, is_locked, is_locked_alone, lock_alone, lock_byte, lock_shared, reopen, unlock,
    unlock_byte,
};
pub(crate) use space::{human_size, is_in_memory, reserve, room};
