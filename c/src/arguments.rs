//! Checks what C passes in.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use std::{ptr, slice};

use shmpipe::{Address, Error, ToAddress};

use crate::result::{Failure, Outcome, guard, invalid, shmpipe_result};

#[cold]
fn null(name: &str) -> Failure {
    invalid(format!("{name} is NULL"))
}

#[inline]
pub fn required<T>(argument: Option<T>, name: &str) -> Outcome<T> {
    argument.ok_or_else(|| null(name))
}

/// The body of a function that gives a new handle through `out`, or NULL if it fails.
pub fn give<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    name: &str,
    make: impl FnOnce() -> Outcome<T>,
) -> shmpipe_result {
    guard(|| {
        let out = required(out, name)?.write(ptr::null_mut());
        *out = Box::into_raw(Box::new(make()?));
        Ok(())
    })
}

/// Checks that `start` and `count` could describe an array, and gives a pointer fit for a slice.
#[inline]
pub fn checked<T>(start: *const T, count: usize, name: &str) -> Outcome<*const T> {
    if count == 0 {
        Ok(ptr::dangling())
    } else if start.is_null() {
        Err(null(name))
    } else if count > isize::MAX as usize / size_of::<T>() {
        Err(invalid(format!("{name} cannot have a length of {count}")))
    } else {
        Ok(start)
    }
}

/// # Safety
/// `start` is NULL, or leads to `count` elements that stay as they are for `'a`.
#[inline]
pub unsafe fn array<'a, T>(start: *const T, count: usize, name: &str) -> Outcome<&'a [T]> {
    // SAFETY: the caller vouches for all that `checked` cannot see.
    checked(start, count, name).map(|start| unsafe { slice::from_raw_parts(start, count) })
}

/// # Safety
/// As for [`array`].
#[inline]
pub unsafe fn message<'a>(bytes: *const c_void, length: usize) -> Outcome<&'a [u8]> {
    // SAFETY: passed on to the caller.
    unsafe { array(bytes.cast(), length, "bytes") }
}

/// # Safety
/// `text` is NULL, or a string that stays as it is during the call.
pub unsafe fn parse_address(text: *const c_char) -> Outcome<Address> {
    if text.is_null() {
        return Err(null("address"));
    }
    // SAFETY: it is not NULL, and the caller vouches for the rest.
    let text = unsafe { CStr::from_ptr(text) };
    match text.to_str() {
        Ok(text) => Ok(text.to_address()?),
        Err(_) if text.to_bytes().starts_with(b"/") => {
            Ok(Path::new(OsStr::from_bytes(text.to_bytes())).to_address()?)
        }
        Err(_) => Err(invalid(format!("the name {text:?} is not UTF-8"))),
    }
}

/// How long a call may wait.
#[derive(Clone, Copy)]
pub enum Wait {
    Forever,
    Never,
    For(Duration),
}

impl Wait {
    #[inline]
    pub fn of(timeout: i64) -> Outcome<Self> {
        match timeout {
            -1 => Ok(Self::Forever),
            0 => Ok(Self::Never),
            1.. => Ok(Self::For(Duration::from_nanos(timeout as u64))),
            // Most likely a deadline that has passed, which must not wait for ever.
            _ => Err(invalid(format!("a time of {timeout} ns is negative, and only -1 means for ever"))),
        }
    }

    /// What C gets for `result`, which came from a call that was given [`Wait::duration`].
    pub fn outcome<T>(self, result: shmpipe::Result<T>) -> Outcome<T> {
        match (result, self) {
            (Err(Error::TimedOut), Self::Never) => Err(Error::WouldBlock.into()),
            (result, _) => Ok(result?),
        }
    }

    pub fn duration(self) -> Duration {
        match self {
            Self::Forever => Duration::MAX,
            Self::Never => Duration::ZERO,
            Self::For(duration) => duration,
        }
    }
}

/// A pointer of the caller's, for its callback.
#[derive(Clone, Copy)]
pub struct UserData(*mut c_void);

// SAFETY: it is only handed back, and the header says on which threads.
unsafe impl Send for UserData {}
// SAFETY: as above.
unsafe impl Sync for UserData {}

impl UserData {
    pub fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    pub fn get(self) -> *mut c_void {
        self.0
    }
}

/// A message that stays in the caller's memory after the call.
pub struct Borrowed(*const [u8]);

// SAFETY: the bytes are only read.
unsafe impl Send for Borrowed {}

impl Borrowed {
    /// # Safety
    /// `bytes` is NULL, or leads to `length` bytes that stay as they are until the last `as_ref`.
    pub unsafe fn new(bytes: *const c_void, length: usize) -> Outcome<Self> {
        Ok(Self(ptr::slice_from_raw_parts(checked(bytes.cast(), length, "bytes")?, length)))
    }
}

impl AsRef<[u8]> for Borrowed {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: promised to `new`.
        unsafe { &*self.0 }
    }
}
