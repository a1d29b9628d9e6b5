//! The choice between memfds and named files.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Relaxed throughout: it guards no other data.
static USES_NAMED_FILES: AtomicBool = AtomicBool::new(false);

/// What kind of file new buffers live in. See [`set_strategy`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Sealed memfds. Each holder keeps one descriptor for each arena, and nothing is left to clean up.
    #[default]
    Descriptors,
    /// Files in this user's directory under `/dev/shm`. No descriptor stays open, and a
    /// [daemon](crate::cleanup) removes what the dead leave. Whoever can write to such a file can truncate
    /// it, which raises `SIGBUS` in its holders.
    NamedFiles,
}

/// Chooses where this process's buffers live from now on. Existing buffers stay where they are.
///
/// ```
/// use shmpipe::buffer::{Strategy, set_strategy, strategy};
///
/// set_strategy(Strategy::NamedFiles);
/// assert_eq!(strategy(), Strategy::NamedFiles);
/// ```
pub fn set_strategy(strategy: Strategy) {
    USES_NAMED_FILES.store(strategy == Strategy::NamedFiles, Relaxed);
}

/// The strategy that [`set_strategy`] last chose.
pub fn strategy() -> Strategy {
    if USES_NAMED_FILES.load(Relaxed) { Strategy::NamedFiles } else { Strategy::Descriptors }
}
