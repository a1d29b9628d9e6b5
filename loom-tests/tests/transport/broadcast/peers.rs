//! Stand-ins for the sockets, and for the loops that drive the mounted files.

use std::sync::Arc;

use loom::sync::atomic::AtomicBool;
use loom::sync::atomic::Ordering::{Acquire, Release};
use loom::sync::{Condvar, Mutex};

use crate::broadcast_ring::headers::{Header, State, Status};
use crate::broadcast_ring::read_cursor::{Nudge, ReadCursor};
use crate::broadcast_ring::reader::RingReader;
use crate::broadcast_ring::write_cursor::Peer;
use crate::broadcast_ring::writer::RingWriter;
use crate::error::{Error, Result};
use crate::sys::shim::Bytes;
use crate::transport::frames::Progress;

/// Two messages of one word fill it, and a longer one is cut into chunks of one word.
pub const CAPACITY: usize = 32;

/// What a side sleeps on. It never times out, so a lost wake-up shows as a deadlock.
#[derive(Default)]
pub struct Socket {
    /// Whether it has been nudged, and whether it has hung up.
    state: Mutex<(bool, bool)>,
    changed: Condvar,
}

impl Socket {
    pub fn hang_up(&self) {
        self.state.lock().unwrap().1 = true;
        self.changed.notify_one();
    }

    /// True if it has hung up.
    fn sleep(&self) -> bool {
        let mut state = self.state.lock().unwrap();
        while *state == (false, false) {
            state = self.changed.wait(state).unwrap();
        }
        state.0 = false;
        state.1
    }
}

impl Nudge for Arc<Socket> {
    fn nudge(&self) {
        self.state.lock().unwrap().0 = true;
        self.changed.notify_one();
    }
}

pub struct Subscription {
    status: Arc<Status>,
    is_lossy: bool,
    is_gone: AtomicBool,
    pub socket: Arc<Socket>,
    publisher: Arc<Socket>,
}

impl Peer for Arc<Subscription> {
    fn status(&self) -> &Arc<Status> {
        &self.status
    }

    fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    fn is_gone(&self) -> bool {
        self.is_gone.load(Acquire)
    }

    fn remove(&self, state: State) {
        self.status.advance_to(state);
        self.is_gone.store(true, Release);
        self.socket.hang_up();
        self.publisher.nudge();
    }

    fn nudge(&self) {
        self.socket.nudge();
    }
}

/// `words` words, each of which says which message it is of.
pub fn message(number: u64, words: usize) -> Vec<u8> {
    // The low byte makes a word that is taken for a frame's header look like one.
    (0..words as u64).flat_map(|word| (number << 32 | word << 16 | 1).to_le_bytes()).collect()
}

pub struct Publisher {
    pub ring: RingWriter<Arc<Subscription>>,
    header: Arc<Header>,
    data: Bytes,
    socket: Arc<Socket>,
}

impl Publisher {
    pub fn new(data: Bytes) -> Self {
        let header = Arc::new(Header::default());
        Self { ring: RingWriter::new(header.clone(), data.clone(), 64), header, data, socket: Arc::default() }
    }

    /// A subscriber that has been welcomed, and that starts once the ring is given its subscription.
    pub fn welcome(&self, is_lossy: bool) -> (Arc<Subscription>, Subscriber) {
        let (status, socket, publisher) =
            (Arc::<Status>::default(), Arc::<Socket>::default(), self.socket.clone());
        let cursor = ReadCursor::new(
            self.header.clone(),
            status.clone(),
            self.data.clone(),
            publisher.clone(),
            is_lossy,
        );
        let subscriber =
            Subscriber { ring: RingReader::new(cursor, 64), socket: socket.clone(), has_hung_up: false };
        (
            Arc::new(Subscription { status, is_lossy, is_gone: AtomicBool::new(false), socket, publisher }),
            subscriber,
        )
    }

    pub fn subscribe(&mut self, is_lossy: bool) -> (Arc<Subscription>, Subscriber) {
        let (subscription, subscriber) = self.welcome(is_lossy);
        self.ring.add(subscription.clone());
        (subscription, subscriber)
    }

    pub fn send(&mut self, message: &[u8]) {
        if self.ring.write_plain(message) {
            return;
        }
        let mut progress = Progress::default();
        loop {
            let begun = if progress.is_opened() { Ok(()) } else { self.ring.begin(message.len()) };
            match begun.and_then(|()| self.ring.write(&[message], &mut progress)) {
                Err(Error::WouldBlock) if self.ring.frames.end.arm() => drop(self.socket.sleep()),
                Err(Error::WouldBlock) => {}
                sent => return sent.unwrap(),
            }
        }
    }
}

pub struct Subscriber {
    ring: RingReader<Arc<Socket>>,
    socket: Arc<Socket>,
    has_hung_up: bool,
}

impl Subscriber {
    pub fn recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::with_capacity(8);
        loop {
            match self.ring.read(&mut message) {
                Err(Error::WouldBlock) if self.has_hung_up && !self.ring.has_news() => {
                    return Err(Error::Closed);
                }
                Err(Error::WouldBlock) if self.has_hung_up || !self.ring.arm() => {}
                Err(Error::WouldBlock) => self.has_hung_up = self.socket.sleep(),
                result => return result.map(|()| message),
            }
        }
    }

    /// Receives until `lengths` are accounted for, or an error. Returns how many are, and the error.
    pub fn account_for(&mut self, lengths: &[usize]) -> (usize, Option<Error>) {
        let mut next = 0;
        while next < lengths.len() {
            match self.recv() {
                Ok(bytes) => {
                    assert_eq!(bytes, message(next as u64, lengths[next]));
                    next += 1;
                }
                Err(Error::Lagged { missed }) if self.ring.cursor().is_lossy => next += missed as usize,
                Err(error) => return (next, Some(error)),
            }
        }
        (next, None)
    }
}
