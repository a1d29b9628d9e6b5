//! Faults that users of shared memory meet, each with its right outcome.

mod environments;
pub mod forks;
mod hostile_peers;
mod idle_peers;
mod lifetimes;
mod memory;
mod resources;
mod slow_closes;

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Fails if this process burns a core during `idle`. Load can only lower the figure.
#[track_caller]
fn assert_does_not_spin(idle: impl FnOnce()) {
    let cpu_time = || Duration::from(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).unwrap());
    let (start, cpu_before) = (std::time::Instant::now(), cpu_time());
    idle();
    let (wall, cpu) = (start.elapsed(), cpu_time() - cpu_before);
    assert!(cpu < wall / 3, "{cpu:?} of CPU in {wall:?}");
}

/// Becomes `nobody`, if this is root. True if it did.
fn drop_root() -> bool {
    let dropped = nix::unistd::geteuid().is_root() && nix::unistd::setuid(NOBODY.into()).is_ok();
    // A change of user clears it.
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL).unwrap();
    dropped
}

const NOBODY: u32 = 65534;
