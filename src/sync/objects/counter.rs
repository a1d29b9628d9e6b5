//! A count that processes wait on until it is zero.

use std::time::Duration;

use super::cells::{CellRef, Kind, in_a_cell};
use crate::error::{Error, Result};
use crate::sync::Watch;
use crate::sync::protocol::countdown::MAX_COUNT;

/// A count of things still to do. Reaching zero wakes all who wait, even if it rises again at once.
///
/// ```
/// let pending = shmpipe::sync::Counter::new(2)?;
/// std::thread::scope(|scope| {
///     scope.spawn(|| pending.decrement(1));
///     scope.spawn(|| pending.decrement(1));
///     pending.wait();
/// });
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Counter {
    cell: CellRef,
}

in_a_cell!(Counter, |cell| Counter { cell }, value);

impl Counter {
    /// The largest value: 2⁴⁰ − 1.
    pub const MAX: u64 = MAX_COUNT;

    /// Makes a counter that starts at `value`.
    pub fn new(value: u64) -> Result<Self> {
        let counter = Self { cell: CellRef::new(Kind::Counter)? };
        counter.increment(value).map(|_| counter)
    }

    /// Adds `amount` and returns the new value. Past [`Counter::MAX`] it fails, and changes nothing.
    pub fn increment(&self, amount: u64) -> Result<u64> {
        self.cell.get().countdown.update(|value| value.checked_add(amount)).map_err(|value| {
            Error::InvalidInput(format!(
                "cannot add {amount} to a counter at {value}: its limit is {MAX_COUNT}"
            ))
        })
    }

    /// Subtracts `amount` and returns the new value. Below zero it fails, and changes nothing.
    pub fn decrement(&self, amount: u64) -> Result<u64> {
        self.cell.get().countdown.update(|value| value.checked_sub(amount)).map_err(|value| {
            Error::InvalidInput(format!("cannot subtract {amount} from a counter at {value}"))
        })
    }

    /// The value at this moment.
    pub fn value(&self) -> u64 {
        self.cell.get().countdown.now().count()
    }

    /// Waits until the value is zero.
    pub fn wait(&self) {
        self.watch().wait();
    }

    /// Waits until the value is zero, or fails with [`Error::TimedOut`].
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        self.watch().wait_timeout(timeout)
    }

    /// Starts a wait that can be taken up again after a timeout.
    #[doc(hidden)]
    pub fn watch(&self) -> Watch<'_> {
        Watch::countdown(&self.cell.get().countdown)
    }
}
