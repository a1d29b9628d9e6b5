//! What frames need of the ring that they are in.

use crate::error::Result;
use crate::ring::end::End;
use crate::sys::shim::Bytes;

/// One side's place in a ring. [`End`] describes each call; a broadcast has cursors of its own.
pub(crate) trait Cursor {
    fn data(&self) -> &Bytes;
    fn cursor(&self) -> u64;
    fn known(&self) -> usize;
    fn require(&mut self, len: usize) -> Result<()>;
    fn advance(&mut self, len: usize);
    fn publish(&mut self);
}

impl Cursor for End {
    #[inline]
    fn data(&self) -> &Bytes {
        self.data()
    }

    #[inline]
    fn cursor(&self) -> u64 {
        self.cursor()
    }

    #[inline]
    fn known(&self) -> usize {
        self.known()
    }

    #[inline]
    fn require(&mut self, len: usize) -> Result<()> {
        self.require(len)
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        self.advance(len);
    }

    #[inline]
    fn publish(&mut self) {
        Self::publish(self);
    }
}
