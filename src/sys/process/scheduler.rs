//! What a waiting thread needs to know of the scheduler. Each is found out once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::{Pid, getppid};

use crate::sys::clock::nanos;

/// `find` must not give zero. Relaxed: a value on its own, which racing threads both find.
#[inline]
fn cached(cell: &AtomicU64, find: fn() -> u64) -> u64 {
    if cell.load(Relaxed) == 0 {
        cell.store(find(), Relaxed);
    }
    cell.load(Relaxed)
}

/// Whether a cgroup's quota gives this process less CPU time than its cores have.
pub(crate) fn has_quota() -> bool {
    static KNOWN: AtomicU64 = AtomicU64::new(0);
    let find = || {
        let allowed = sched_getaffinity(Pid::from_raw(0));
        let cores =
            allowed.map_or(0, |set| (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).count());
        // The standard library reads the quota of either version of cgroups.
        1 + u64::from(std::thread::available_parallelism().is_ok_and(|usable| usable.get() < cores))
    };
    cached(&KNOWN, find) == 2
}

/// A yield that takes more nanoseconds than this has let another thread run.
pub(crate) fn longest_lone_yield() -> u64 {
    static KNOWN: AtomicU64 = AtomicU64::new(0);
    cached(&KNOWN, || {
        let system_call = |_| {
            let start = nanos();
            std::hint::black_box(getppid());
            nanos() - start
        };
        900 + 3 * (0..4).map(system_call).min().unwrap_or(0)
    })
}
