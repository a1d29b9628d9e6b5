//! The crate's one error type.

use std::io;
use std::sync::Arc;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. It converts to [`io::Error`] with the matching [`io::ErrorKind`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One side closed this direction. A receiver gets this after the last message.
    #[error("the connection is closed")]
    Closed,
    /// The peer ended without closing. A receiver gets this after the last whole message.
    #[error("the peer died without closing the connection")]
    PeerDied,
    /// A `try_` call would have had to wait. Nothing was done.
    #[error("the operation would block")]
    WouldBlock,
    /// The time ran out. Nothing was lost, and the call can be made again.
    #[error("the operation timed out")]
    TimedOut,
    /// The context's interrupt check ended the wait. Nothing was lost.
    #[error("the wait was interrupted")]
    Interrupted,
    /// The object belongs to the process that this one was forked from.
    #[error(
        "this belongs to the parent process; make a new one after fork, or hand over an end of Connection::pair()"
    )]
    Forked,
    /// Something is larger than a stated limit. Nothing was done.
    #[error("{what} is {size} bytes, over the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its size in bytes.
        size: u64,
        /// The largest size allowed.
        limit: u64,
    },
    /// An argument cannot be used.
    #[error("{0}")]
    InvalidInput(String),
    /// A file or message does not hold what was asked for.
    #[error("{0}")]
    InvalidData(String),
    /// No listener or array has this name.
    #[error("{0}")]
    NotFound(String),
    /// An array or dict has this name already.
    #[error("{0}")]
    AlreadyExists(String),
    /// The address or role is taken.
    #[error("{0}")]
    InUse(String),
    /// One side turned the other down in the handshake.
    #[error("{0}")]
    Refused(String),
    /// The peer broke the protocol, or damaged shared memory.
    #[error("protocol violation: {0}")]
    Protocol(String),
    /// Descriptors, mappings, memory or room in a file system ran out.
    #[error("{message}")]
    #[non_exhaustive]
    Exhausted {
        /// What ran out, and the remedy.
        message: String,
        /// The system's error number, if it was the system that refused.
        errno: Option<i32>,
    },
    /// Any other failure of a system call.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Os {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: Arc<io::Error>,
    },
    /// A lossy subscriber was overtaken. The next receive goes on after the gap.
    #[error("the subscriber fell behind, and missed {missed} of the publisher's messages")]
    Lagged {
        /// Exactly how many messages the gap holds.
        missed: u64,
    },
    /// The publisher has stopped serving this subscriber.
    #[error("the publisher disconnected this subscriber")]
    Disconnected,
}

impl Error {
    /// Describes a failed system call. `action` completes the sentence "cannot ...".
    pub(crate) fn os(action: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        let (action, cause) = (action.into(), cause.into());
        let limit = match cause.raw_os_error() {
            Some(libc::EMFILE) => {
                "the process's descriptor limit (RLIMIT_NOFILE) is reached; raise it with ulimit -n"
            }
            Some(libc::ENFILE) => "the system's descriptor limit (fs.file-max) is reached",
            Some(libc::ETOOMANYREFS) => {
                "more descriptors are in flight than the descriptor limit (RLIMIT_NOFILE) allows; raise it with ulimit -n"
            }
            Some(libc::ENOMEM) => "memory or the mapping limit (vm.max_map_count) is used up",
            _ => return Self::Os { action, cause: Arc::new(cause) },
        };
        Self::Exhausted { message: format!("cannot {action}: {limit}"), errno: cause.raw_os_error() }
    }

    pub(crate) fn exhausted(message: String) -> Self {
        Self::Exhausted { message, errno: None }
    }

    /// A file system is full.
    pub(crate) fn no_space(message: String) -> Self {
        Self::Exhausted { message, errno: Some(libc::ENOSPC) }
    }

    pub(crate) fn too_large(what: &'static str, size: u64, limit: u64) -> Self {
        Self::TooLarge { what, size, limit }
    }

    /// The nearest kind of I/O error.
    pub fn kind(&self) -> io::ErrorKind {
        use io::ErrorKind as Kind;
        match self {
            Self::Closed => Kind::BrokenPipe,
            Self::PeerDied => Kind::ConnectionReset,
            Self::WouldBlock => Kind::WouldBlock,
            Self::TimedOut => Kind::TimedOut,
            // Not `Kind::Interrupted`, which `read_exact` and `write_all` would retry for ever.
            Self::Interrupted | Self::Forked | Self::Lagged { .. } => Kind::Other,
            Self::Disconnected => Kind::ConnectionAborted,
            Self::TooLarge { .. } | Self::InvalidInput(_) => Kind::InvalidInput,
            Self::InvalidData(_) | Self::Protocol(_) => Kind::InvalidData,
            Self::NotFound(_) => Kind::NotFound,
            Self::AlreadyExists(_) => Kind::AlreadyExists,
            Self::InUse(_) => Kind::AddrInUse,
            Self::Refused(_) => Kind::ConnectionRefused,
            Self::Exhausted { .. } => Kind::QuotaExceeded,
            Self::Os { cause, .. } => cause.kind(),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}

/// Names the action that a system call was part of.
pub(crate) trait During<T> {
    fn during(self, action: &str) -> Result<T>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::os(action, cause))
    }
}
