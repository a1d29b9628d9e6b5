//! Admitting clients, from `connect` to `accept`. Nothing here waits, so no client can hold up another.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::handshake;
use super::listening_socket::{ListeningSocket, refuse_as_closed};
use crate::error::{Error, Result};
use crate::sys::fd::poll_set::PollSet;
use crate::sys::fd::socket::{self, Credentials, PeerSocket};
use crate::transport::socket::purpose::Purpose;
use crate::transport::socket::record::Record;
use crate::transport::{Connection, Context};

/// The rest after running out of descriptors, which keeps an accept loop from spinning.
const PAUSE: Duration = Duration::from_millis(50);
const CLIENTS_PER_CALL: usize = 64;

/// What one process's handshakes need of the listener.
#[derive(Clone, Copy)]
pub(super) struct Acceptor<'a> {
    pub(super) context: &'a Context,
    pub(super) purpose: Purpose,
    pub(super) socket: &'a ListeningSocket,
    /// Watches `socket`, unless accepting is paused, and the silent clients.
    pub(super) poll_set: &'a PollSet,
}

#[derive(Default)]
pub(super) struct PendingHandshakes {
    /// Clients that have not said hello, by order of arrival.
    silent: BTreeMap<u64, Client>,
    arrivals: u64,
    pause: Option<Pause>,
    alarm_is_set: bool,
    pub(super) last_refusal: Option<Error>,
}

struct Client {
    socket: PeerSocket,
    credentials: Credentials,
    since: Instant,
}

/// A time in which no new client is taken.
#[derive(Clone, Copy)]
struct Pause {
    since: Instant,
    /// It ends as soon as no client is silent.
    awaits_hello: bool,
}

enum Found {
    Client(Box<Connection>),
    Nobody,
    MoreToLookAt,
}

impl PendingHandshakes {
    /// The next client that has said hello. After `WouldBlock`, wait until the poll set is readable.
    pub(super) fn admit(&mut self, acceptor: Acceptor<'_>) -> Result<Connection> {
        let found = self.next_client(acceptor);
        if found.is_err() {
            self.pause(acceptor, false);
        }
        let timeout = acceptor.context.settings().handshake_timeout;
        let alarms = [
            self.pause_left(),
            self.silent.values().next().map(|client| timeout.saturating_sub(client.since.elapsed())),
            // An edge-triggered caller needs a new edge for the clients that this call did not reach.
            matches!(found, Ok(Found::MoreToLookAt)).then_some(Duration::ZERO),
        ];
        let alarm = alarms.into_iter().flatten().min();
        if std::mem::replace(&mut self.alarm_is_set, alarm.is_some()) || alarm.is_some() {
            acceptor.poll_set.set_alarm(alarm);
        }
        match found? {
            Found::Client(connection) => Ok(*connection),
            Found::Nobody | Found::MoreToLookAt => Err(Error::WouldBlock),
        }
    }

    fn pause(&mut self, acceptor: Acceptor<'_>, awaits_hello: bool) {
        acceptor.poll_set.remove(acceptor.socket.as_fd());
        let since = self.pause.map_or_else(Instant::now, |pause| pause.since);
        self.pause = Some(Pause { since, awaits_hello });
    }

    fn pause_left(&self) -> Option<Duration> {
        let Pause { since, awaits_hello } = self.pause?;
        Some(if awaits_hello && self.silent.is_empty() {
            Duration::ZERO
        } else {
            PAUSE.saturating_sub(since.elapsed())
        })
    }

