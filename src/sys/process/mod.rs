//! This process: its forks, its user, and its share of the CPUs.

pub(crate) mod fork;
pub(crate) mod per_process;
pub(crate) mod scheduler;
pub(crate) mod setting;
pub(crate) mod thread;
pub(crate) mod user;
