//! Works off a callback connection's queues, as a handler in the reactor.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::operations::{Read, Write};
use crate::error::{Error, Result};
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
    writes: VecDeque<Write>,
    written: Vec<(Write, Result<()>)>,
    pub(super) queued_bytes: usize,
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
    written: Vec<(Write, Result<()>)>,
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
    /// Queues a write, and starts on it here if none is ahead of it.
    #[inline]
    pub(super) fn push_write(&mut self, write: Write) {
        self.queued_bytes += write.cost;
        if self.writes.is_empty()
            && let Some(result) = send(&mut self.sender, &mut self.progress, &write)
        {
            return self.written.push((write, result));
        }
        self.writes.push_back(write);
    }

    fn advance_writes(&mut self) {
        for _ in 0..TURN {
            let Some(write) = self.writes.front() else { return };
            let Some(result) = send(&mut self.sender, &mut self.progress, write) else { return };
            self.written.extend(self.writes.pop_front().map(|write| (write, result)));
        }
    }
}

/// `None` if the write has to wait.
#[inline]
fn send(sender: &mut Sender, progress: &mut Progress, write: &Write) -> Option<Result<()>> {
    let Some(bytes) = write.bytes() else {
        sender.link.shut(Role::Producer);
        return Some(Ok(()));
    };
    match sender.poll_send(&[bytes], &write.attachments, progress) {
        Err(Error::WouldBlock) => None,
        result => {
            *progress = Progress::default();
            Some(result)
        }
    }
}

impl Inbound {
    #[inline]
    fn advance_reads(&mut self) -> bool {
        for done in 0..TURN {
            let Some(read) = self.reads.front_mut() else { return done > 0 };
            let result = match self.receiver.poll_recv(read.buffer.as_mut().unwrap_or(&mut self.buffer)) {
                Err(Error::WouldBlock) => return done > 0,
                result => result.map(|()| self.receiver.take_attachments()),
            };
            self.used_since_sweep = true;
            if let Some(read) = self.reads.pop_front() {
                read.finish(result, &mut self.buffer);
            }
        }
        true
    }
}

impl Handler for Driver {
    fn notify(&self, cause: Cause) -> bool {
        match cause {
            Cause::Socket => self.link.check(),
            Cause::Sweep => {
                crate::buffer::tidy();
                let mut inbound = lock(&self.inbound);
                if !mem::take(&mut inbound.used_since_sweep) && inbound.buffer.capacity() > KEPT_BUFFER {
                    inbound.buffer = Vec::new();
                }
            }
            Cause::Trigger => {}
        }
        self.queues().parked = false;
        true
    }

    fn advance(&self) -> bool {
        let inbound = &mut *lock(&self.inbound);
        let read_from = inbound.receiver.position();
        let mut worked = inbound.advance_reads() || inbound.receiver.position() != read_from;
        if self.attention.load(Relaxed) {
            let mut queues = self.queues();
            let written_from = queues.sender.position();
            queues.advance_writes();
            worked |= !queues.reads.is_empty() || !queues.written.is_empty();
            worked |= queues.sender.position() != written_from;
            inbound.reads.append(&mut queues.reads);
            mem::swap(&mut queues.written, &mut inbound.written);
            queues.queued_bytes -= inbound.written.iter().map(|(write, _)| write.cost).sum::<usize>();
            self.attention.store(!queues.writes.is_empty(), Relaxed);
            drop(queues);
            inbound.written.drain(..).for_each(|(write, result)| write.finish(result));
        }
        worked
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
