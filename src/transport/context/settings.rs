//! A context's choices and limits.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::reactor::Tuning;
use crate::ring::Ring;
use crate::sys::memory::segment::Backing;
use crate::sys::process::user::own_uid;

/// How peers wake this side's reactor, which runs callbacks and async tasks. The two sides of a
/// connection may choose differently. A thread in a blocking call is always woken by a futex.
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
    pub(crate) spin: Duration,
    pub(crate) check_interval: Duration,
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

    pub(crate) fn allows_user(&self, uid: u32) -> bool {
        uid == 0 || uid == own_uid() || self.other_users.as_ref().is_none_or(|users| users.contains(&uid))
    }

    pub(crate) fn reactor_tuning(&self) -> Tuning {
        let spin = if self.wake == Wake::Eventfd { Duration::ZERO } else { self.spin };
        Tuning { backing: self.backing, spin, tick: self.check_interval }
    }

    pub(crate) fn check_interrupt(&self) -> Result<()> {
        if self.interrupt.as_ref().is_some_and(|check| check.0()) { Err(Error::Interrupted) } else { Ok(()) }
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

    /// How long to spin before a sleep. Spins that do not pay stop by themselves, and one may last up to
    /// 16 times as long while wake-ups are slow. The default is 60 µs, the most 1 s; zero never spins.
    pub fn spin(mut self, limit: Duration) -> Self {
        self.0.spin = limit;
        self
    }

    /// How often a waiting thread looks for a dead peer, and a reactor for lost tokens. The default is
    /// 100 ms, the least is 1 ms, and [`Duration::MAX`] never looks.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.0.check_interval = interval;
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
        self.0.interrupt = Some(Interrupt(Arc::new(check)));
        self
    }

    pub(super) fn checked(self) -> Result<Settings> {
        let settings = &self.0;
        Ring::check_capacity(settings.inbox_capacity).map_err(Error::InvalidInput)?;
        let rules = [
            (settings.spin <= Duration::from_secs(1), "spin must be at most 1 s"),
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
