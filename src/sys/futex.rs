//! Futexes on words in shared memory.

use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use nix::sys::time::TimeSpec;

/// Sleeps while `word` holds `expected`. It may return early, so callers check their condition again.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    const LONGEST: Duration = Duration::from_secs(i32::MAX as u64);
    let timeout = timeout.map(|timeout| TimeSpec::from_duration(timeout.min(LONGEST)));
    let timeout =
        timeout.as_ref().map_or(ptr::null(), |timeout| ptr::from_ref::<libc::timespec>(timeout.as_ref()));
    // SAFETY: both pointers are valid for the call, and the kernel only reads through them.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, expected, timeout) };
}

/// Wakes up to `count` threads, in any process, that sleep on `word`.
pub(crate) fn wake(word: &AtomicU32, count: u32) {
    // SAFETY: the pointer is valid for the call, and the kernel uses it only as a key.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, count.min(i32::MAX as u32)) };
}
