//! Stops a thread for good before any one of its steps, as a signal kills a process.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use loom::thread::{self, ThreadId};

// loom runs all threads of a model on one thread of the system.
std::thread_local! {
    static VICTIM: Cell<Option<(ThreadId, usize)>> = const { Cell::new(None) };
    static SOME_VICTIM_DIED: Cell<bool> = const { Cell::new(false) };
}

struct Killed;

/// The number of steps that a thread has to live.
#[derive(Clone, Copy)]
pub struct Lifetime(usize);

impl Lifetime {
    /// Runs `work` until it ends or its steps are used up. Nothing that it owns may touch an atomic when dropped.
    pub fn run(self, work: impl FnOnce()) {
        VICTIM.set(Some((thread::current().id(), self.0)));
        let outcome = catch_unwind(AssertUnwindSafe(work));
        VICTIM.set(None);
        match outcome {
            Err(cause) if cause.is::<Killed>() => SOME_VICTIM_DIED.set(true),
            Err(cause) => resume_unwind(cause),
            Ok(()) => {}
        }
    }
}

/// Checks `model` with a lifetime of no steps, of one, and so on, until the victim ends its work in every schedule.
pub fn check_each_lifetime(preemptions: usize, model: fn(Lifetime)) {
    for steps in 0.. {
        crate::check(preemptions, move || model(Lifetime(steps)));
        if !SOME_VICTIM_DIED.take() {
            return assert!(steps > 0, "the victim took no step");
        }
    }
}

/// Comes before each access to shared memory, fence and system call.
pub(crate) fn step() {
    match VICTIM.get() {
        Some((victim, left)) if victim == thread::current().id() => match left.checked_sub(1) {
            Some(left) => VICTIM.set(Some((victim, left))),
            None => resume_unwind(Box::new(Killed)),
        },
        _ => {}
    }
}
