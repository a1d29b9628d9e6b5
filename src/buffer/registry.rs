//! All the arenas that this process is in, under one lock that a fork cannot catch half way.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Mutex, MutexGuard, Once, Weak};

use super::arena::{Arena, ArenaId};
use super::depot::Store;
use super::member::{Channel, Member, TICKETS};
use super::reference::Reference;
use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;

/// An arena that has not been used for this many milliseconds is idle.
const IDLE: u64 = 1000;
/// Dropping a buffer this long after its arena's last use checks whether the creator lives.
const QUIET: u64 = 100;
/// Even a busy arena is checked for dead holders this often.
const OVERDUE: u64 = 60_000;
/// Above this many arenas, a channel lets go of those that it has no present use for.
const MANY_TIES: usize = 64;
/// Keeps a hostile peer from using up this process's descriptors.
const MAX_TIES: usize = 512;

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    members: BTreeMap::new(),
    depots: Vec::new(),
    now: 0,
    last_tidy: 0,
    cold_bytes: 0,
});
static FORK_HANDLERS: Once = Once::new();

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<ManuallyDrop<MutexGuard<'static, Registry>>>> = const { Cell::new(None) };
}

#[derive(Debug)]
pub(super) struct Registry {
    pub(super) members: BTreeMap<ArenaId, Member>,
    /// The queues that have carried attachments to or from this process.
    pub(super) depots: Vec<Weak<Store>>,
    /// When the lock was taken, in milliseconds.
    pub(super) now: u64,
    last_tidy: u64,
    /// Allocated from untouched memory since the last search for dead holders.
    pub(super) cold_bytes: usize,
}

#[inline]
pub(super) fn lock() -> MutexGuard<'static, Registry> {
    FORK_HANDLERS.call_once(|| crate::sys::arena::on_fork(before_fork, in_parent, in_child));
    let mut registry = crate::sys::lock(&REGISTRY);
    registry.now = coarse_millis();
    registry
}

/// Lets go of idle memory and dead arenas, at most once a second. Call it whenever a sleep times out.
pub(crate) fn tidy() {
    if FORK_HANDLERS.is_completed() {
        lock().tidy_if_due();
    }
}

impl Registry {
    /// The member for an arena that is being used.
    #[inline]
    pub(super) fn member(&mut self, id: ArenaId) -> Result<&mut Member> {
        let unknown = || Error::Protocol("a buffer is in an arena that was never sent".into());
        let member = self.members.get_mut(&id).ok_or_else(unknown)?;
        member.last_use = self.now;
        Ok(member)
    }

    /// Joins an arena that came over `channel`, unless this process is in it already.
    pub(super) fn join(
        &mut self,
        id: ArenaId,
        file: BorrowedFd<'_>,
        channel: Channel,
    ) -> Result<&mut Member> {
        match self.members.get(&id) {
            Some(member) if member.arena.is_file(file) => {}
            Some(_) => return Err(Error::Protocol("two different files claim to be one arena".into())),
            None => {
                self.limit_ties(channel)?;
                let mut member = Member::join(Arena::adopt(id, file)?, None, self.now)?;
                member.ties.insert(channel, None);
                self.members.insert(id, member);
            }
        }
        self.member(id)
    }

    fn limit_ties(&mut self, channel: Channel) -> Result<()> {
        let is_spare = |member: &Member| member.holds_nothing() && member.ties.contains_key(&channel);
        if self.members.values().filter(|member| is_spare(member)).count() < MANY_TIES {
            return Ok(());
        }
        // Not those just used: the parcel that is being read may refer to them.
        let now = self.now;
        for member in self.members.values_mut().filter(|member| is_spare(member) && member.last_use != now) {
            member.untie_idle(|tie| tie == channel);
        }
        self.leave_where(Member::is_done);
        if self.members.values().filter(|member| is_spare(member)).count() >= MAX_TIES {
            return Err(Error::exhausted(format!(
                "the peer has buffers in flight from over {MAX_TIES} arenas"
            )));
        }
        Ok(())
    }

    /// The channel will bring no more buffers.
    pub(super) fn untie(&mut self, channel: Channel) {
        for member in self.members.values_mut() {
            if member.ties.remove(&channel).is_some() && !member.is_done() {
                member.survey(self.now);
            }
        }
        self.leave_where(Member::is_done);
        self.keep_to_budget();
    }

    #[inline]
    pub(super) fn release(&mut self, id: ArenaId, block: u32, range: Range<usize>) {
        let Some(member) = self.members.get_mut(&id) else { return };
        member.release(block, range);
        if member.pool.is_some() {
            self.keep_to_budget();
        } else if member.is_done() {
            self.leave_where(Member::is_done);
        } else if self.now > member.last_use.max(member.last_survey) + QUIET {
            member.survey(self.now);
        }
        self.tidy_if_due();
    }

    /// A reference to the block that holds `len` bytes at `address`, and where in its arena they start.
    pub(super) fn find(&mut self, address: usize, len: usize) -> Option<(Reference, usize)> {
        self.members.values_mut().find_map(|member| {
            let offset = member.arena.region.offset_of(address)?;
            Some((member.find(offset..offset.checked_add(len)?)?, offset))
        })
    }

    #[inline]
    pub(super) fn tidy_if_due(&mut self) {
        if self.now >= self.last_tidy + IDLE {
            self.tidy(IDLE);
        }
    }

    /// Gives back all that can be spared in the arenas that have been unused for `idle` milliseconds.
    #[cold]
    pub(super) fn tidy(&mut self, idle: u64) {
        let now = self.now;
        self.last_tidy = now;
        let is_idle = |member: &Member| now >= member.last_use + idle;
        for member in self.members.values_mut() {
            if is_idle(member) || now >= member.last_survey + OVERDUE {
                member.survey(now);
            }
            if is_idle(member) {
                match &mut member.pool {
                    Some(pool) => pool.cool(&member.arena, usize::MAX),
                    None => member.evict_all(),
                }
                let is_orphan = member.arena.is_orphan();
                member.untie_idle(|channel| is_orphan || channel == TICKETS);
            }
        }
        let is_empty = |member: &Member| member.pool.as_ref().is_some_and(|pool| pool.blocks_in_use() == 0);
        self.leave_where(|member| member.is_done() || is_idle(member) && is_empty(member));
        self.depots.retain(|depot| depot.upgrade().inspect(|depot| depot.tidy(now, idle)).is_some());
        self.keep_to_budget();
    }

    fn leave_where(&mut self, pick: impl Fn(&Member) -> bool) {
        let leaving: Vec<_> =
            self.members.iter().filter(|(_, member)| pick(member)).map(|(&id, _)| id).collect();
        leaving.iter().filter_map(|id| self.members.remove(id)).for_each(Member::leave);
    }
}

extern "C" fn before_fork() {
    let mut registry = crate::sys::lock(&REGISTRY);
    registry.members.values_mut().for_each(Member::before_fork);
    HELD_ACROSS_FORK.set(Some(ManuallyDrop::new(registry)));
}

extern "C" fn in_parent() {
    after_fork(false);
}

extern "C" fn in_child() {
    after_fork(true);
}

fn after_fork(in_child: bool) {
    let Some(mut registry) = HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner) else { return };
    registry.members.retain(|_, member| {
        member.after_fork(in_child);
        !(in_child && member.is_done())
    });
}
