//! A counting semaphore between processes.

use std::time::Duration;

use super::cells::{CellRef, Kind, in_a_cell};
use crate::error::{Error, Result};
use crate::sync::wait::{Wait, at_once, in_time};
use crate::sys::shim::Ordering::Relaxed;

/// A number of permits, which threads and processes take and add.
///
/// A permit has no owner, as one process often releases what another acquires. So a permit that a killed
/// process took does not come back.
///
/// ```
/// let slots = shmpipe::sync::Semaphore::bounded(1)?;
/// slots.acquire();
/// assert!(slots.try_acquire().is_err());
/// slots.release()?;
/// assert!(slots.release().is_err());
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Semaphore {
    cell: CellRef,
}

in_a_cell!(Semaphore, |cell| Semaphore { cell }, available);

impl Semaphore {
    /// Makes a semaphore that starts with `permits`.
    pub fn new(permits: u32) -> Result<Self> {
        Self::with_limit(permits, u32::MAX)
    }

    /// Makes a semaphore that starts with `permits`, and refuses to hold more.
    pub fn bounded(permits: u32) -> Result<Self> {
        Self::with_limit(permits, permits)
    }

    fn with_limit(permits: u32, limit: u32) -> Result<Self> {
        let cell = CellRef::new(Kind::Semaphore)?;
        // Relaxed: it is written before the cell is handed to anyone.
        cell.get().most_permits.store(limit, Relaxed);
        cell.get().permits.release(permits, limit);
        Ok(Self { cell })
    }

    /// Waits for a permit.
    pub fn acquire(&self) {
        while self.acquire_timeout(Duration::MAX).is_err() {}
    }

    /// Takes a permit, or fails with [`Error::WouldBlock`].
    pub fn try_acquire(&self) -> Result<()> {
        at_once(self.acquire_timeout(Duration::ZERO))
    }

    /// Waits for a permit, or fails with [`Error::TimedOut`].
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<()> {
        in_time(self.cell.get().permits.acquire(&mut Wait::after(timeout)))
    }

    /// Waits until a permit is free, without taking it, or fails with [`Error::TimedOut`].
    #[doc(hidden)]
    pub fn wait_for_permit(&self, timeout: Duration) -> Result<()> {
        in_time(self.cell.get().permits.wait_until_available(&mut Wait::after(timeout)))
    }

    /// Adds a permit, or fails with [`Error::InvalidInput`] if the semaphore can hold no more.
    pub fn release(&self) -> Result<()> {
        let cell = self.cell.get();
        let limit = cell.most_permits.load(Relaxed);
        if cell.permits.release(1, limit) {
            return Ok(());
        }
        Err(Error::InvalidInput(format!("the semaphore was released too many times: its limit is {limit}")))
    }

    /// How many permits are free at this moment.
    pub fn available(&self) -> u32 {
        self.cell.get().permits.available()
    }
}
