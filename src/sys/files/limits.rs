//! How much memory, address space and file size this process may use.
//!
//! Shared memory is committed as it is touched, so the kernel grants any size and kills later. Sizes are
//! therefore checked against these limits first.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::sysinfo::sysinfo;

use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;

/// The size past which growing or writing a file raises `SIGXFSZ`.
pub(crate) fn largest_file() -> u64 {
    soft_limit(Resource::RLIMIT_FSIZE).min(libc::off_t::MAX as u64)
}

/// Refuses a length that no file of this process may have.
pub(crate) fn check_len(len: u64) -> Result<()> {
    match largest_file() {
        limit if len > limit => Err(Error::too_large("the file (see ulimit -f)", len, limit)),
        _ => Ok(()),
    }
}

pub(crate) fn address_space_limit() -> u64 {
    soft_limit(Resource::RLIMIT_AS)
}

fn soft_limit(resource: Resource) -> u64 {
    getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft)
}

/// Memory and swap together, in bytes. It bounds what any peer can have filled.
pub(crate) fn machine_memory() -> u64 {
    let (memory, swap) = installed();
    memory.saturating_add(swap)
}

fn installed() -> (u64, u64) {
    sysinfo().map_or((isize::MAX as u64 / 2, 0), |info| (info.ram_total(), info.swap_total()))
}

/// The memory and swap that this process can fill: the machine's, or what its cgroups allow.
pub(crate) fn memory_limit() -> u64 {
    // Relaxed: either an old or a new limit will do.
    static LIMIT: AtomicU64 = AtomicU64::new(0);
    static EXPIRY: AtomicU64 = AtomicU64::new(0);
    let (known, now) = (LIMIT.load(Relaxed), coarse_millis());
    if known != 0 && now < EXPIRY.load(Relaxed) {
        return known;
    }
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let limit = limit_in(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"), installed());
    LIMIT.store(limit, Relaxed);
    EXPIRY.store(now + 1000, Relaxed);
    limit
}

/// Refuses more bytes than this process could ever fill.
pub(crate) fn check_memory(len: u64) -> Result<()> {
    // No process runs in less, and looking costs more than filling this much.
    const ALWAYS_FITS: u64 = 1 << 20;
    match (len > ALWAYS_FITS).then(memory_limit).filter(|&limit| len > limit) {
        None => Ok(()),
        Some(limit) if limit < machine_memory() => {
            Err(Error::too_large("the memory asked for (see the cgroup's memory limit)", len, limit))
        }
        Some(limit) => {
            Err(Error::too_large("the memory asked for (see the machine's memory and swap)", len, limit))
        }
    }
}

/// The lowest limit of a process's cgroup and those above it, in either version.
fn limit_in(cgroups: &str, mounts: &str, (memory, swap): (u64, u64)) -> u64 {
    let levels: Vec<PathBuf> = mounts.lines().filter_map(|mount| levels(cgroups, mount)).flatten().collect();
    let lowest = |file: &str, most: u64| {
        let read = |level: &PathBuf| fs::read_to_string(level.join(file)).ok()?.trim().parse::<u64>().ok();
        levels.iter().filter_map(read).fold(most, u64::min)
    };
    let memory = lowest("memory.limit_in_bytes", lowest("memory.max", memory));
    if swap == 0 {
        return memory;
    }
    lowest("memory.memsw.limit_in_bytes", memory.saturating_add(lowest("memory.swap.max", swap)))
}

/// The directories of a process's cgroup and those above it, if this line of `mountinfo` has them.
fn levels(cgroups: &str, mount: &str) -> Option<Vec<PathBuf>> {
    let (place, source) = mount.split_once(" - ")?;
    let has = |list: &str, name| list.split(',').any(|item| item == name);
    let controller = match source.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => "",
        ["cgroup", _, options] if has(options, "memory") => "memory",
        _ => return None,
    };
    let mut entries = cgroups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let (_, own) = entries.find(|(controllers, _)| has(controllers, controller))?;
    let mut paths = place.split(' ').skip(3).map(|path| path.replace("\\040", " ").replace("\\134", "\\"));
    let (root, point) = (paths.next()?, paths.next()?);
    let below = Path::new(own).strip_prefix(root).ok()?;
    Some(below.ancestors().map(|level| Path::new(&point).join(level)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_a_process_counts_in_either_version() {
        let top = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("two/memory.max", "max"),
            ("two/pod/memory.max", "300"),
            ("two/pod/app/memory.max", "500"),
            ("two/pod/app/memory.swap.max", "20"),
            ("one/memory.limit_in_bytes", "200"),
            ("one/memory.memsw.limit_in_bytes", "250"),
        ] {
            fs::create_dir_all(top.path().join(file).parent().unwrap()).unwrap();
            fs::write(top.path().join(file), format!("{text}\n")).unwrap();
        }
        let top = top.path().display();
        let two = format!("30 1 0:26 / {top}/two rw shared:4 - cgroup2 cgroup2 rw");
        assert_eq!(limit_in("0::/pod/app", &two, (1000, 0)), 300);
        assert_eq!(limit_in("0::/pod/app", &two, (1000, 100)), 320);
        assert_eq!(limit_in("0::/elsewhere", &two, (1000, 100)), 1100);
        // A container sees only its own cgroup, at the mount's root.
        let one = format!("31 1 0:27 /docker/a {top}/one rw - cgroup cgroup rw,memory");
        assert_eq!(limit_in("5:cpu:/\n4:memory:/docker/a", &one, (1000, 0)), 200);
        assert_eq!(limit_in("4:memory:/docker/a", &one, (1000, 100)), 250);
        assert_eq!(limit_in("", "", (1000, 100)), 1100);
    }
}
