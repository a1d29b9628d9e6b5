//! Faces for other people's event loops and frameworks. Each is a feature, and thin over `transport`.

#[cfg(feature = "axum")]
pub mod axum;
#[cfg(feature = "hyper")]
pub mod hyper;
#[cfg(feature = "mio")]
pub mod mio;
#[cfg(feature = "tarpc")]
pub mod tarpc;
#[cfg(feature = "tokio")]
pub mod tokio;
#[cfg(feature = "tonic")]
pub mod tonic;

use std::time::Duration;

use crate::error::{Error, Result};
use crate::{Address, Connection, Context};

/// Connects without ever sleeping: a full backlog is `WouldBlock`.
fn try_connect(context: &Context, address: &Address) -> Result<Connection> {
    match context.connect_timeout(address, Duration::ZERO) {
        Err(Error::TimedOut) => Err(Error::WouldBlock),
        result => result,
    }
}
