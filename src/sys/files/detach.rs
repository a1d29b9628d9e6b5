//! Starting a daemon from a library, with no program to execute.
//!
//! The host may be Python, so its executable cannot be run again, and a container may hold no shell.
//! That leaves `fork`, made safe like this:
//!
//! - It is a bare `clone`, so no `pthread_atfork` handler runs, with every signal blocked for good, so
//!   none of the host's signal handlers does.
//! - Other threads may have held any lock, so the child only makes system calls, and never allocates.
//! - The child leaves the session, closes the host's descriptors and unmaps the host's memory. It then
//!   forks the daemon and exits, so that the host has nobody to reap.

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, chdir, setsid};

use super::Dir;
use super::inherited::{Essentials, close_all_but};
use crate::sys::retry;

/// For each of the two children.
const STACK: usize = 1 << 20;

/// A process to be started. Its functions run with no heap: one that allocates, panics or uses a
/// thread-local ends that process, and does no harm to this one.
pub(crate) struct Detached<'a, T> {
    /// What `ps` shows, in up to 15 bytes.
    pub(crate) title: &'static CStr,
    /// The only descriptors that it keeps.
    pub(crate) dirs: [&'a Dir; 2],
    /// Runs before [`Detached::start`] returns. `None` calls the start off.
    pub(crate) prepare: fn([&Dir; 2]) -> Option<T>,
    /// Gets the daemon's process id, before [`Detached::start`] returns.
    pub(crate) started: fn(&T, i32),
    pub(crate) run: fn([&Dir; 2], &T),
}

struct Launch<'a, T> {
    daemon: &'a Detached<'a, T>,
    essentials: &'a Essentials,
    arguments: Range<usize>,
    second_stack: *mut c_void,
}

impl<T> Detached<'_, T> {
    /// Returns when the daemon runs, holding nothing of this process, or has failed to start.
    pub(crate) fn start(&self) -> nix::Result<()> {
        // Elements of 16 bytes, for the alignment that a stack needs.
        let mut stacks = Vec::<u128>::with_capacity(2 * STACK / 16);
        let bottom = stacks.as_mut_ptr().cast::<c_void>();
        let arguments = argument_area().unwrap_or_default();
        let essentials = Essentials::find([bottom as usize..bottom as usize + 2 * STACK, arguments.clone()]);
        let second_stack = bottom.wrapping_byte_add(STACK);
        let launch = Launch { daemon: self, essentials: &essentials, arguments, second_stack };

        let signals = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the stack is allocated and unused, and `first_child` expects this argument.
        let child = unsafe { fork_into(first_child::<T>, bottom.wrapping_byte_add(2 * STACK), &launch) };
        signals.thread_set_mask()?;
        let child = Pid::from_raw(child?);
        match retry(|| waitpid(child, None)) {
            // The host ignores SIGCHLD, or reaps every child itself.
            Ok(_) | Err(Errno::ECHILD) => Ok(()),
            Err(errno) => Err(errno),
        }
    }
}

/// # Safety
/// `stack` must be the top of unused memory, and `entry` must expect a pointer to an `A`.
unsafe fn fork_into<A>(
    entry: extern "C" fn(*mut c_void) -> c_int,
    stack: *mut c_void,
    argument: &A,
) -> nix::Result<i32> {
    let argument = std::ptr::from_ref(argument).cast_mut().cast();
    // nix's `clone` allocates.
    // SAFETY: without CLONE_VM the child works on a copy of this process's memory.
    Errno::result(unsafe { libc::clone(entry, stack, libc::SIGCHLD, argument) })
}

extern "C" fn first_child<T>(launch: *mut c_void) -> c_int {
    // SAFETY: `start` passes a `Launch<T>`. What is needed of it moves to this stack before it is unmapped.
    let launch = unsafe { &*launch.cast::<Launch<'_, T>>() };
    let (&Detached { title, dirs, prepare, started, run }, stack) = (launch.daemon, launch.second_stack);
    // SAFETY: the originals are never used or dropped in this process.
    let dirs = dirs.map(|dir| unsafe { std::ptr::read(dir) });
    let dirs = dirs.each_ref();

    let _ = (setsid(), chdir(c"/"), nix::sys::prctl::set_name(title));
    // SAFETY: the area is this process's copy of the command line, which nothing here reads.
    unsafe { retitle(launch.arguments.clone(), title) };
    // SAFETY: this process has one thread, and from here on uses only its stack, static data and `dirs`.
    let released = unsafe {
        close_all_but(&dirs.map(|dir| dir.as_fd().as_raw_fd()))
            .and_then(|()| launch.essentials.unmap_the_rest())
    };
    let Some(prepared) = released.ok().and_then(|()| prepare(dirs)) else { return 1 };
    let body = || run(dirs, &prepared);
    // SAFETY: the second stack is unused, and `second_child` expects this argument.
    let daemon = unsafe { fork_into::<&dyn Fn()>(second_child, stack, &(&body as _)) };
    daemon.map(|pid| started(&prepared, pid)).is_err().into()
}

extern "C" fn second_child(body: *mut c_void) -> c_int {
    // SAFETY: `first_child` passes a `&dyn Fn()` on its stack, of which this process has a copy.
    let body = unsafe { *body.cast::<&dyn Fn()>() };
    body();
    0
}

/// Where the kernel reads this process's command line from: fields 48 and 49 of its `stat`.
fn argument_area() -> Option<Range<usize>> {
    let stat = std::fs::read("/proc/self/stat").ok()?;
    let after_name = std::str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    let mut fields = after_name.split_whitespace().skip(45).map(str::parse);
    Some(fields.next()?.ok()?..fields.next()?.ok()?)
}

/// Replaces the command line, so that `pkill -f` aimed at the host spares the daemon.
///
/// # Safety
/// `area` must be empty, or writable memory that nothing else uses.
unsafe fn retitle(area: Range<usize>, title: &CStr) {
    if area.start == 0 || area.is_empty() {
        return;
    }
    // SAFETY: the caller vouches for the range.
    let area = unsafe { std::slice::from_raw_parts_mut(area.start as *mut u8, area.len()) };
    let len = title.count_bytes().min(area.len() - 1);
    area.fill(0);
    area[..len].copy_from_slice(&title.to_bytes()[..len]);
}
