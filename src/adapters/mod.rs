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

use std::net::Shutdown;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::transport::link::Link;
use crate::{Address, Connection, Context};

/// Connects without ever sleeping: a full backlog is `WouldBlock`.
fn try_connect(context: &Context, address: &Address) -> Result<Connection> {
    match context.connect_timeout(address, Duration::ZERO) {
        Err(Error::TimedOut) => Err(Error::WouldBlock),
        result => result,
    }
}

fn shutdown(link: &Link, how: Shutdown) -> Result<()> {
    link.check_process()?;
    for (role, spared_by) in [(Role::Producer, Shutdown::Read), (Role::Consumer, Shutdown::Write)] {
        if how != spared_by {
            link.shut(role);
        }
    }
    Ok(())
}
