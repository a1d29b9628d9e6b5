//! How far apart the client's CPU and the server's are at this moment.
//!
//! A host moves virtual CPUs between its cores many times a second, and the cost of shared memory
//! changes several times over as it does. Figures compare only if they were taken at a like distance.

use std::hint::spin_loop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::or_exit;
use crate::usage::{now, percentile};

const SAMPLES: usize = 200;
const LONGEST_NS: u64 = 1_000_000;
const STOP: u64 = u64::MAX;

/// Relaxed throughout: the count is all that crosses.
#[repr(align(128))]
#[derive(Default)]
struct Count(AtomicU64);

/// Nanoseconds for a cache line to reach the CPU of `server`, and another to come back.
pub(crate) fn line_ns(server: Pid) -> Result<f64> {
    line_ns_to(sched_getaffinity(server)?)
}

/// As [`line_ns`], between two CPUs that the caller is not tied to.
pub(crate) fn line_ns_between([here, there]: [CpuSet; 2]) -> Result<f64> {
    let measuring = thread::spawn(move || {
        sched_setaffinity(Pid::from_raw(0), &here)?;
        line_ns_to(there)
    });
    measuring.join().expect("measuring does not panic")
}

fn line_ns_to(cpus: CpuSet) -> Result<f64> {
    let (ping, pong) = (Count(AtomicU64::new(1)), Count::default());
    let mut times = Vec::with_capacity(SAMPLES);
    thread::scope(|scope| {
        scope.spawn(|| {
            or_exit(sched_setaffinity(Pid::from_raw(0), &cpus));
            let mut count = 0;
            while count != STOP {
                while ping.0.load(Relaxed) == count {
                    spin_loop();
                }
                count = ping.0.load(Relaxed);
                pong.0.store(count, Relaxed);
            }
        });
        // Never a sleep, which invites the host to move this CPU.
        while pong.0.load(Relaxed) == 0 {
            thread::yield_now();
        }
        let until = now() + LONGEST_NS;
        for count in (2..).take(SAMPLES) {
            let began = now();
            ping.0.store(count, Relaxed);
            while pong.0.load(Relaxed) != count {
                spin_loop();
            }
            let ended = now();
            times.push(ended - began);
            if ended > until {
                break;
            }
        }
        ping.0.store(STOP, Relaxed);
    });
    Ok(percentile(&mut times, 50))
}
