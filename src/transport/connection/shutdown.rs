//! Closing a connection that another thread is using.

use std::fmt;
use std::net::Shutdown;
use std::sync::{Arc, Weak};

use super::Connection;
use crate::error::Result;
use crate::transport::link::Link;

/// Shuts a connection down from any thread, which also ends the calls that wait on it. It does not keep the
/// connection open.
///
/// ```
/// use shmpipe::{Connection, Error};
///
/// let (mut here, _there) = Connection::pair()?;
/// let handle = here.shutdown_handle();
/// let waiting = std::thread::spawn(move || here.recv());
/// handle.shutdown(std::net::Shutdown::Both)?;
/// assert!(matches!(waiting.join().unwrap(), Err(Error::Closed)));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone)]
pub struct ShutdownHandle(Weak<Link>);

impl Connection {
    /// A handle that goes on working after the connection is split, or moved to another thread.
    pub fn shutdown_handle(&self) -> ShutdownHandle {
        self.link().expect_shutdowns();
        ShutdownHandle(Arc::downgrade(self.link()))
    }
}

impl ShutdownHandle {
    /// As [`Connection::shutdown`]. Once the connection is dropped it does nothing.
    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.0.upgrade().map_or(Ok(()), |link| link.shutdown(how))
    }
}

impl fmt::Debug for ShutdownHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShutdownHandle").finish_non_exhaustive()
    }
}
