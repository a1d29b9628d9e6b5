//! The thread that admits subscribers and removes the dead, whether or not the publisher is in a call.
//!
//! Without it a subscriber could not know from which message on it is served, unless each send made a
//! system call to look for newcomers. It sleeps, with no timer, until someone comes or goes.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::segments::{Offer, WELCOME};
use super::subscriptions::Subscriptions;
use crate::error::{Error, Result};
use crate::sys::fd::socket::wait_readable;
use crate::sys::process::thread::spawn_without_signals;
use crate::transport::frames::Progress;
use crate::transport::{Connection, Purpose};

/// The thread ends when the publisher or its context is closed.
pub(super) fn start(subscriptions: Arc<Subscriptions>, offer: Offer) -> Result<JoinHandle<()>> {
    spawn_without_signals("shmpipe-publish", move || {
        while subscriptions.refresh().is_ok() {
            let accepted = subscriptions.listener.try_accept();
            match accepted.and_then(|connection| admit(&subscriptions, &offer, connection)) {
                Ok(()) | Err(Error::Closed) => {}
                Err(Error::WouldBlock) => {
                    wait_readable([subscriptions.listener.as_fd(), subscriptions.hang_ups()], Duration::MAX);
                }
                Err(why) => tracing::warn!(%why, "refused a subscriber"),
            }
        }
        subscriptions.close();
    })
}

fn admit(subscriptions: &Subscriptions, offer: &Offer, connection: Connection) -> Result<()> {
    let is_lossy = connection.link().peer_purpose() == Some(Purpose::LossySubscriber);
    subscriptions.admit(connection, is_lossy, |connection| {
        let (status, segments) = offer.for_subscriber(&subscriptions.context)?;
        match connection.sender.poll_send(&[WELCOME], &segments, &mut Progress::default()) {
            Err(Error::WouldBlock) => {
                Err(Error::Refused("the subscriber has no room for its welcome".into()))
            }
            sent => sent.map(|()| status),
        }
    })
}
