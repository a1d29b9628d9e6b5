//! Removal of the files that dead processes leave.
//!
//! The first time that a process creates a named file, it makes sure that a small daemon watches that
//! directory. The daemon, `shmpipe-cleanup` in `ps`, has a session of its own. It removes what nobody
//! alive holds, and exits after the last process that wrote there. If it is killed too, the next process
//! to create a file there, or [`sweep`], does its work.

// A directory's state directory is its private subdirectory `.shmpipe-UID`, which holds:
//
//   daemon      locked by the daemon, and holding its process id
//   ID.arena    an arena, locked by each of its holders
//   ID.lease    an owner file: locked by one process, for as long as it lives
//   ID.work/    that process's drafts, and a marker on each of its temporary names
//
// The locks belong to open file descriptions, so the kernel drops them at death, in any PID namespace.
// Whoever can lock a whole file knows that it is abandoned, and removes it before unlocking.

mod arena_file;
mod daemon;
mod dir_path;
mod marker;
mod names;
mod space;
mod state_dir;
mod sweep;
mod workspace;

pub(crate) use arena_file::ArenaFile;
pub(crate) use dir_path::{DirPath, check_private};
pub(crate) use state_dir::StateDir;
pub(crate) use workspace::{Draft, Workspace};

use crate::error::Result;

/// Removes now what dead processes left in this user's directory under `/dev/shm`: the files of shared
/// buffers, temporary names, and half-written ones. Returns how many it removed.
///
/// ```
/// let removed = shmpipe::cleanup::sweep()?;
/// println!("removed {removed} abandoned files");
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub fn sweep() -> Result<usize> {
    DirPath::memory().sweep()
}
