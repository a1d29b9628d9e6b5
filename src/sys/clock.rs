//! Clocks that are cheap enough to read on every message.

use nix::time::{ClockId, clock_gettime};

/// Milliseconds since an arbitrary start, accurate to one scheduler tick.
#[inline]
pub(crate) fn coarse_millis() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE)
        .map_or(0, |now| now.tv_sec() as u64 * 1000 + now.tv_nsec() as u64 / 1_000_000)
}

/// Nanoseconds since an arbitrary start.
#[inline]
pub(crate) fn nanos() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .map_or(0, |now| now.tv_sec() as u64 * 1_000_000_000 + now.tv_nsec() as u64)
}

/// The time in one word, for another process: [`nanos`] in units of 256, wrapping every 18 minutes.
pub(crate) fn stamp() -> u32 {
    (nanos() >> 8) as u32
}

pub(crate) fn nanos_since_stamp(stamp: u32, now: u64) -> u64 {
    u64::from(((now >> 8) as u32).wrapping_sub(stamp)) << 8
}
