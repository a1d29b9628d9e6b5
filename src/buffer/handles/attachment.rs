//! What can travel with a message.

use std::os::fd::OwnedFd;

use super::buffer::Buffer;
use super::frozen::FrozenBuffer;
use crate::error::Error;
use crate::sys::fd::untrusted::close_all;

/// Something that travels with a message. It converts from each kind with `into`, and back with
/// `try_into`.
///
/// ```
/// use shmpipe::{Attachment, Buffer};
///
/// let attachment = Attachment::from(Buffer::new(64)?);
/// assert_eq!(Buffer::try_from(attachment)?.len(), 64);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Attachment {
    /// A descriptor. The receiver gets a duplicate.
    Fd(OwnedFd),
    /// A buffer. Both sides see the same memory.
    Buffer(Buffer),
    /// A buffer that nobody can change.
    Frozen(FrozenBuffer),
}

impl Attachment {
    /// Drops what a peer sent and nobody took, without waiting for a descriptor that is slow to close.
    #[inline]
    pub(crate) fn discard(attachments: Vec<Self>) {
        close_all(attachments.into_iter().filter_map(|attachment| match attachment {
            Self::Fd(fd) => Some(fd),
            _ => None,
        }));
    }
}

macro_rules! conversions {
    ($($variant:ident($kind:ty) is $name:literal),*) => {
        impl Attachment {
            fn kind(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $name),*
                }
            }
        }

        $(impl From<$kind> for Attachment {
            fn from(inner: $kind) -> Self {
                Self::$variant(inner)
            }
        }

        impl TryFrom<Attachment> for $kind {
            type Error = Error;

            fn try_from(attachment: Attachment) -> Result<Self, Error> {
                match attachment {
                    Attachment::$variant(inner) => Ok(inner),
                    other => Err(Error::InvalidData(format!("the attachment is {}, not {}", other.kind(), $name))),
                }
            }
        })*
    };
}

conversions!(Fd(OwnedFd) is "a descriptor", Buffer(Buffer) is "a buffer", Frozen(FrozenBuffer) is "a frozen buffer");
