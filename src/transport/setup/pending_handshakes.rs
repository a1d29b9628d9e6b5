//! Clients between `connect` and `accept`. Nothing here waits, so no client can hold up another.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::handshake;
use super::socket_file::Bound;
use crate::error::{Error, Result};
use crate::sys::fd::poll_set::PollSet;
use crate::sys::fd::socket;
use crate::sys::process::fork::PrivateFd;
use crate::transport::link::await_hello;
use crate::transport::socket::record::Record;
use crate::transport::{Connection, Context};

/// The rest after running out of descriptors, which keeps an accept loop from spinning.
const PAUSE: Duration = Duration::from_millis(50);
const CLIENTS_PER_CALL: usize = 64;

pub(in crate::transport) struct PendingHandshakes {
    bound: Bound,
    /// Clients that have not said hello, by order of arrival.
    silent: BTreeMap<u64, (PrivateFd, Instant)>,
    arrivals: u64,
    paused_since: Option<Instant>,
    alarm_is_set: bool,
    pub(in crate::transport) last_refusal: Option<Error>,
}

impl PendingHandshakes {
    pub(in crate::transport) fn new(bound: Bound, poll_set: &PollSet) -> Result<Self> {
        poll_set.add(bound.socket.as_fd(), PollSet::ANONYMOUS)?;
        let silent = BTreeMap::new();
        Ok(Self { bound, silent, arrivals: 0, paused_since: None, alarm_is_set: false, last_refusal: None })
    }

    /// The next client that has said hello. After `WouldBlock`, wait until `poll_set` is readable.
    pub(in crate::transport) fn admit(
        &mut self,
        context: &Context,
        poll_set: &PollSet,
    ) -> Result<Connection> {
        let found = self.next_client(context, poll_set);
        if found.is_err() && self.paused_since.is_none() {
            poll_set.remove(self.bound.socket.as_fd());
            self.paused_since = Some(Instant::now());
        }
        let timeout = context.settings().handshake_timeout;
        let alarms = [
            self.paused_since.map(|since| PAUSE.saturating_sub(since.elapsed())),
            self.silent.first_key_value().map(|(_, (_, since))| timeout.saturating_sub(since.elapsed())),
            // An edge-triggered caller needs a new edge for the clients that this call did not reach.
            matches!(found, Ok(Found::MoreToLookAt)).then_some(Duration::ZERO),
        ];
        let alarm = alarms.into_iter().flatten().min();
        if std::mem::replace(&mut self.alarm_is_set, alarm.is_some()) || alarm.is_some() {
            poll_set.set_alarm(alarm);
        }
        match found? {
            Found::Client(connection) => Ok(*connection),
            Found::Nobody | Found::MoreToLookAt => Err(Error::WouldBlock),
        }
    }

    fn next_client(&mut self, context: &Context, poll_set: &PollSet) -> Result<Found> {
        let mut found = Found::Nobody;
        if !self.silent.is_empty() {
            for key in poll_set.ready() {
                let Some((socket, since)) = self.silent.remove(&key) else { continue };
                poll_set.remove(socket.as_fd());
                if let Some(connection) = self.hear(context, poll_set, socket, (key, since))? {
                    return Ok(Found::Client(Box::new(connection)));
                }
                found = Found::MoreToLookAt;
            }
        }
        // Only when no hello is waiting: a client is not to blame for a server that was slow to accept.
        if matches!(found, Found::Nobody) {
            self.evict_overdue(context, poll_set);
        }
        if let Some(since) = self.paused_since {
            if since.elapsed() < PAUSE {
                return Ok(found);
            }
            self.paused_since = None;
            poll_set.add(self.bound.socket.as_fd(), PollSet::ANONYMOUS)?;
        }
        for _ in 0..CLIENTS_PER_CALL {
            let Some(socket) = socket::accept(self.bound.socket.as_fd())? else { return Ok(found) };
            self.arrivals += 1;
            if let Err(why) = handshake::check_user(socket.as_fd(), context.settings()) {
                self.refuse(&socket, why);
            } else if let Some(connection) =
                self.hear(context, poll_set, socket, (self.arrivals, Instant::now()))?
            {
                return Ok(Found::Client(Box::new(connection)));
            }
        }
        Ok(Found::MoreToLookAt)
    }

    /// Answers a client's hello, keeps it waiting, or turns it away. Only a fault on this side is an error.
    fn hear(
        &mut self,
        context: &Context,
        poll_set: &PollSet,
        socket: PrivateFd,
        (key, since): (u64, Instant),
    ) -> Result<Option<Connection>> {
        match await_hello(socket.as_fd(), context.settings()) {
            Ok(outbox) => match handshake::greet(context, socket, Some(outbox)) {
                Err(why @ Error::Protocol(_)) => self.note(why),
                greeted => return greeted.map(Some),
            },
            Err(Error::WouldBlock) => {
                poll_set.add(socket.as_fd(), key)?;
                self.silent.insert(key, (socket, since));
                let most = context.settings().max_pending_handshakes;
                if self.silent.len() > most {
                    self.evict_oldest(poll_set, format!("more than {most} handshakes are pending"));
                }
            }
            Err(Error::Closed) => {}
            Err(why @ Error::Exhausted { .. }) => {
                Record::refuse(socket.as_fd(), &why);
                return Err(why);
            }
            Err(why) => self.refuse(&socket, why),
        }
        Ok(None)
    }

    fn evict_overdue(&mut self, context: &Context, poll_set: &PollSet) {
        let timeout = context.settings().handshake_timeout;
        while self.silent.first_key_value().is_some_and(|(_, (_, since))| since.elapsed() >= timeout) {
            self.evict_oldest(poll_set, format!("no hello came within {timeout:?}"));
        }
    }

    fn evict_oldest(&mut self, poll_set: &PollSet, why: String) {
        if let Some((_, (socket, _))) = self.silent.pop_first() {
            poll_set.remove(socket.as_fd());
            self.refuse(&socket, Error::Refused(why));
        }
    }

    fn refuse(&mut self, socket: &PrivateFd, why: Error) {
        Record::refuse(socket.as_fd(), &why);
        self.note(why);
    }

    fn note(&mut self, why: Error) {
        tracing::warn!(%why, "refused a client");
        self.last_refusal = Some(why);
    }

    /// Tells those who still wait that the listener has closed, lest they take it for dead.
    pub(in crate::transport) fn dismiss(self) {
        let why = Error::Refused("the listener closed before it accepted".into());
        socket::shutdown(self.bound.socket.as_fd());
        let backlog = std::iter::from_fn(|| socket::accept(self.bound.socket.as_fd()).ok()?);
        for socket in self.silent.into_values().map(|(socket, _)| socket).chain(backlog) {
            Record::refuse(socket.as_fd(), &why);
        }
    }
}

enum Found {
    Client(Box<Connection>),
    Nobody,
    MoreToLookAt,
}
