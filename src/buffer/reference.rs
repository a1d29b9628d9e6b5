//! One counted reference to a block.

use std::ops::Range;
use std::sync::Arc;

use super::arena::{Arena, ArenaId};
use super::counts::Block;
use super::registry;
use crate::sys::arena::region::Region;

/// Dropping it locks the registry, so it must never be dropped under that lock.
#[derive(Debug)]
pub(super) struct Reference {
    pub(super) arena: ArenaId,
    pub(super) block: Block,
    /// Within the region's data.
    pub(super) range: Range<usize>,
    // Declared before `_release`, so that the last holder of a named file has unmapped it by then.
    pub(super) region: Arc<Region>,
    _release: Release,
}

#[derive(Debug)]
struct Release(ArenaId, u32, Range<usize>);

impl Reference {
    #[inline]
    pub(super) fn new(arena: &Arena, block: Block, range: Range<usize>) -> Self {
        let _release = Release(arena.id, block.index, range.clone());
        Self { arena: arena.id, block, range, region: arena.region.clone(), _release }
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        registry::lock().release(self.0, self.1, self.2.clone());
    }
}
