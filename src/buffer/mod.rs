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

// Each imports only those before it: strategy, arena, holders, handles, channel.
mod arena;
mod channel;
mod handles;
mod holders;
mod strategy;

pub(crate) use channel::connection::{Exporter, Importer};
pub use channel::connection::{pack, unpack};
pub(crate) use channel::export::Exported;
pub(crate) use channel::pair::StandingLeases;
pub(crate) use channel::queue::{QueueChannel, QueueExport};
pub use channel::wire::MAX_ATTACHMENTS;
pub use handles::attachment::Attachment;
pub use handles::buffer::Buffer;
pub use handles::frozen::FrozenBuffer;
#[doc(hidden)]
pub use holders::lock::tidy;
pub use strategy::{Strategy, set_strategy, strategy};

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
    holders::lock::lock_arenas().tidy(0);
}
