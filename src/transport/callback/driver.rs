//! Works off a callback connection's queues, as a handler in the reactor.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::operations::{Read, Waiting, Write};
use crate::error::Error;
use crate::reactor::handle::{Cause, Handler};
use crate::ring::header::Role;
use crate::sys::lock;
use crate::transport::frames::Progress;
use crate::transport::link::Link;
use crate::transport::{Connection, Receiver, Sender};

/// Operations of each kind in one turn, after which other connections get theirs.
const TURN: usize = 32;
/// A library buffer above this size is freed when the connection goes quiet.
const KEPT_BUFFER: usize = 16 << 10;

pub(super) struct Driver {
    pub(super) link: Arc<Link>,
    queues: Mutex<Queues>,
    /// `queues` has work for the reactor. Relaxed: written under that lock, and read as a hint to take it.
    attention: AtomicBool,
    /// Only the reactor takes this lock, and it takes it before `queues`.
    inbound: Mutex<Inbound>,
}

/// What any thread may add to. No callback runs under its lock.
pub(super) struct Queues {
    pub(super) reads: VecDeque<Read>,
    writes: VecDeque<Waiting>,
    written: Vec<Write>,
    /// The cost of `writes` and `written` together, and of `written` alone.
    pub(super) queued_bytes: usize,
    written_bytes: usize,
    sender: Sender,
    progress: Progress,
    /// The reactor will not look again until it is told to.
    parked: bool,
    /// The last handle has gone.
    pub(super) abandoned: bool,
}

struct Inbound {
    receiver: Receiver,
    reads: VecDeque<Read>,
    buffer: Vec<u8>,
    used_since_sweep: bool,
    written: Vec<Write>,
}

impl Driver {
    pub(super) fn new(Connection { sender, receiver }: Connection) -> Self {
        Self {
            link: sender.link.clone(),
            queues: Mutex::new(Queues {
                reads: VecDeque::new(),
                writes: VecDeque::new(),
                written: Vec::new(),
                queued_bytes: 0,
                written_bytes: 0,
                sender,
                progress: Progress::default(),
                parked: true,
                abandoned: false,
            }),
            attention: AtomicBool::new(false),
            inbound: Mutex::new(Inbound {
                receiver,
                reads: VecDeque::new(),
                buffer: Vec::new(),
                used_since_sweep: false,
                written: Vec::new(),
            }),
        }
    }

    #[inline]
    pub(super) fn queues(&self) -> MutexGuard<'_, Queues> {
        lock(&self.queues)
    }

    /// Ends a change to the queues. True if the reactor must be told.
    #[inline]
    pub(super) fn changed(&self, mut queues: MutexGuard<'_, Queues>) -> bool {
        self.attention.store(true, Relaxed);
        mem::take(&mut queues.parked)
    }
}

impl Queues {
    /// Sends a small message here and now, if no write is ahead of it. Follow it with `push_written`.
    #[inline]
    pub(super) fn send_plain(&mut self, message: &[u8]) -> bool {
        self.writes.is_empty() && self.sender.send_plain(message)
    }

    #[inline]
    pub(super) fn push_written(&mut self, write: Write, cost: usize) {
        self.queued_bytes += cost;
        self.written_bytes += cost;
        self.written.push(write);
    }

    /// Queues a write, and starts on it here if none is ahead of it.
    pub(super) fn push_waiting(&mut self, waiting: Waiting) {
        self.queued_bytes += waiting.cost;
        self.writes.push_back(waiting);
        if self.writes.len() == 1 {
            self.advance_writes();
        }
    }

    /// True if anything was sent.
    fn advance_writes(&mut self) -> bool {
        let start = self.sender.position();
        for _ in 0..TURN {
            let Some(Waiting { write, attachments, cost }) = self.writes.front_mut() else { break };
            match write.bytes().map(|bytes| self.sender.poll_send(&[bytes], attachments, &mut self.progress))
            {
                Some(Err(Error::WouldBlock)) => break,
                Some(sent) => write.failure = sent.err().map(Box::new),
                None => self.sender.link.shut(Role::Producer),
            }
            self.progress = Progress::default();
            self.written_bytes += *cost;
            self.written.extend(self.writes.pop_front().map(|waiting| waiting.write));
        }
        self.sender.position() != start
    }
}

impl Inbound {
    /// Finishes the first read if it can. True if anything was received.
    #[inline]
    fn advance_read(&mut self) -> bool {
        let Some(read) = self.reads.front_mut() else { return false };
        let start = self.receiver.position();
        let failure = match self.receiver.poll_recv(read.buffer.as_mut().unwrap_or(&mut self.buffer)) {
            Ok(()) => None,
            Err(Error::WouldBlock) => return self.receiver.position() != start,
            Err(error) => Some(Box::new(error)),
        };
        read.finish(failure, &mut self.buffer, &mut self.receiver);
        self.reads.pop_front();
        self.used_since_sweep = true;
        true
    }
}

impl Driver {
    /// Takes in new reads, goes on with the writes, and finishes those that are done.
    #[inline]
    fn take_queued(&self, inbound: &mut Inbound) -> bool {
        let mut queues = self.queues();
        let mut worked = !queues.writes.is_empty() && queues.advance_writes();
        self.attention.store(!queues.writes.is_empty(), Relaxed);
        while let Some(read) = queues.reads.pop_front() {
            inbound.reads.push_back(read);
            worked = true;
        }
        if queues.written.is_empty() {
            return worked;
        }
        mem::swap(&mut queues.written, &mut inbound.written);
        queues.queued_bytes -= mem::take(&mut queues.written_bytes);
        drop(queues);
        inbound.written.iter_mut().for_each(Write::finish);
        inbound.written.clear();
        true
    }
}

impl Handler for Driver {
    fn notify(&self, cause: Cause) -> bool {
        self.link.notified(cause);
        if cause == Cause::Sweep {
            let mut inbound = lock(&self.inbound);
            if !mem::take(&mut inbound.used_since_sweep) && inbound.buffer.capacity() > KEPT_BUFFER {
                inbound.buffer = Vec::new();
            }
        }
        self.queues().parked = false;
        true
    }

    fn needs_sweeps(&self) -> bool {
        self.link.needs_sweeps()
    }

    fn advance(&self) -> bool {
        let inbound = &mut *lock(&self.inbound);
        let mut step =
            || inbound.advance_read() | (self.attention.load(Relaxed) && self.take_queued(inbound));
        (0..TURN).take_while(|_| step()).count() > 0
    }

    fn park(&self) -> bool {
        // One more turn, so that whatever is still queued is known to have met `WouldBlock`.
        if self.advance() {
            return false;
        }
        let (inbound, mut queues) = (lock(&self.inbound), self.queues());
        queues.parked = queues.reads.is_empty()
            && queues.written.is_empty()
            && (inbound.reads.is_empty() || inbound.receiver.arm())
            && (queues.writes.is_empty() || queues.sender.arm());
        let parked = queues.parked;
        if parked && queues.abandoned && inbound.reads.is_empty() && queues.writes.is_empty() {
            drop((queues, inbound));
            self.link.unwatch();
        }
        parked
    }
}
