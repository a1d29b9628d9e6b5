//! Results, and each thread's last failure.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use shmpipe::Error;

use self::shmpipe_result::*;

/// How a call ended. Later versions may add results; the numbers never change.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum shmpipe_result {
    /// It worked.
    SHMPIPE_OK = 0,
    /// One side closed this direction. A receiver gets this after the last message.
    SHMPIPE_CLOSED = 1,
    /// The peer ended without closing. A receiver gets this after the last whole message.
    SHMPIPE_PEER_DIED = 2,
    /// The timeout was 0, and the call would have had to wait.
    SHMPIPE_WOULD_BLOCK = 3,
    /// The time ran out. Nothing was lost, and the call can be made again.
    SHMPIPE_TIMED_OUT = 4,
    /// The context's interrupt check ended the wait. Nothing was lost.
    SHMPIPE_INTERRUPTED = 5,
    /// The handle belongs to the process that this one was forked from.
    SHMPIPE_FORKED = 6,
    /// Something is larger than its limit, or than the memory given for it.
    SHMPIPE_TOO_LARGE = 7,
    /// An argument cannot be used.
    SHMPIPE_INVALID_ARGUMENT = 8,
    /// A message does not hold what was asked for.
    SHMPIPE_INVALID_DATA = 9,
    /// Nothing has this address, or nothing is left to take.
    SHMPIPE_NOT_FOUND = 10,
    /// The address is taken, or another thread is in a call that excludes this one.
    SHMPIPE_IN_USE = 11,
    /// One side turned the other down in the handshake.
    SHMPIPE_REFUSED = 12,
    /// The peer broke the protocol, or damaged shared memory.
    SHMPIPE_PROTOCOL_ERROR = 13,
    /// Descriptors, mappings or memory ran out.
    SHMPIPE_EXHAUSTED = 14,
    /// Another system call failed, and `errno` says why.
    SHMPIPE_OS_ERROR = 15,
    /// A fault in the library. Free the handle.
    SHMPIPE_INTERNAL_ERROR = 16,
    /// A lossy subscriber has missed messages, and can go on.
    SHMPIPE_LAGGED = 17,
    /// The publisher has stopped serving this subscriber.
    SHMPIPE_DISCONNECTED = 18,
    /// Never returned. It lets the type hold the results of later versions.
    #[expect(dead_code, reason = "only the header needs it")]
    SHMPIPE_RESULT_MAX = 0x7fff_ffff,
}

pub enum Failure {
    /// Put into words only on demand, since an event loop meets `WouldBlock` all the time.
    Library(Error),
    Own(shmpipe_result, String),
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl From<Error> for Failure {
    #[inline]
    fn from(error: Error) -> Self {
        Self::Library(error)
    }
}

pub fn invalid(why: String) -> Failure {
    Failure::Own(SHMPIPE_INVALID_ARGUMENT, why)
}

impl Failure {
    fn result(&self) -> shmpipe_result {
        match self {
            Self::Own(result, _) => *result,
            Self::Library(error) => match error {
                Error::Closed => SHMPIPE_CLOSED,
                Error::PeerDied => SHMPIPE_PEER_DIED,
                Error::WouldBlock => SHMPIPE_WOULD_BLOCK,
                Error::TimedOut => SHMPIPE_TIMED_OUT,
                Error::Interrupted => SHMPIPE_INTERRUPTED,
                Error::Forked => SHMPIPE_FORKED,
                Error::TooLarge { .. } => SHMPIPE_TOO_LARGE,
                Error::InvalidInput(_) => SHMPIPE_INVALID_ARGUMENT,
                Error::InvalidData(_) => SHMPIPE_INVALID_DATA,
                Error::NotFound(_) => SHMPIPE_NOT_FOUND,
                Error::InUse(_) | Error::AlreadyExists(_) => SHMPIPE_IN_USE,
                Error::Refused(_) => SHMPIPE_REFUSED,
                Error::Protocol(_) => SHMPIPE_PROTOCOL_ERROR,
                Error::Exhausted { .. } => SHMPIPE_EXHAUSTED,
                Error::Os { .. } => SHMPIPE_OS_ERROR,
                Error::Lagged { .. } => SHMPIPE_LAGGED,
                Error::Disconnected => SHMPIPE_DISCONNECTED,
                _ => SHMPIPE_INTERNAL_ERROR,
            },
        }
    }

    fn errno(&self) -> Option<i32> {
        match self {
            Self::Library(Error::Os { cause, .. }) => Some(cause.raw_os_error().unwrap_or(libc::EIO)),
            _ => None,
        }
    }

    /// Makes this the thread's last failure.
    #[cold]
    pub fn report(self) -> shmpipe_result {
        let (result, errno) = (self.result(), self.errno());
        // A thread that is ending may have no place for it.
        let _ = LAST.try_with(|last| last.replace(Last::Failure(self)));
        if let Some(errno) = errno {
            // SAFETY: the address is this thread's errno.
            unsafe { *libc::__errno_location() = errno };
        }
        result
    }
}

enum Last {
    Nothing,
    Failure(Failure),
    Words(CString),
}

thread_local!(static LAST: RefCell<Last> = const { RefCell::new(Last::Nothing) });

/// Runs the body of a function of the library, so that no panic crosses into C.
#[inline]
pub fn guard(body: impl FnOnce() -> Outcome) -> shmpipe_result {
    catch_unwind(AssertUnwindSafe(|| body().map_or_else(Failure::report, |()| SHMPIPE_OK))).unwrap_or_else(
        |panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Failure::Own(SHMPIPE_INTERNAL_ERROR, format!("a fault in shmpipe: {}", text.unwrap_or("a panic")))
                .report()
        },
    )
}

/// The body of a function that frees a handle.
pub fn free<T>(handle: Option<Box<T>>) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

/// `text` for C, where a NUL would cut it short.
pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// This thread's last failure, in words; empty if it has had none. Never NULL. The text is the library's,
/// and lasts until another call fails on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_last_error() -> *const c_char {
    let words = LAST.try_with(|last| {
        let last = &mut *last.borrow_mut();
        match last {
            Last::Failure(Failure::Library(error)) => *last = Last::Words(c_string(&error.to_string())),
            Last::Failure(Failure::Own(_, words)) => *last = Last::Words(c_string(words)),
            _ => {}
        }
        if let Last::Words(words) = last { words.as_ptr() } else { c"".as_ptr() }
    });
    words.unwrap_or(c"a call failed while its thread was ending".as_ptr())
}

/// The version of the library that is running, such as "1.2.3". Any thread may call it, and the text lasts.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
