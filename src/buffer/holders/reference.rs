//! One counted reference to a block.

use std::ops::{Deref, Range};

use super::lock::lock_arenas;
use super::open_arena::HeldBlock;
use crate::buffer::arena::file::ArenaId;

/// Dropping it locks the open arenas, so it must never be dropped under that lock.
#[derive(Debug)]
pub(in crate::buffer) struct Reference {
    // Declared before `_release`, so that the last holder of a named file has unmapped it by then.
    held: HeldBlock,
    _release: Release,
}

#[derive(Debug)]
struct Release(ArenaId, u32, Range<usize>);

impl Reference {
    #[inline]
    pub(in crate::buffer) fn new(held: HeldBlock) -> Self {
        Self { _release: Release(held.arena, held.block.index, held.range.clone()), held }
    }
}

impl Deref for Reference {
    type Target = HeldBlock;

    #[inline]
    fn deref(&self) -> &HeldBlock {
        &self.held
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        lock_arenas().release(self.0, self.1, self.2.clone());
    }
}
