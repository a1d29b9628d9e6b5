//! Every system call, behind safe functions.

pub(crate) mod arena;
pub(crate) mod clock;
pub(crate) mod fd;
pub(crate) mod files;
pub(crate) mod futex;
pub(crate) mod memory;
pub(crate) mod process;
pub(crate) mod random;
pub(crate) mod shim;

use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;

/// Repeats a system call that a signal interrupted.
pub(crate) fn retry<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

/// Locks past poisoning: a user's panicking callback must not take other connections with it.
pub(crate) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The first `N` words of `bytes`, which must have that many.
#[inline]
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> [[u8; 8]; N] {
    std::array::from_fn(|word| bytes[word * 8..][..8].try_into().expect("a word has 8 bytes"))
}
