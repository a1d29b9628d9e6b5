//! Threads that leave the program's signals to the program.

use std::thread::{Builder, JoinHandle};

use nix::sys::signal::{SigSet, SigmaskHow};

use crate::error::{During, Result};

/// Starts a thread with every signal blocked, so that a signal still interrupts one of the program's own.
pub(crate) fn spawn_without_signals(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).during("block signals")?;
    let thread = Builder::new().name(name.into()).spawn(work);
    let _ = before.thread_set_mask();
    thread.during("start a thread")
}
