//! One direction of a connection, which one thread at a time uses.

use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::mem;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use shmpipe::Error;

use crate::result::Outcome;

/// A value that the caller must keep to one thread at a time.
///
/// A lock would add a tenth to a round trip. The flag costs nothing, and catches the usual mistake: a second
/// call while the first one waits.
#[repr(align(128))]
pub struct Exclusive<T> {
    /// Relaxed: it orders nothing, since callers that take turns have synchronised by themselves.
    busy: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only by `with`, whose callers take turns.
unsafe impl<T: Send> Sync for Exclusive<T> {}

impl<T> Exclusive<T> {
    pub fn new(value: T) -> Self {
        Self { busy: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    /// # Safety
    /// No other thread enters this function at the same moment.
    #[inline(always)]
    pub unsafe fn with<R>(&self, body: impl FnOnce(&mut T) -> Outcome<R>) -> Outcome<R> {
        if self.busy.load(Relaxed) {
            return Err(
                Error::InUse("another thread is in a call of this kind on the same handle".into()).into()
            );
        }
        self.busy.store(true, Relaxed);
        // SAFETY: the caller vouches that no other thread has it, and the flag that this one has not.
        let outcome = body(unsafe { &mut *self.value.get() });
        self.busy.store(false, Relaxed);
        outcome
    }

    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

/// The form of a half that has a descriptor.
pub trait Watched: AsFd + Sized {
    type Blocking;

    fn wrap(half: Self::Blocking) -> Result<Self, Box<(Error, Self::Blocking)>>;
    fn blocking(&mut self) -> &mut Self::Blocking;
    fn unwrap(self) -> Self::Blocking;
}

macro_rules! watched {
    ($($half:ident),*) => {$(
        impl Watched for shmpipe::mio::$half {
            type Blocking = shmpipe::$half;

            fn wrap(half: Self::Blocking) -> Result<Self, Box<(Error, Self::Blocking)>> {
                Self::from_blocking_or_return(half).map_err(Box::new)
            }

            fn blocking(&mut self) -> &mut Self::Blocking {
                self.as_blocking()
            }

            fn unwrap(self) -> Self::Blocking {
                self.into_blocking()
            }
        }
    )*};
}

watched!(Sender, Receiver);

/// A half gets its descriptor only when that is asked for, as most never need one.
pub enum Half<W: Watched> {
    Blocking(W::Blocking),
    Watched(W),
    /// Only while it changes from one to the other.
    Moving,
}

impl<W: Watched> Half<W> {
    #[inline(always)]
    pub fn blocking(&mut self) -> &mut W::Blocking {
        match self {
            Self::Blocking(half) => half,
            Self::Watched(half) => half.blocking(),
            Self::Moving => unreachable!(),
        }
    }

    pub fn watched(&mut self) -> Outcome<&mut W> {
        if let Self::Blocking(_) = self {
            match W::wrap(mem::replace(self, Self::Moving).into_blocking()) {
                Ok(half) => *self = Self::Watched(half),
                Err(refused) => {
                    *self = Self::Blocking(refused.1);
                    return Err(refused.0.into());
                }
            }
        }
        let Self::Watched(half) = self else { unreachable!() };
        Ok(half)
    }

    pub fn fd(&mut self) -> Outcome<c_int> {
        Ok(self.watched()?.as_fd().as_raw_fd())
    }

    pub fn into_blocking(self) -> W::Blocking {
        match self {
            Self::Blocking(half) => half,
            Self::Watched(half) => half.unwrap(),
            Self::Moving => unreachable!(),
        }
    }
}
