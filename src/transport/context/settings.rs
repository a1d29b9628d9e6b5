//! A context's choices and limits.

use std::fmt;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::reactor::Tuning;
use crate::ring::Ring;
use crate::sys::fd::interrupt;
use crate::sys::fd::socket::Credentials;
use crate::sys::memory::segment::Backing;
use crate::sys::process::user::{self, own_uid};
use crate::waiting::Limit;

/// How peers wake this side's reactor, which runs callbacks and async tasks. The two sides of a
/// connection may choose differently. A thread in a blocking call is woken by a futex, or by its socket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wake {
    /// By a token in shared memory. The reactor spins briefly, and only a sleeping one costs a system call.
    #[default]
    Token,
    /// By an eventfd for each connection, through epoll. The reactor never spins, and peers share
    /// nothing with it but their own connection.
    Eventfd,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) wake: Wake,
    pub(crate) backing: Backing,
    pub(crate) inbox_capacity: usize,
    pub(crate) spin: Limit,
    pub(crate) check_interval: Duration,
    /// The checks go on while a connection is idle.
    pub(crate) checks_when_idle: bool,
    pub(crate) max_message_size: u64,
    pub(crate) max_queued_bytes: usize,
    pub(crate) max_pending_handshakes: usize,
    pub(crate) handshake_timeout: Duration,
    pub(crate) interrupt: Option<Interrupt>,
    max_peer_capacity: Option<usize>,
    /// `None` lets everyone in.
    other_users: Option<Vec<u32>>,
}

#[derive(Clone)]
pub(crate) struct Interrupt(Arc<dyn Fn() -> bool + Send + Sync>);

impl fmt::Debug for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Interrupt")
    }
}

impl Settings {
    pub(crate) fn max_peer_capacity(&self) -> usize {
        self.max_peer_capacity.unwrap_or(self.inbox_capacity.max(256 << 20))
    }

    /// Fails unless the peer's user is let in. It comes before any descriptor is sent or used.
    pub(crate) fn check_user(
        &self,
        socket: BorrowedFd<'_>,
        Credentials { uid, pid, .. }: Credentials,
    ) -> Result<()> {
        let own = own_uid();
        if self.other_users.as_ref().is_none_or(|users| users.contains(&uid)) {
            return Ok(());
        }
        let refusal = if uid != 0 && uid != own {
            format!("user {own} does not talk to user {uid}; allow that with ContextBuilder::allow_user")
        } else if user::is_ambiguous(uid).map_err(|cause| Error::os("check the peer's user", cause))?
            && !pid.is_some_and(|pid| user::peer_is_own_user(socket, pid))
        {
            format!(
                "user {uid} stands for every user that this user namespace does not map; map the peer's user, or let all of them in with ContextBuilder::allow_user"
            )
        } else {
            return Ok(());
        };
        Err(Error::Refused(refusal))
    }

    /// The longest sleep of a thread that has nothing to look after.
    pub(crate) fn idle_sleep(&self) -> Duration {
        if self.checks_when_idle && !interrupt::is_set() { self.check_interval } else { Duration::MAX }
    }

    pub(crate) fn reactor_tuning(&self) -> Tuning {
        let spin = if self.wake == Wake::Eventfd { Limit::NEVER } else { self.spin };
        Tuning { backing: self.backing, spin, tick: self.check_interval }
    }

