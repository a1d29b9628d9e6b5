//! How long to spin, when to yield the core, and when to sleep: one policy for every face and the locks.

mod deadline;
mod policy;
mod spinner;
#[cfg(test)]
mod traces;

pub(crate) use deadline::Deadline;
pub(crate) use policy::{Limit, Peer};
pub(crate) use spinner::{Spinner, Step};
