//! Shared buffers: memory that crosses a connection without a copy.
//!
//! A [`Buffer`] is carved from a large *arena*. The arena crosses a connection once; after that a buffer
//! of any size travels as a few words. References are counted across processes, so the memory stays
//! until its last holder drops it or dies.
//!
//! ```
//! use shmpipe::{Buffer, Connection};
//!
//! let (mut left, mut right) = Connection::pair()?;
//! let image = Buffer::new(1 << 20)?;
//! left.send_with(b"draw on this", &[image.clone().into()])?;
//!
//! right.recv()?;
//! let canvas = Buffer::try_from(right.take_attachments().remove(0))?;
//! canvas.write_at(0, b"done")?;
//! assert_eq!(image.slice(..4)?.to_vec(), b"done");
//! # Ok::<(), shmpipe::Error>(())
//! ```

mod allocate;
mod arena;
mod attachment;
mod channel;
mod counts;
mod depot;
mod frozen;
mod handle;
mod member;
mod parcel;
mod pool;
mod ranges;
mod reference;
mod registry;
mod ticket;
mod wire;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use attachment::Attachment;
pub(crate) use channel::{Exporter, Importer};
pub use channel::{pack, unpack};
pub(crate) use depot::Depot;
pub use frozen::FrozenBuffer;
pub use handle::Buffer;
pub(crate) use parcel::Parcel;
pub(crate) use registry::tidy;

/// The most attachments in one message.
pub const MAX_ATTACHMENTS: usize = 1 << 16;

/// Relaxed throughout: it guards no other data.
static USES_NAMED_FILES: AtomicBool = AtomicBool::new(false);

/// What kind of file new buffers live in. See [`set_strategy`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Sealed memfds. Each holder keeps one descriptor for each arena, and nothing is left to clean up.
    #[default]
    Descriptors,
    /// Files in this user's directory under `/dev/shm`. No descriptor stays open, and a
    /// [daemon](crate::cleanup) removes what the dead leave. Whoever can write to such a file can truncate
    /// it, which raises `SIGBUS` in its holders.
    NamedFiles,
}

/// Chooses where this process's buffers live from now on. Existing buffers stay where they are.
///
/// ```
/// use shmpipe::buffer::{Strategy, set_strategy, strategy};
///
/// set_strategy(Strategy::NamedFiles);
/// assert_eq!(strategy(), Strategy::NamedFiles);
/// ```
pub fn set_strategy(strategy: Strategy) {
    USES_NAMED_FILES.store(strategy == Strategy::NamedFiles, Relaxed);
}

/// The strategy that [`set_strategy`] last chose.
pub fn strategy() -> Strategy {
    if USES_NAMED_FILES.load(Relaxed) { Strategy::NamedFiles } else { Strategy::Descriptors }
}

/// Gives back to the system, now, the memory that no buffer uses, and closes the arenas that are empty.
///
/// A process that uses buffers or waits on a connection does this by itself, for the arenas that have
/// been idle for a second.
///
/// ```
/// drop(shmpipe::Buffer::copy_from_slice(&[1; 1 << 20])?);
/// shmpipe::buffer::trim();
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub fn trim() {
    registry::lock().tidy(0);
}
