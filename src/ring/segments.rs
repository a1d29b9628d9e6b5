//! A ring's two segments: making them, checking a peer's, and mapping them.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::end::End;
use super::header::{Header, Role};
use super::{Consumer, Producer};
use crate::error::{During, Error, Result};
use crate::sys::files::{check_memory, largest_file};
use crate::sys::memory::mapping::page_size;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{Bytes, Shared};

/// Names the header's layout and its version.
const FORMAT: u64 = u64::from_le_bytes(*b"shmring1");

/// The two descriptors of a ring, from which each side takes its role. See the [module](super).
#[derive(Clone)]
pub struct Ring {
    header: Arc<Segment>,
    data: Arc<Segment>,
    mapped_header: Shared<Header>,
}

/// A second ring that a client offers as the listener's inbox, in the first one's header segment: its header
/// follows the first, and its data begins at the second page. The listener then has no descriptor to send, which
/// would stay in flight for as long as the client is idle.
pub(crate) struct Offer {
    header: Shared<Header>,
    data: Bytes,
    /// The greatest capacity that the segment has room for.
    room: usize,
}

impl Offer {
    /// The producer's end, now that the listener has chosen the capacity.
    pub(crate) fn taken(self, capacity: usize) -> Result<End> {
        Ring::check_capacity(capacity).map_err(Error::Protocol)?;
        if capacity > self.room {
            return Err(Error::Protocol(format!(
                "the peer took {capacity} bytes of a ring of {}",
                self.room
            )));
        }
        Ok(End::new(self.header, self.data.resized(capacity)?, Role::Producer))
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring").field("capacity", &self.capacity()).finish_non_exhaustive()
    }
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
        Self::around(Self::data_segment(capacity, backing)?, 0, backing)
    }

    fn data_segment(capacity: usize, backing: Backing) -> Result<Segment> {
        Self::check_memory(capacity)?;
        Segment::create(c"shmpipe-data", capacity, backing)
    }

    /// Refuses a ring that this process could not fill: its pages count against whoever touches them first.
    pub(crate) fn check_memory(capacity: usize) -> Result<()> {
        // A ring of the default size fits wherever a process does, and looking would slow the first connection.
        if capacity > 2 << 20 { check_memory(capacity as u64) } else { Ok(()) }
    }

    /// Makes the header for `data`, with `room` bytes to spare after its page.
    fn around(data: Segment, room: usize, backing: Backing) -> Result<Self> {
        let header = Segment::create(c"shmpipe-header", page_size() + room, backing)?;
        let mapped_header = Shared::<Header>::map_header(&header)?;
        // Relaxed: the descriptor leaves this thread only afterwards.
        mapped_header.format.store(FORMAT, Relaxed);
        Ok(Self { header: header.into(), data: data.into(), mapped_header })
    }

    /// A client's inbox, and its offer unless the file size limit leaves no room for one.
    pub(crate) fn with_offer(capacity: usize, backing: Backing) -> Result<(Self, Option<Offer>)> {
        let data = Self::data_segment(capacity, backing)?;
        // A memfd's untouched pages cost nothing, so it has room for whatever the listener wants.
        let wanted = if data.is_sealed() { Self::MAX_CAPACITY } else { capacity };
        let allowed = largest_file().saturating_sub(page_size() as u64).min(wanted as u64) as usize;
        if allowed < page_size() {
            return Ok((Self::around(data, 0, backing)?, None));
        }
        let room = 1 << allowed.ilog2();
        let ring = Self::around(data, room, backing)?;
        let header = ring.mapped_header.second();
        // Relaxed: as in `around`.
        header.format.store(FORMAT, Relaxed);
        let data = Bytes::reserve(&ring.header, page_size(), capacity.min(room))?;
        Ok((ring, Some(Offer { header, data, room })))
    }

    /// The consumer's end of the client's offer, if it made one that has room and is of this `backing`.
    pub(crate) fn offered(&self, capacity: usize, backing: Backing) -> Result<Option<End>> {
        let header = self.mapped_header.second();
        let suits = self.header.len() >= page_size() + capacity
            && self.header.is_sealed() == (backing == Backing::Memfd);
        // Relaxed: as in `end`.
        if !suits || header.format.load(Relaxed) != FORMAT {
            return Ok(None);
        }
        let data = Bytes::reserve(&self.header, page_size(), capacity)?;
        data.prefer_local_node();
        Ok(Some(End::new(header, data, Role::Consumer)))
    }

    /// Attaches to a ring by the descriptors from [`Ring::to_fds`], after checking them.
    pub fn from_fds(fds: [OwnedFd; 2]) -> Result<Self> {
        Self::from_fds_with_backing(fds, Backing::default().effective())
    }

    /// As [`Ring::from_fds`]. [`Backing::TmpFile`] also lets in segments that are not sealed.
    pub fn from_fds_with_backing([header, data]: [OwnedFd; 2], backing: Backing) -> Result<Self> {
        let (header, data) = (Segment::adopt(header, backing), Segment::adopt(data, backing));
        let (header, data) = (header?, data?);
        Self::check_capacity(data.len()).map_err(Error::Protocol)?;
        data.check_writable()?;
        Ok(Self { mapped_header: Shared::map_header(&header)?, header: header.into(), data: data.into() })
    }

    /// Copies of the header's and the data's descriptor, to send to another process.
    pub fn to_fds(&self) -> Result<[OwnedFd; 2]> {
        let [header, data] =
            self.checked_fds()?.map(|fd| fd.try_clone_to_owned().during("copy a descriptor"));
        Ok([header?, data?])
    }

    /// The most bytes that the ring holds at once.
    pub fn capacity(&self) -> usize {
        self.data.len()
    }

    /// Takes the producer's role. A ring has one producer in its life; a second gets an error.
    pub fn producer(&self) -> Result<Producer> {
        Producer::new(self.end(Role::Producer, self.open_data()?)?)
    }

    /// Takes the consumer's role, and asks for the ring's pages to come from this thread's NUMA node.
    pub fn consumer(&self) -> Result<Consumer> {
        Consumer::new(self.end(Role::Consumer, self.open_data()?)?)
    }

    fn open_data(&self) -> Result<Bytes> {
        self.data.checked_fd().and_then(|_| Bytes::map(&self.data))
    }

    /// The descriptors of a ring that was just made.
    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [self.header.as_fd(), self.data.as_fd()]
    }

    /// The descriptors, unless the program has closed them.
    pub(crate) fn checked_fds(&self) -> Result<[BorrowedFd<'_>; 2]> {
        Ok([self.header.checked_fd()?, self.data.checked_fd()?])
    }

    /// Maps an end that is not claimed yet, and needs the descriptors no more.
    pub(crate) fn map(&self, role: Role) -> Result<End> {
        self.end(role, Bytes::reserve(&self.data, 0, self.capacity())?)
    }

    /// An end that maps its data on first use, for a caller that keeps the descriptors anyway.
    pub(crate) fn map_on_first_use(&self, role: Role) -> Result<End> {
        self.end(role, Bytes::unmapped(&self.data))
    }

    fn end(&self, role: Role, data: Bytes) -> Result<End> {
        let header = self.mapped_header.clone();
        // Relaxed: written before the descriptor left its creator.
        if header.format.load(Relaxed) != FORMAT {
            return Err(Error::Protocol("the segment is not the header of a version 1 ring".into()));
        }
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
