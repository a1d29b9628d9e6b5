//! Memory files that nobody can write or resize.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::slice;

use memfd::FileSeal;
use nix::fcntl::SealFlag;

use super::file::Facts;
use crate::error::{During, Error, Result};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::untrusted::UntrustedFd;
use crate::sys::files::{check_len, check_memory, machine_memory};
use crate::sys::memory::mapping::Mapping;
use crate::sys::memory::segment::{memfd, seal};

const SEALS: SealFlag = SealFlag::F_SEAL_WRITE.union(SealFlag::F_SEAL_SHRINK).union(SealFlag::F_SEAL_GROW);

/// A mapped memfd whose seals have been checked.
#[derive(Debug)]
pub(crate) struct Sealed {
    fd: CheckedFd,
    /// An empty file cannot be mapped.
    mapping: Option<Mapping>,
}

impl Sealed {
    /// Seals the `len` bytes that `fill` writes.
    pub(crate) fn create(len: usize, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<Self> {
        check_len(len as u64)?;
        check_memory(len as u64)?;
        // Written, not mapped: a writable mapping that a fork had copied would make the seal fail.
        let mut file = File::from(memfd(c"shmpipe-frozen").during("create a memfd")?);
        fill(&mut file).during("fill a frozen buffer")?;
        let seals = [FileSeal::SealWrite, FileSeal::SealShrink, FileSeal::SealGrow, FileSeal::SealSeal];
        Self::adopt(seal(file.into(), &seals)?.into())
    }

    /// Checks a descriptor from a peer.
    pub(crate) fn adopt(fd: UntrustedFd) -> Result<Self> {
        let Some(facts) = Facts::of(fd.as_fd()).filter(|facts| facts.seals.contains(SEALS)) else {
            return Err(Error::Protocol("a frozen buffer is not sealed against writing and resizing".into()));
        };
        let (len, limit) = (facts.len as u64, machine_memory());
        if len > limit {
            return Err(Error::Protocol(format!(
                "a frozen buffer has {len} bytes, over the limit of {limit}: the machine's memory and swap"
            )));
        }
        let mapping = (facts.len > 0).then(|| Mapping::private(fd.as_fd(), facts.len)).transpose()?;
        Ok(Self { fd: CheckedFd::new(fd.trust()), mapping })
    }

    pub(crate) fn duplicate_fd(&self) -> Result<OwnedFd> {
        self.fd.duplicate()
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the seals, which cannot be removed, forbid every change to the mapped bytes.
        self.mapping
            .as_ref()
            .map_or(&[], |mapping| unsafe { slice::from_raw_parts(mapping.as_ptr(), mapping.len()) })
    }
}
