//! Keeping a ring's memory in proportion to its traffic.
//!
//! Left alone, small messages would walk the whole ring and commit every page of it. So a producer that has
//! left the first pages, and finds the ring empty, starts again at the first byte. Pages that a burst has
//! committed are given back once traffic is light again.

/// Small traffic stays in about this many bytes.
pub(super) const WINDOW: usize = 32 << 10;
/// Up to here each message looks for an empty ring. Past it the traffic is a stream, which looks seldom,
/// since a look costs both sides a cache miss.
const EAGER: usize = 3 * WINDOW;
/// Traffic is light if it has not filled the ring once in this many milliseconds.
const PERIOD: u64 = 1000;

#[derive(Default)]
pub(super) struct Footprint {
    /// The cursor from which on the producer is to look for an empty ring.
    next_look: u64,
    /// The cursor when the ring last started again.
    restarted_at: u64,
    /// Pages far past the window may be committed.
    has_spread: bool,
    /// The time and the cursor at the start of the current period.
    period: Option<(u64, u64)>,
}

impl Footprint {
    pub(super) fn starting_at(cursor: u64) -> Self {
        Self { next_look: cursor.wrapping_add(WINDOW as u64), restarted_at: cursor, ..Self::default() }
    }

    #[inline]
    pub(super) fn is_due(&self, cursor: u64) -> bool {
        cursor.wrapping_sub(self.next_look) as i64 >= 0
    }

    /// The ring was not empty at `cursor`.
    pub(super) fn found_busy(&mut self, cursor: u64) {
        if cursor.wrapping_sub(self.restarted_at) >= EAGER as u64 {
            self.next_look = cursor.wrapping_add(WINDOW as u64);
        }
    }

    /// The ring was empty at `cursor`, and `restarts` there or cannot. True if its pages should be given back.
    pub(super) fn found_empty(&mut self, cursor: u64, restarts: bool, capacity: usize, now: u64) -> bool {
        self.has_spread |= !restarts || cursor.wrapping_sub(self.restarted_at) > (EAGER + WINDOW) as u64;
        self.next_look = cursor.wrapping_add(WINDOW as u64);
        if restarts {
            self.restarted_at = cursor;
        }
        let (since, from) = *self.period.get_or_insert((now, cursor));
        let periods = now.saturating_sub(since) / PERIOD;
        if periods == 0 {
            return false;
        }
        self.period = Some((now, cursor));
        cursor.wrapping_sub(from) / periods < capacity as u64 && std::mem::take(&mut self.has_spread)
    }
}
