//! A reactor runs functions when other processes trigger them.
//!
//! ```
//! use std::sync::mpsc;
//!
//! use shmpipe::reactor::{Reactor, Trigger};
//!
//! let mut reactor = Reactor::new()?;
//! let (ran, runs) = mpsc::channel();
//! let token = reactor.register(move || ran.send("ran").unwrap())?;
//!
//! // The two descriptors and the token can go to another process.
//! let fds = reactor.trigger(token)?.to_fds()?;
//! Trigger::from_fds(fds, token)?.fire()?;
//!
//! assert_eq!(reactor.poll(None)?, 1);
//! assert_eq!(runs.try_recv(), Ok("ran"));
//! # Ok::<(), shmpipe::Error>(())
//! ```

mod event_loop;
pub(crate) mod handle;
mod handler_table;
pub(crate) mod thread;
pub(crate) mod tokens;
pub(crate) mod trigger;

#[cfg(feature = "tokio")]
pub(crate) use event_loop::IDLE_SLEEP;
pub use event_loop::Reactor;
pub(crate) use event_loop::Tuning;
pub use handler_table::Token;
pub use trigger::Trigger;
