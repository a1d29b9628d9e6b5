//! The one lock on this process's open arenas, which a fork cannot catch half way.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use super::open_arena::OpenArena;
use super::open_arenas::OpenArenas;
use crate::sys::clock::coarse_millis;
use crate::sys::process::fork::ForkHandlers;

static OPEN_ARENAS: Mutex<OpenArenas> = Mutex::new(OpenArenas::new());
static FORK_HANDLERS: ForkHandlers = ForkHandlers::new(before_fork, in_parent, in_child);

/// Handlers that a thread registered while another was forking would miss that fork.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn register() {
        FORK_HANDLERS.register();
    }
    register
};

/// See [`hold_off_forks`].
static NO_FORK: RwLock<()> = RwLock::new(());

type Guards = (MutexGuard<'static, OpenArenas>, RwLockWriteGuard<'static, ()>);

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<ManuallyDrop<Guards>>> = const { Cell::new(None) };
}

#[inline]
pub(in crate::buffer) fn lock_arenas() -> MutexGuard<'static, OpenArenas> {
    FORK_HANDLERS.register();
    let mut arenas = crate::sys::lock(&OPEN_ARENAS);
    arenas.now = coarse_millis();
    arenas
}

/// For work under a buffer's own lock, which a child must not inherit locked. It comes before [`lock_arenas`].
pub(in crate::buffer) fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    FORK_HANDLERS.register();
    NO_FORK.read().unwrap_or_else(PoisonError::into_inner)
}

/// Lets go of idle memory and dead arenas, at most once a second. Call it whenever a sleep times out.
/// It says how soon another call could give back more.
pub fn tidy() -> Option<Duration> {
    let mut arenas = lock_arenas();
    arenas.tidy_if_due();
    arenas.next_tidy()
}

extern "C" fn before_fork() {
    let no_fork = NO_FORK.write().unwrap_or_else(PoisonError::into_inner);
    let mut arenas = crate::sys::lock(&OPEN_ARENAS);
    arenas.by_id.values_mut().for_each(OpenArena::before_fork);
    HELD_ACROSS_FORK.set(Some(ManuallyDrop::new((arenas, no_fork))));
}

extern "C" fn in_parent() {
    after_fork(false);
}

extern "C" fn in_child() {
    FORK_HANDLERS.ran_in_child();
    after_fork(true);
}

fn after_fork(in_child: bool) {
    let Some((mut arenas, _no_fork)) = HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner) else { return };
    arenas.by_id.retain(|_, open| {
        open.after_fork(in_child);
        !(in_child && open.is_done())
    });
}
