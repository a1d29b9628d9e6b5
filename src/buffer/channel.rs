//! Turning attachments into parcels and back.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::Attachment;
use crate::error::{During, Error, Result};
use crate::sys::socket::{self, MAX_FDS};

/// The most bytes in a parcel from an [`Exporter`]. A [`Depot`]'s parcels can be longer.
pub(crate) const MAX_PARCEL_BYTES: usize = 3584;

/// Attachments in transit. Dropping it takes them back, unless [`Parcel::sent`] was called.
#[derive(Debug)]
pub(crate) struct Parcel {
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Parcel {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// At most `MAX_FDS`, and none from a [`Depot`].
    pub(crate) fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.fds.iter().map(AsFd::as_fd).collect()
    }

    /// The receiver will import it, so its references now belong to the channel.
    pub(crate) fn sent(self) {}
}

/// The sending side of one direction. Each parcel is sent or dropped before the next is exported.
#[derive(Debug, Default)]
pub(crate) struct Exporter {}

impl Exporter {
    /// An exporter whose parcels any process can import, with no earlier state.
    pub(crate) fn self_contained() -> Self {
        Self {}
    }

    pub(crate) fn export(&mut self, attachments: &[Attachment]) -> Result<Parcel> {
        if attachments.len() > MAX_FDS {
            return Err(Error::InvalidInput(format!("a message carries at most {MAX_FDS} descriptors")));
        }
        let duplicate = |attachment: &Attachment| match attachment {
            Attachment::Fd(fd) => fd.try_clone().during("duplicate a descriptor"),
            Attachment::Buffer(buffer) => match buffer.0 {},
            Attachment::Frozen(frozen) => match frozen.0 {},
        };
        let fds = attachments.iter().map(duplicate).collect::<Result<Vec<_>>>()?;
        Ok(Parcel { bytes: vec![fds.len() as u8], fds })
    }
}

/// The receiving side of one direction. It takes parcels of either form.
#[derive(Debug, Default)]
pub(crate) struct Importer {}

impl Importer {
    pub(crate) fn import(&mut self, bytes: &[u8], fds: Vec<OwnedFd>) -> Result<Vec<Attachment>> {
        if bytes != [fds.len() as u8] {
            return Err(Error::Protocol("the attachments do not match their descriptors".into()));
        }
        Ok(fds.into_iter().map(Attachment::Fd).collect())
    }
}

/// The channel state of a queue: a socket pair that every member holds, where descriptors are parked.
///
/// It is `Sync`, locks for itself, and works on in a forked child.
#[derive(Debug)]
pub(crate) struct Depot([OwnedFd; 2]);

impl Depot {
    pub(crate) fn new() -> Result<Self> {
        socket::pair().map(|pair| Self(pair.into()))
    }

    /// What another process needs for [`Depot::from_fds`].
    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        self.0.each_ref().map(AsFd::as_fd)
    }

    pub(crate) fn from_fds(fds: [OwnedFd; 2]) -> Result<Self> {
        Ok(Self(fds))
    }

    /// The parcel is bytes alone. Call [`Parcel::sent`] once they are in the queue.
    pub(crate) fn export(&self, _attachments: &[Attachment]) -> Result<Parcel> {
        Err(Error::InvalidInput("a queue cannot carry attachments yet".into()))
    }

    /// Imports a parcel, once. After an error nothing was taken, and the call can be made again.
    pub(crate) fn import(&self, _bytes: &[u8]) -> Result<Vec<Attachment>> {
        Err(Error::InvalidInput("a queue cannot carry attachments yet".into()))
    }
}

/// Lets go of idle memory and dead arenas, at most once a second. Cheap: call it whenever a sleep times out.
pub(crate) fn tidy() {}
