//! Descriptors: owning them safely, and the kinds that carry wake-ups.

pub(crate) mod checked;
pub(crate) mod doorbell;
pub(crate) mod edges;
pub(crate) mod interrupt;
pub(crate) mod poll_set;
pub(crate) mod socket;
pub(crate) mod untrusted;
