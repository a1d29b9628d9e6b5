//! The state of one direction of a connection.

use std::mem;
use std::os::fd::OwnedFd;

use super::copy_out::copy_out_if_due;
use super::export::{Exported, Leases, drop_in_flight};
use super::import::{Arrived, Source, import};
use super::wire::{self, Entry};
use crate::buffer::handles::attachment::Attachment;
use crate::buffer::handles::frozen::FrozenBuffer;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::Channel;
use crate::error::{Error, Result};
use crate::sys::fd::socket::MAX_FDS;
use crate::sys::random;

/// The most bytes in an [`Exporter`]'s list, so that it fits the smallest ring.
pub(super) const MAX_LIST_BYTES: usize = 3584;

/// Queues are named by inode numbers, which lack the top bit.
fn new_channel() -> Channel {
    random::uuid().as_u64_pair().1 | 1 << 63
}

/// The sending side. Each list is sent or dropped before the next is exported.
#[derive(Debug, Default)]
pub(crate) struct Exporter {
    is_self_contained: bool,
    channel: Option<Channel>,
}

impl Exporter {
    /// An exporter whose lists any process can import, with no earlier state.
    pub(crate) fn self_contained() -> Self {
        Self { is_self_contained: true, channel: None }
    }

    #[inline]
    pub(crate) fn export(&mut self, attachments: &[Attachment]) -> Result<Exported> {
        let too_many = || {
            Error::InvalidInput(format!(
                "a message carries at most {MAX_FDS} descriptors, frozen buffers and new arenas together"
            ))
        };
        if attachments.iter().filter(|attachment| !matches!(attachment, Attachment::Buffer(_))).count()
            > MAX_FDS
        {
            return Err(too_many());
        }
        let leases = if self.is_self_contained {
            Leases::Once
        } else {
            Leases::Of(*self.channel.get_or_insert_with(new_channel))
        };
        let mut exported = Exported::prepare(attachments, leases)?;
        {
            let mut arenas = lock_arenas();
            exported.fill(&mut arenas, attachments)?;
            arenas.tidy_if_due();
        }
        if exported.list.len() > MAX_LIST_BYTES {
            exported.fds.insert(0, FrozenBuffer::copy_from_slice(&exported.list)?.to_parts()?.0);
            Entry::Spilled { len: exported.list.len() }.write(exported.spilled.insert(vec![wire::VERSION]));
        }
        if exported.fds.len() > MAX_FDS { Err(too_many()) } else { Ok(exported) }
    }
}

/// The receiving side. It keeps the arenas that it has seen mapped, for as long as they are in use.
#[derive(Debug, Default)]
pub(crate) struct Importer {
    channel: Option<Channel>,
}

impl Importer {
    /// After an error nothing was taken, and the call can be made again.
    #[inline]
    pub(crate) fn import(&mut self, bytes: &[u8], fds: Vec<OwnedFd>) -> Result<Vec<Attachment>> {
        let mut fds = Arrived::new(fds);
        let spilled = match (fds.unused.len() > 0).then(|| wire::entries(bytes).next()) {
            Some(Some(Ok(Entry::Spilled { len }))) => Some(FrozenBuffer::adopt(fds.plain(0)?, 0..len)?),
            _ => None,
        };
        self.import_from(spilled.as_deref().unwrap_or(bytes), &mut fds)
    }

    #[inline]
    pub(super) fn import_from(&mut self, list: &[u8], source: &mut impl Source) -> Result<Vec<Attachment>> {
        let channel = *self.channel.get_or_insert_with(new_channel);
        let mut attachments = Vec::with_capacity(1);
        let mut arenas = lock_arenas();
        let imported = import(&mut arenas, list, channel, source, &mut attachments);
        if let Err(error) = imported {
            drop(arenas);
            Attachment::discard(attachments);
            return Err(error);
        }
        drop_in_flight(&arenas, list);
        let orphans = arenas.orphans;
        drop(arenas);
        copy_out_if_due(&mut attachments, orphans);
        Ok(attachments)
    }
}

impl Drop for Importer {
    fn drop(&mut self) {
        if let Some(channel) = self.channel {
            lock_arenas().forget_channel(channel);
        }
    }
}

/// Packs attachments for a channel that is not a [`Connection`](crate::Connection): a Unix socket, or a
/// child's inherited descriptors. The descriptors keep the buffers alive until [`unpack`] has them, so
/// the sender may exit.
///
/// ```
/// use shmpipe::buffer::{Buffer, pack, unpack};
///
/// let (bytes, fds) = pack(&[Buffer::copy_from_slice(b"hello")?.into()])?;
/// let buffer = Buffer::try_from(unpack(&bytes, fds)?.remove(0))?;
/// assert_eq!(buffer.to_vec(), b"hello");
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub fn pack(attachments: &[Attachment]) -> Result<(Vec<u8>, Vec<OwnedFd>)> {
    let mut exported = Exporter::self_contained().export(attachments)?;
    let packed = (exported.bytes().to_vec(), mem::take(&mut exported.fds));
    exported.sent();
    Ok(packed)
}

/// Unpacks, once and in any process, what [`pack`] made. It fails with [`Error::Protocol`] for anything else.
pub fn unpack(bytes: &[u8], fds: Vec<OwnedFd>) -> Result<Vec<Attachment>> {
    Importer::default().import(bytes, fds)
}
