//! A ring's two segments: making them, checking a peer's, and mapping them.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::end::End;
use super::header::{Header, Role};
use super::{Consumer, Producer};
use crate::error::{During, Error, Result};
use crate::sys::memory::mapping::page_size;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{Bytes, Shared};

/// Names the header's layout and its version.
const FORMAT: u64 = u64::from_le_bytes(*b"shmring1");

/// The two descriptors of a ring, from which each side takes its role. See the [module](super).
#[derive(Clone, Debug)]
pub struct Ring {
    header: Arc<Segment>,
    data: Arc<Segment>,
}

impl Ring {
    /// The largest capacity, 1 GiB.
    pub const MAX_CAPACITY: usize = 1 << 30;

    /// Makes a ring of `capacity` bytes: a power of two, from one page to [`Ring::MAX_CAPACITY`].
    pub fn new(capacity: usize) -> Result<Self> {
        Self::with_backing(capacity, Backing::default())
    }

    /// As [`Ring::new`], in the given kind of memory.
    pub fn with_backing(capacity: usize, backing: Backing) -> Result<Self> {
        Self::check_capacity(capacity).map_err(Error::InvalidInput)?;
        let header = Segment::create(c"shmpipe-header", page_size(), backing)?;
        header.write_start(&FORMAT.to_ne_bytes())?;
        Ok(Self { header: header.into(), data: Segment::create(c"shmpipe-data", capacity, backing)?.into() })
    }

    /// Attaches to a ring by the descriptors from [`Ring::to_fds`], after checking them.
    pub fn from_fds(fds: [OwnedFd; 2]) -> Result<Self> {
        Self::from_fds_with_backing(fds, Backing::default().effective())
    }

    /// As [`Ring::from_fds`]. [`Backing::TmpFile`] also lets in segments that are not sealed.
    pub fn from_fds_with_backing([header, data]: [OwnedFd; 2], backing: Backing) -> Result<Self> {
        let ring = Self {
            header: Segment::adopt(header, backing)?.into(),
            data: Segment::adopt(data, backing)?.into(),
        };
        Self::check_capacity(ring.capacity()).map_err(Error::Protocol)?;
        Ok(ring)
    }

    /// Copies of the header's and the data's descriptor, to send to another process.
    pub fn to_fds(&self) -> Result<[OwnedFd; 2]> {
        let [header, data] = self.fds().map(|fd| fd.try_clone_to_owned().during("copy a descriptor"));
        Ok([header?, data?])
    }

    /// The most bytes that the ring holds at once.
    pub fn capacity(&self) -> usize {
        self.data.len()
    }

    /// Takes the producer's role. A ring has one producer in its life; a second gets an error.
    pub fn producer(&self) -> Result<Producer> {
        Producer::new(self.map(Role::Producer)?)
    }

    /// Takes the consumer's role, and asks for the ring's pages to come from this thread's NUMA node.
    pub fn consumer(&self) -> Result<Consumer> {
        Consumer::new(self.map(Role::Consumer)?)
    }

    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [self.header.as_fd(), self.data.as_fd()]
    }

    /// Maps an end that is not claimed yet.
    pub(crate) fn map(&self, role: Role) -> Result<End> {
        let header = Shared::<Header>::map(&self.header)?;
        // Relaxed: written before the descriptor left its creator.
        if header.format.load(Relaxed) != FORMAT {
            return Err(Error::Protocol("the segment is not the header of a version 1 ring".into()));
        }
        let data = Bytes::map(&self.data)?;
        if role == Role::Consumer {
            data.prefer_local_node();
        }
        Ok(End::new(header, data, role))
    }

    pub(crate) fn check_capacity(capacity: usize) -> Result<(), String> {
        let (least, most) = (page_size(), Self::MAX_CAPACITY);
        if capacity.is_power_of_two() && (least..=most).contains(&capacity) {
            return Ok(());
        }
        Err(format!("a ring's capacity must be a power of two from {least} to {most} bytes, not {capacity}"))
    }
}
