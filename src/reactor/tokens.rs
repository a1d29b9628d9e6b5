//! The token ring: many processes push, one reactor pops.
//!
//! Any producer may be killed or stopped at any instruction, so a push is one compare-and-swap. Position
//! `p` lives in slot `p % N` on lap `p / N`. A slot holds (lap, token), where token 0 means empty. A
//! producer fills the first empty position; the reactor empties it for the next lap. `hint` is some
//! position at or before the first empty one, and only saves producers a search.
//!
//! The reactor sleeps by the ring's wait protocol: it sets `asleep`, fences and looks at the ring again;
//! a producer pushes, fences and looks at `asleep`. Only the reactor clears the flag, so a producer that
//! dies before it rings the doorbell leaves the next one to ring it.

use std::array;

use crossbeam_utils::CachePadded;

use crate::sys::shim::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::shim::{AtomicU32, AtomicU64, Shareable, Shared, fence};

/// The size of the ring that ships.
pub(crate) const SLOTS: usize = 4096;

const EMPTY: u32 = 0;
/// Fills a hole that damage left. No function ever gets this token.
pub(crate) const FILLER: u32 = u32::MAX;

#[repr(C)]
pub(crate) struct TokenRing<const N: usize = SLOTS> {
    pub(crate) format: AtomicU64,
    asleep: AtomicU32,
    /// Set by a producer whose token found no room, and that cannot try again.
    overflowed: AtomicU32,
    hint: CachePadded<AtomicU64>,
    slots: [AtomicU64; N],
}

// SAFETY: repr(C), and nothing but atomics and padding.
unsafe impl<const N: usize> Shareable for TokenRing<N> {}

impl<const N: usize> Default for TokenRing<N> {
    fn default() -> Self {
        let (format, asleep, overflowed, hint) = Default::default();
        Self { format, asleep, overflowed, hint, slots: array::from_fn(|_| AtomicU64::default()) }
    }
}

fn pack(lap: u32, token: u32) -> u64 {
    u64::from(lap) << 32 | u64::from(token)
}

fn unpack(slot: u64) -> (u32, u32) {
    ((slot >> 32) as u32, slot as u32)
}

impl<const N: usize> TokenRing<N> {
    #[inline]
    fn locate(&self, position: u64) -> (&AtomicU64, u32) {
        (&self.slots[position as usize % N], (position / N as u64) as u32)
    }

    /// False if the ring is full or damaged. Follow it with [`TokenRing::needs_doorbell`].
    #[must_use]
    pub(crate) fn push(&self, token: u32) -> bool {
        // Acquire: pairs with the stores of the hint, so every slot before it shows as filled.
        let mut position = self.hint.load(Acquire);
        // Bounded, so that a peer who keeps rewriting the slots cannot hold us here.
        for _ in 0..4 * N {
            let (slot, lap) = self.locate(position);
            // Release: pairs with `pop`, so the function sees what was written before its trigger.
            // Acquire: pairs with the other pushes, whose slots the hint and `repair` then vouch for.
            let Err(found) = slot.compare_exchange(pack(lap, EMPTY), pack(lap, token), Release, Acquire)
            else {
                // Release: pairs with the load above.
                self.hint.store(position.wrapping_add(1), Release);
                return true;
            };
            let Ok(laps_ahead) = u64::try_from(unpack(found).0.wrapping_sub(lap) as i32) else {
                return false;
            };
            position = position.wrapping_add(laps_ahead.saturating_sub(1) * N as u64 + 1);
        }
        false
    }

    /// Asks the reactor to look at all of its connections. Follow it with [`TokenRing::needs_doorbell`].
    pub(crate) fn report_overflow(&self) {
        // Release: pairs with `take_overflow`, whose sweep then sees what the token stood for.
        self.overflowed.swap(1, Release);
    }

    pub(crate) fn needs_doorbell(&self) -> bool {
        // SeqCst: pairs with the fence in `announce_sleep`, and orders the Relaxed load.
        fence(SeqCst);
        self.asleep.load(Relaxed) != 0
    }
}

/// The reactor's side of the ring.
pub(crate) struct TokenReader<const N: usize = SLOTS> {
    ring: Shared<TokenRing<N>>,
    position: u64,
}

impl<const N: usize> TokenReader<N> {
    pub(crate) fn new(ring: Shared<TokenRing<N>>) -> Self {
        Self::at(ring, 0)
    }

    /// A new ring is at position 0; a [`TokenReader::repair`] moves it to any other.
    pub(crate) fn at(ring: Shared<TokenRing<N>>, position: u64) -> Self {
        Self { ring, position }
    }

    /// The next token. A damaged slot gives [`FILLER`], and calls for a [`TokenReader::repair`].
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<u32> {
        let (slot, lap) = self.ring.locate(self.position);
        // Acquire: pairs with `push`.
        let token = match unpack(slot.load(Acquire)) {
            found if found == (lap, EMPTY) => return None,
            (found_lap, token) if found_lap == lap => token,
            _ => FILLER,
        };
        // Release: pairs with a `push` that is laps behind, which must see the slots that it jumps to.
        slot.store(pack(lap.wrapping_add(1), EMPTY), Release);
        self.position = self.position.wrapping_add(1);
        Some(token)
    }

    #[inline]
    pub(crate) fn take_overflow(&self) -> bool {
        // Acquire: pairs with `report_overflow`. The Relaxed load only keeps the line shared.
        self.ring.overflowed.load(Relaxed) != 0 && self.ring.overflowed.swap(0, Acquire) != 0
    }

    /// From here on producers ring the doorbell. False if there is work already.
    pub(crate) fn announce_sleep(&self) -> bool {
        self.ring.asleep.store(1, Relaxed);
        // SeqCst: pairs with the fence in `needs_doorbell`, and orders the Relaxed accesses around it.
        fence(SeqCst);
        let (slot, lap) = self.ring.locate(self.position);
        slot.load(Relaxed) == pack(lap, EMPTY) && self.ring.overflowed.load(Relaxed) == 0
    }

    pub(crate) fn announce_awake(&self) {
        // Relaxed: a producer that sees it late only rings once too often.
        self.ring.asleep.store(0, Relaxed);
    }

    /// Puts a scribbled ring right while producers go on, keeping their tokens. True if it was damaged.
    pub(crate) fn repair(&self) -> bool {
        let mut damaged = false;
        let mut later_is_filled = false;
        // Backwards: an honest producer fills a slot only after all before it, so a hole is damage.
        for ahead in (0..N as u64).rev() {
            let (slot, lap) = self.ring.locate(self.position.wrapping_add(ahead));
            // Acquire: pairs with `push`, so the slots before a filled one show as filled.
            let found = slot.load(Acquire);
            let (found_lap, token) = unpack(found);
            if found_lap == lap && (token != EMPTY || !later_is_filled) {
                later_is_filled = token != EMPTY;
                continue;
            }
            let mended = pack(lap, if later_is_filled { FILLER } else { EMPTY });
            // Relaxed: neither value guards any memory. If it fails, a producer has filled the hole.
            let _ = slot.compare_exchange(found, mended, Relaxed, Relaxed);
            damaged = true;
        }
        // Release: pairs with the load in `push`.
        self.ring.hint.store(self.position, Release);
        damaged
    }
}
