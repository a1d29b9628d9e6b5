//! The bytes of a list of attachments: a version, and then one entry for each attachment.

use std::ops::Range;

use crate::buffer::arena::counts::{Block, Slot};
use crate::buffer::arena::file::{ArenaId, SLOTS};
use crate::error::{Error, Result};

/// The most attachments in one message.
pub const MAX_ATTACHMENTS: usize = 1 << 16;

pub(super) const VERSION: u8 = 1;
pub(super) const MAX_ENTRY_LEN: usize = 50;

const FD: u8 = 1;
const FROZEN: u8 = 2;
const BUFFER: u8 = 3;
const SPILLED: u8 = 4;

/// How a buffer's lease reaches the receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    /// It came earlier, or is stored in the queue.
    Known = 0,
    /// It is the next descriptor, and the receiver keeps it for later lists.
    Kept = 1,
    /// It is the next descriptor, and serves this list alone.
    Once = 2,
}

/// A reference in flight.
#[derive(Clone, Debug)]
pub(super) struct BufferEntry {
    pub(super) arena: ArenaId,
    pub(super) lease: Slot,
    pub(super) arrival: Arrival,
    pub(super) block: Block,
    /// Within the block.
    pub(super) range: Range<usize>,
}

/// Each but a known buffer takes the next descriptor.
#[derive(Clone, Debug)]
pub(super) enum Entry {
    /// The key tells descriptors apart in a queue.
    Fd {
        key: u128,
    },
    Frozen {
        key: u128,
        range: Range<usize>,
    },
    Buffer(BufferEntry),
    /// The real list was too long for a ring, and is a frozen buffer.
    Spilled {
        len: usize,
    },
}

impl Entry {
    #[inline]
    pub(super) fn write(&self, to: &mut Vec<u8>) {
        let mut head = |kind, id: u128, range: &Range<usize>| {
            to.push(kind);
            to.extend_from_slice(&id.to_le_bytes());
            to.extend_from_slice(&(range.start as u64).to_le_bytes());
            to.extend_from_slice(&(range.end as u64).to_le_bytes());
        };
        match self {
            Self::Fd { key } => head(FD, *key, &(0..0)),
            Self::Frozen { key, range } => head(FROZEN, *key, range),
            Self::Spilled { len } => head(SPILLED, 0, &(0..*len)),
            Self::Buffer(BufferEntry { arena, lease, arrival, block, range }) => {
                head(BUFFER, *arena, range);
                for number in [lease.index, lease.generation, block.index, block.generation] {
                    to.extend_from_slice(&number.to_le_bytes());
                }
                to.push(*arrival as u8);
            }
        }
    }

    #[inline]
    fn read(from: &mut &[u8]) -> Option<Self> {
        let ([kind], id) = (take(from)?, u128::from_le_bytes(take(from)?));
        let mut offset = || usize::try_from(u64::from_le_bytes(take(from)?)).ok();
        let range = Some(offset()?..offset()?).filter(|range| range.start <= range.end)?;
        let mut number = || take(from).map(u32::from_le_bytes);
        Some(match kind {
            FD => Self::Fd { key: id },
            FROZEN => Self::Frozen { key: id, range },
            SPILLED => Self::Spilled { len: range.end },
            BUFFER => {
                let lease = Slot { index: number().filter(|&index| index < SLOTS)?, generation: number()? };
                let block = Block { index: number()?, generation: number()? };
                let [arrival] = take(from)?;
                let arrival = *[Arrival::Known, Arrival::Kept, Arrival::Once].get(usize::from(arrival))?;
                Self::Buffer(BufferEntry { arena: id, lease, arrival, block, range })
            }
            _ => return None,
        })
    }
}

#[inline]
pub(super) fn take<const N: usize>(from: &mut &[u8]) -> Option<[u8; N]> {
    let (bytes, rest) = from.split_first_chunk()?;
    *from = rest;
    Some(*bytes)
}

pub(super) fn damaged() -> Error {
    Error::Protocol("a list of attachments is damaged, or from another version of shmpipe".into())
}

/// The entries of a list, which end after the first error.
#[inline]
pub(super) fn entries(mut bytes: &[u8]) -> impl Iterator<Item = Result<Entry>> {
    let mut bad_version = take(&mut bytes) != Some([VERSION]);
    std::iter::from_fn(move || {
        if bytes.is_empty() && !bad_version {
            return None;
        }
        let entry = Entry::read(&mut bytes).filter(|_| !bad_version);
        if entry.is_none() {
            (bytes, bad_version) = (&[], false);
        }
        Some(entry.ok_or_else(damaged))
    })
}

#[inline]
pub(super) fn buffer_entries(bytes: &[u8]) -> impl Iterator<Item = BufferEntry> {
    entries(bytes).filter_map(|entry| if let Ok(Entry::Buffer(entry)) = entry { Some(entry) } else { None })
}