    fn next_client(&mut self, acceptor: Acceptor<'_>) -> Result<Found> {
        let Acceptor { context, socket: listening, poll_set, .. } = acceptor;
        let mut found = Found::Nobody;
        if !self.silent.is_empty() {
            for key in poll_set.ready() {
                let Some(client) = self.silent.remove(&key) else { continue };
                poll_set.remove(client.socket.as_fd());
                if let Some(connection) = self.hear(acceptor, key, client)? {
                    return Ok(Found::Client(Box::new(connection)));
                }
                found = Found::MoreToLookAt;
            }
        }
        // Only when no hello is waiting: a client is not to blame for a server that was slow to accept.
        if matches!(found, Found::Nobody) {
            self.evict_overdue(acceptor);
        }
        if let Some(left) = self.pause_left() {
            if !left.is_zero() {
                return Ok(found);
            }
            self.pause = None;
            poll_set.add(listening.as_fd(), PollSet::ANONYMOUS)?;
        }
        for _ in 0..CLIENTS_PER_CALL {
            let Some(socket) = socket::accept(listening.as_fd())? else { return Ok(found) };
            self.arrivals += 1;
            let had_silent = !self.silent.is_empty();
            match handshake::identify(socket.as_fd(), context.settings()) {
                Err(why @ Error::Exhausted { .. }) => return Err(why),
                Err(why) => self.note(why),
                Ok(credentials) => {
                    let client = Client { socket, credentials, since: Instant::now() };
                    // A hello that has just come goes first, so that one thread's connections stay in order.
                    if had_silent
                        && !listening.is_shared()
                        && poll_set.ready().any(|key| self.silent.contains_key(&key))
                    {
                        poll_set.add(client.socket.as_fd(), self.arrivals)?;
                        self.silent.insert(self.arrivals, client);
                        return Ok(Found::MoreToLookAt);
                    }
                    if let Some(connection) = self.hear(acceptor, self.arrivals, client)? {
                        return Ok(Found::Client(Box::new(connection)));
                    }
                }
            }
            // A prefork worker that went on to serve another client would leave this one waiting.
            if !had_silent && !self.silent.is_empty() && listening.is_shared() {
                self.pause(acceptor, true);
                return Ok(found);
            }
        }
        Ok(Found::MoreToLookAt)
    }

    /// Answers a client's hello, keeps it waiting, or turns it away. Only a fault on this side is an error.
    fn hear(&mut self, acceptor: Acceptor<'_>, key: u64, client: Client) -> Result<Option<Connection>> {
        let Acceptor { context, purpose, poll_set, .. } = acceptor;
        match handshake::take_hello(client.socket.as_fd(), context.settings(), purpose) {
            Ok(hello) => {
                match handshake::answer(context, (client.socket, client.credentials), purpose, hello) {
                    Err(why @ (Error::Exhausted { .. } | Error::Closed)) => return Err(why),
                    Err(why) => self.note(why),
                    Ok(connection) => return Ok(Some(connection)),
                }
            }
            Err(Error::WouldBlock) => {
                poll_set.add(client.socket.as_fd(), key)?;
                self.silent.insert(key, client);
                let most = context.settings().max_pending_handshakes;
                if self.silent.len() > most {
                    self.evict_oldest(poll_set, format!("more than {most} handshakes are pending"));
                }
            }
            Err(Error::Closed) => {}
            Err(why @ Error::Exhausted { .. }) => {
                Record::refuse(client.socket.as_fd(), &why);
                return Err(why);
            }
            Err(why) => self.refuse(&client, why),
        }
        Ok(None)
    }

    fn evict_overdue(&mut self, acceptor: Acceptor<'_>) {
        let timeout = acceptor.context.settings().handshake_timeout;
        while self.silent.values().next().is_some_and(|client| client.since.elapsed() >= timeout) {
            self.evict_oldest(acceptor.poll_set, format!("no hello came within {timeout:?}"));
        }
    }

    fn evict_oldest(&mut self, poll_set: &PollSet, why: String) {
        if let Some((_, client)) = self.silent.pop_first() {
            poll_set.remove(client.socket.as_fd());
            self.refuse(&client, Error::Refused(why));
        }
    }

    fn refuse(&mut self, client: &Client, why: Error) {
        Record::refuse(client.socket.as_fd(), &why);
        self.note(why);
    }

    fn note(&mut self, why: Error) {
        tracing::warn!(%why, "refused a client");
        self.last_refusal = Some(why);
    }

    /// Turns away those who have not said hello, as the listener closes.
    pub(super) fn dismiss(&mut self) {
        std::mem::take(self).silent.values().for_each(|client| refuse_as_closed(client.socket.as_fd()));
    }
}
