//! Counting the descriptors that peers have not taken yet.
//!
//! The kernel counts descriptors in flight for each user, over all sockets and processes, and refuses to send
//! more past the descriptor limit. So a peer that does not read may be left only a small share of it.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use crate::sys::fd::socket::{descriptor_limit, unread_output};
use crate::sys::process::per_process::PerProcess;

/// What the kernel counts for one unread record, which depends on how it was configured.
const RECORD_COSTS: RangeInclusive<usize> = 768..=1280;

/// Descriptors of one kind, by the socket that they were sent on.
pub(in crate::transport) struct InFlight(PerProcess<Counts>);

#[derive(Default)]
struct Counts {
    /// How many each record has, the oldest first. A socket is forgotten before it closes.
    by_socket: HashMap<RawFd, VecDeque<usize>>,
    total: usize,
    /// The least that a socket has been seen to hold, which is then one record.
    record_cost: Option<usize>,
}

static ATTACHMENTS: InFlight = InFlight(PerProcess::new());
static ROUTES: InFlight = InFlight(PerProcess::new());

impl InFlight {
    /// Counts `count` attachments as sent, unless they must wait for the peer to read on. One message's always
    /// may go. More may while the connection has a sixteenth of the limit unread, and the process a quarter.
    pub(in crate::transport) fn admit_attachments(
        socket: BorrowedFd<'_>,
        count: usize,
        peer_is_behind: bool,
    ) -> bool {
        let mut counts = ATTACHMENTS.0.lock();
        if !peer_is_behind {
            counts.forget(socket.as_raw_fd());
        }
        let unread = counts.unread(socket);
        let fits = unread == 0 || {
            let limit = descriptor_limit();
            unread + count <= limit / 16 && counts.has_room(count, limit / 4)
        };
        fits && counts.add(socket, count)
    }

    /// Counts a route as sent, unless the last is still unread, or routes have used up their sixteenth of the
    /// limit. One that the peer has not asked for gets only half of that.
    pub(in crate::transport) fn admit_route(socket: BorrowedFd<'_>, is_asked_for: bool) -> bool {
        let mut counts = ROUTES.0.lock();
        let most = descriptor_limit() / if is_asked_for { 16 } else { 32 };
        counts.unread(socket) == 0 && counts.has_room(2, most.max(2)) && counts.add(socket, 2)
    }

    /// Call it before the socket closes, or when a new route replaces the last.
    pub(in crate::transport) fn forget_route(socket: BorrowedFd<'_>) {
        ROUTES.0.lock().forget(socket.as_raw_fd());
    }

    /// Call it before the socket closes.
    pub(in crate::transport) fn forget(socket: BorrowedFd<'_>) {
        Self::forget_route(socket);
        ATTACHMENTS.0.lock().forget(socket.as_raw_fd());
    }
}

impl Counts {
    fn add(&mut self, socket: BorrowedFd<'_>, count: usize) -> bool {
        self.by_socket.entry(socket.as_raw_fd()).or_default().push_back(count);
        self.total += count;
        true
    }

    fn forget(&mut self, socket: RawFd) {
        self.total -= self.by_socket.remove(&socket).into_iter().flatten().sum::<usize>();
    }

    /// At most this many are in flight on `socket`. The kernel says how far the peer has read, as the peer's
    /// own cursor could lie.
    fn unread(&mut self, socket: BorrowedFd<'_>) -> usize {
        let Some(records) = self.by_socket.get_mut(&socket.as_raw_fd()) else { return 0 };
        let held = unread_output(socket);
        let cost = self.record_cost.get_or_insert(*RECORD_COSTS.end());
        if RECORD_COSTS.contains(&held) {
            *cost = held.min(*cost);
        }
        let read = records.len().saturating_sub(held.div_ceil(*cost));
        self.total -= records.drain(..read).sum::<usize>();
        if records.is_empty() {
            self.forget(socket.as_raw_fd());
            return 0;
        }
        records.iter().sum()
    }

    fn has_room(&mut self, count: usize, most: usize) -> bool {
        if self.total + count > most {
            for socket in self.by_socket.keys().copied().collect::<Vec<_>>() {
                // SAFETY: a socket that is listed is open.
                self.unread(unsafe { BorrowedFd::borrow_raw(socket) });
            }
        }
        self.total + count <= most
    }
}
