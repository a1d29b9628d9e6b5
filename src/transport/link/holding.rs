//! Which process holds an end of a pair.

use super::state::{Link, State};
use crate::error::Result;
use crate::ring::end::End;
use crate::ring::header::{CLOSED, Role};

impl Link {
    pub(super) fn claim(state: &mut State) -> u64 {
        *state.claim.get_or_insert_with(|| crate::sys::random::uuid().as_u64_pair().0 | Self::ORDINARY_CLAIM)
    }

    /// Whether another process has taken a pair's end since this one used it.
    pub(in crate::transport) fn has_lost(&self, end: &End) -> bool {
        self.is_portable()
            && ![CLOSED, Self::claim(&mut self.state.lock())].contains(&end.own_side().holder())
    }

    /// Makes this process the holder of a pair's end. True if it was not before.
    pub(in crate::transport) fn take_over(&self, end: &mut End) -> Result<bool> {
        let claim = Self::claim(&mut self.state.lock());
        if !self.is_portable() || end.own_side().holder() == claim {
            return Ok(false);
        }
        end.take_over(claim).map(|()| true)
    }

    /// Gives up a pair's role without closing it, so that the peer will not take our exit for a death.
    pub(in crate::transport) fn release(&self, role: Role) {
        if let (true, Some(ring)) = (self.is_portable(), self.ring(role)) {
            ring.side(role).release(Self::claim(&mut self.state.lock()));
        }
    }
}
