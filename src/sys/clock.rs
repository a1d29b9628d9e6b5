//! A clock cheap enough to read on every message.

use nix::time::{ClockId, clock_gettime};

/// Milliseconds since an arbitrary start, accurate to one scheduler tick.
#[inline]
pub(crate) fn coarse_millis() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE)
        .map_or(0, |now| now.tv_sec() as u64 * 1000 + now.tv_nsec() as u64 / 1_000_000)
}