    pub(crate) fn check_interrupt(&self) -> Result<()> {
        let must_stop = interrupt::is_set() || self.interrupt.as_ref().is_some_and(|check| check.0());
        if must_stop { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// Sets up a [`Context`](crate::Context).
///
/// ```
/// use shmpipe::{Context, Wake};
///
/// let context = Context::builder().wake(Wake::Eventfd).inbox_capacity(4 << 20).build()?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ContextBuilder(Settings);

impl Default for ContextBuilder {
    fn default() -> Self {
        let Tuning { backing, spin, tick } = Tuning::default();
        Self(Settings {
            wake: Wake::default(),
            backing,
            inbox_capacity: 2 << 20,
            spin,
            check_interval: tick,
            checks_when_idle: false,
            max_message_size: 16 << 30,
            max_queued_bytes: 1 << 30,
            max_pending_handshakes: 128,
            handshake_timeout: Duration::from_secs(10),
            interrupt: None,
            max_peer_capacity: None,
            other_users: Some(Vec::new()),
        })
    }
}

impl ContextBuilder {
    /// How peers wake the reactor. The default is [`Wake::Token`].
    pub fn wake(mut self, wake: Wake) -> Self {
        self.0.wake = wake;
        self
    }

    /// Where shared memory comes from. The default is [`Backing::Memfd`].
    pub fn backing(mut self, backing: Backing) -> Self {
        self.0.backing = backing;
        self
    }

    /// The size of each connection's incoming ring: a power of two from one page to 1 GiB. The default
    /// is 2 MiB. Messages may be larger than the ring.
    pub fn inbox_capacity(mut self, bytes: usize) -> Self {
        self.0.inbox_capacity = bytes;
        self
    }

    /// How long to spin before a sleep, in place of the default, which picks up to 400 µs from the last waits.
    /// Spins that do not pay stop by themselves, and one may last up to 16 times as long while wake-ups are
    /// slow. The most is 1 s; zero never spins.
    pub fn spin(mut self, limit: Duration) -> Self {
        self.0.spin = Limit::Set(limit);
        self
    }

    /// How often a sender looks for a dead peer, a waiting thread for a damaged ring, and a reactor for lost
    /// tokens. The least is 1 ms, and [`Duration::MAX`] never looks. The default is 100 ms, and only while there
    /// is traffic; an interval that is set here also holds for idle connections.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        (self.0.check_interval, self.0.checks_when_idle) = (interval, true);
        self
    }

    /// The largest message, in either direction. The default is 16 GiB. The smaller of the two sides'
    /// limits holds, and the sender gets the error.
    pub fn max_message_size(mut self, bytes: u64) -> Self {
        self.0.max_message_size = bytes;
        self
    }

    /// The largest ring that a peer may offer. The default is 256 MiB, or the inbox capacity if greater.
    pub fn max_peer_capacity(mut self, bytes: usize) -> Self {
        self.0.max_peer_capacity = Some(bytes);
        self
    }

    /// The most bytes that callback writes may queue on one connection. The default is 1 GiB. A write
    /// to an empty queue is always taken.
    pub fn max_queued_bytes(mut self, bytes: usize) -> Self {
        self.0.max_queued_bytes = bytes;
        self
    }

    /// How many silent clients a listener waits for at once; one more pushes the oldest out. The
    /// default is 128.
    pub fn max_pending_handshakes(mut self, clients: usize) -> Self {
        self.0.max_pending_handshakes = clients;
        self
    }

    /// How long a listener waits for a client's hello. The default is 10 s.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.0.handshake_timeout = timeout;
        self
    }

    /// Also talks to the user `uid`. By default only this process's own user and root are let in.
    ///
    /// In a user namespace, the overflow uid (65534) stands for every user that is not mapped there.
    pub fn allow_user(mut self, uid: u32) -> Self {
        self.0.other_users.iter_mut().for_each(|users| users.push(uid));
        self
    }

    /// Talks to every user. Abstract names have no permissions, so anyone on the machine can connect.
    pub fn allow_any_user(mut self) -> Self {
        self.0.other_users = None;
        self
    }

    /// Lets blocking calls be interrupted. A sleeping thread calls `check` after a signal and once each
    /// check interval; if it returns true, the call fails with [`Error::Interrupted`].
    pub fn interrupt(mut self, check: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        (self.0.interrupt, self.0.checks_when_idle) = (Some(Interrupt(Arc::new(check))), true);
        self
    }

    pub(super) fn checked(self) -> Result<Settings> {
        let settings = &self.0;
        Ring::check_capacity(settings.inbox_capacity).map_err(Error::InvalidInput)?;
        let rules = [
            (
                !matches!(settings.spin, Limit::Set(limit) if limit > Duration::from_secs(1)),
                "spin must be at most 1 s",
            ),
            (settings.check_interval >= Duration::from_millis(1), "check_interval must be at least 1 ms"),
            (settings.max_message_size > 0, "max_message_size must be at least 1"),
            (settings.max_pending_handshakes > 0, "max_pending_handshakes must be at least 1"),
            (!settings.handshake_timeout.is_zero(), "handshake_timeout must not be zero"),
        ];
        match rules.into_iter().find(|(holds, _)| !holds) {
            Some((_, rule)) => Err(Error::InvalidInput(rule.into())),
            None => Ok(self.unchecked()),
        }
    }

    pub(super) fn unchecked(self) -> Settings {
        Settings { backing: self.0.backing.effective(), ..self.0 }
    }
}
