//! Readings of the clock, and of a process's CPU time and memory.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::ClockId;
use nix::unistd::Pid;

/// Nanoseconds on a clock that all processes share.
pub(crate) fn now() -> u64 {
    let time = ClockId::CLOCK_MONOTONIC.now().expect("Linux has a monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

pub(crate) fn percentile(times: &mut [u64], percent: usize) -> f64 {
    *times.select_nth_unstable(times.len() * percent / 100).1 as f64
}

/// Seconds that all threads of a process have run, in user space and in the kernel.
pub(crate) fn cpu_seconds(process: Pid) -> Result<f64> {
    Ok(Duration::from(ClockId::pid_cpu_clock_id(process)?.now()?).as_secs_f64())
}

/// Resident bytes and page tables. A shared page counts in full for each side that has touched it.
pub(crate) fn memory_bytes(process: Pid) -> Result<f64> {
    let kib = |file: &str, field: &str| -> Result<f64> {
        let text = std::fs::read_to_string(format!("/proc/{process}/{file}"))?;
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        Ok(value.with_context(|| format!("no {field} in {file}"))?.trim().parse()?)
    };
    Ok(1024.0 * (kib("smaps_rollup", "Rss:")? + kib("status", "VmPTE:")?))
}

/// How often the threads of a process, but for the calling one, have left a CPU.
pub(crate) fn context_switches(process: Pid) -> Result<f64> {
    let (own, mut switches) = (nix::unistd::gettid().to_string(), 0.0);
    for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
        let thread = thread?;
        if thread.file_name() != own.as_str() {
            let status = std::fs::read_to_string(thread.path().join("status"))?;
            for (_, count) in status.lines().filter_map(|line| line.split_once("ctxt_switches:")) {
                switches += count.trim().parse::<f64>()?;
            }
        }
    }
    Ok(switches)
}
