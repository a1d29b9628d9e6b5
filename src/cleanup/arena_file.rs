//! Arenas as named files, for holders that keep no descriptor open.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use uuid::Uuid;

use super::dir_path::DirPath;
use super::names::{ARENA, file_name};
use super::state_dir::{StateDir, hold};
use super::sweep::{SweepReport, visit};
use super::workspace::Workspace;
use crate::error::{During, Error, Result};
use crate::sys::files::Access;

/// The name of an arena's file in this user's directory under `/dev/shm`.
///
/// The file stays while any open file description of it has an OFD lock on any byte. A description lives
/// on in a mapping, and in a socket while it is in flight. Those from [`ArenaFile::create`] and
/// [`ArenaFile::open`] come with a shared lock on the byte at `off_t::MAX - 1`; all others are the caller's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ArenaFile(Uuid);

impl ArenaFile {
    /// Makes `len` zeroed bytes, all allocated, and makes sure that the daemon runs.
    pub(crate) fn create(len: usize) -> Result<(Self, OwnedFd)> {
        let workspace = Workspace::open(&DirPath::memory())?;
        let (id, file) = workspace.state.create_held(ARENA)?;
        match Self::reserve(file.as_fd(), 0..len) {
            Ok(()) => Ok((Self(id), file.into())),
            Err(error) => {
                let _ = workspace.state.files.unlink(&file_name(id, ARENA));
                Err(error)
            }
        }
    }

    /// Allocates a range of an arena's file, so that touching it cannot raise `SIGBUS`.
    pub(crate) fn reserve(file: BorrowedFd<'_>, range: Range<usize>) -> Result<()> {
        let range = range.start as u64..range.end as u64;
        DirPath::memory().reserve(file, range, "use the default strategy, descriptors")
    }

    /// A new description, for reading and writing. It is `NotFound` if the file has been removed, or
    /// belongs to another user or another `/dev/shm`.
    pub(crate) fn open(self) -> Result<OwnedFd> {
        let (path, name) = (DirPath::memory(), file_name(self.0, ARENA));
        let gone = || {
            let path = path.path().display();
            Error::NotFound(format!(
                "the buffer's file is not in {path}: /dev/shm was emptied, or this process has another /dev/shm or user than the buffer was made with"
            ))
        };
        let state = StateDir::open(&path)?.ok_or_else(gone)?;
        let file = match state.files.open_file(&name, Access::ReadWrite) {
            Err(Errno::ENOENT) => return Err(gone()),
            file => file.during("open a buffer's file")?,
        };
        let held = hold(&state.files, &name, &file).during("lock a buffer's file")?;
        if held { Ok(file.into()) } else { Err(gone()) }
    }

    /// Removes the file now if nobody holds it, without waiting for the daemon. Call it after unmapping.
    pub(crate) fn remove_if_abandoned(self) {
        if let Ok(Some(state)) = StateDir::open(&DirPath::memory()) {
            let _ = visit(&state.names, &state.files, &file_name(self.0, ARENA), &mut SweepReport::default());
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.0.into_bytes()
    }

    /// Any bytes are safe: they can only name an arena of this user's.
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(Uuid::from_bytes(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::memory::mapping::Mapping;

    #[test]
    fn a_mapping_alone_keeps_an_arena_and_then_the_daemon_removes_it() {
        let (arena, descriptor) = ArenaFile::create(1 << 20).unwrap();
        let mapping = Mapping::new(descriptor.as_fd(), 1 << 20).unwrap();
        drop(descriptor);
        arena.remove_if_abandoned();
        crate::cleanup::sweep().unwrap();
        drop(ArenaFile::from_bytes(arena.to_bytes()).open().unwrap());

        drop(mapping);
        let state = StateDir::open(&DirPath::memory()).unwrap().unwrap();
        let start = std::time::Instant::now();
        while state.files.status(&file_name(arena.0, ARENA)).is_ok() {
            assert!(start.elapsed().as_secs() < 60, "the daemon did not remove the arena");
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        assert!(matches!(arena.open(), Err(Error::NotFound(_))));
    }
}
