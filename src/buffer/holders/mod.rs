//! This process as a holder of buffers: the arenas that it has open, and its references into them.

pub(super) mod lock;
pub(super) mod open_arena;
pub(super) mod open_arenas;
pub(super) mod placement;
pub(super) mod queue_descriptors;
pub(super) mod reference;
