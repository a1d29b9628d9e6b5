//! The domain descriptor: equal for two processes that can reach each other's abstract names.

use std::fs;

use crate::error::{During, Result};
use crate::transport::socket::record::VERSION;

pub(in crate::transport) fn descriptor() -> Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").during("read the boot id in /proc")?;
    // The thread's, not the process's: a thread can enter a namespace of its own.
    let network = fs::read_link("/proc/thread-self/ns/net").during("read the network namespace in /proc")?;
    Ok(format!("shmpipe/{VERSION}/{}/{}", boot.trim(), network.display()))
}
