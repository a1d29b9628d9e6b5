//! Contexts and their settings.

use std::ffi::{CString, c_char, c_void};
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use shmpipe::{Backing, Context, ContextBuilder, Wake};

use crate::arguments::{UserData, Wait, give, required};
use crate::result::{Outcome, c_string, free, guard, shmpipe_result};

/// Choices and limits for a new context. One thread at a time may use it.
pub struct shmpipe_settings(ContextBuilder);

/// Settings, and a thread for callbacks, that its listeners and connections share. Any threads may use it at
/// once. Where a function allows NULL for it, that is the process's default context.
pub struct shmpipe_context {
    pub context: Context,
    domain: OnceLock<CString>,
}

/// Says whether to give up a wait. See `shmpipe_settings_set_interrupt`.
pub type shmpipe_interrupt_fn = Option<unsafe extern "C" fn(user_data: *mut c_void) -> bool>;

fn change(
    settings: Option<&mut shmpipe_settings>,
    how: impl FnOnce(ContextBuilder) -> Outcome<ContextBuilder>,
) -> shmpipe_result {
    guard(|| {
        let settings = required(settings, "settings")?;
        settings.0 = how(settings.0.clone())?;
        Ok(())
    })
}

/// Makes the default settings. Free them with `shmpipe_settings_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_new(
    settings: Option<&mut MaybeUninit<*mut shmpipe_settings>>,
) -> shmpipe_result {
    give(settings, "settings", || Ok(shmpipe_settings(Context::builder())))
}

/// Makes a copy of the settings. Free it with `shmpipe_settings_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_copy(
    settings: Option<&shmpipe_settings>,
    copy: Option<&mut MaybeUninit<*mut shmpipe_settings>>,
) -> shmpipe_result {
    give(copy, "copy", || Ok(shmpipe_settings(required(settings, "settings")?.0.clone())))
}

/// Frees the settings. Contexts that were made from them go on.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_free(settings: Option<Box<shmpipe_settings>>) {
    free(settings);
}

/// The size of each connection's incoming ring: a power of two from one page to 1 GiB.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_inbox_capacity(
    settings: Option<&mut shmpipe_settings>,
    bytes: usize,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.inbox_capacity(bytes)))
}

/// The largest ring that a peer may offer.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_max_peer_capacity(
    settings: Option<&mut shmpipe_settings>,
    bytes: usize,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.max_peer_capacity(bytes)))
}

/// The largest message, in either direction. The smaller of the two sides' limits holds.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_max_message_size(
    settings: Option<&mut shmpipe_settings>,
    bytes: u64,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.max_message_size(bytes)))
}

/// The most bytes that `shmpipe_callback_write` may queue on one connection.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_max_queued_bytes(
    settings: Option<&mut shmpipe_settings>,
    bytes: usize,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.max_queued_bytes(bytes)))
}

/// How many silent clients a listener waits for at once.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_max_pending_handshakes(
    settings: Option<&mut shmpipe_settings>,
    clients: usize,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.max_pending_handshakes(clients)))
}

/// How long a listener waits for a client's hello.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_handshake_timeout(
    settings: Option<&mut shmpipe_settings>,
    nanoseconds: i64,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.handshake_timeout(Wait::of(nanoseconds)?.duration())))
}

/// How long a waiting thread may spin before it sleeps: at most 1 s, and 0 never spins.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_spin(
    settings: Option<&mut shmpipe_settings>,
    nanoseconds: i64,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.spin(Wait::of(nanoseconds)?.duration())))
}

/// How often a sender looks for a dead peer, and a waiting thread for a damaged ring, also while idle: at least
/// 1 ms, and -1 never looks. The default is 100 ms, and only while there is traffic.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_set_check_interval(
    settings: Option<&mut shmpipe_settings>,
    nanoseconds: i64,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.check_interval(Wait::of(nanoseconds)?.duration())))
}

/// Has peers wake the thread for callbacks through an eventfd, so that it never spins.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_use_eventfd(settings: Option<&mut shmpipe_settings>) -> shmpipe_result {
    change(settings, |builder| Ok(builder.wake(Wake::Eventfd)))
}

/// Uses, and accepts, unsealed files in /dev/shm in place of memfds. A peer that truncates one raises SIGBUS here.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_use_tmpfile(settings: Option<&mut shmpipe_settings>) -> shmpipe_result {
    change(settings, |builder| Ok(builder.backing(Backing::TmpFile)))
}

/// Also talks to the user `uid`. By default only this process's own user and root are let in.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_allow_user(
    settings: Option<&mut shmpipe_settings>,
    uid: u32,
) -> shmpipe_result {
    change(settings, |builder| Ok(builder.allow_user(uid)))
}

/// Talks to every user. Abstract names have no permissions, so anyone on the machine can connect.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_settings_allow_any_user(settings: Option<&mut shmpipe_settings>) -> shmpipe_result {
    change(settings, |builder| Ok(builder.allow_any_user()))
}

/// Lets blocking calls be interrupted. A sleeping thread calls `check` after a signal and once each check
/// interval, and if that returns true its call fails with SHMPIPE_INTERRUPTED. `user_data`, which may be NULL,
/// must last as long as the context's listeners and connections.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_settings_set_interrupt(
    settings: Option<&mut shmpipe_settings>,
    check: shmpipe_interrupt_fn,
    user_data: *mut c_void,
) -> shmpipe_result {
    change(settings, |builder| {
        let (check, user_data) = (required(check, "check")?, UserData::new(user_data));
        // SAFETY: the caller gave the function for this use.
        Ok(builder.interrupt(move || unsafe { check(user_data.get()) }))
    })
}

/// Checks `settings`, which may be NULL for the defaults, and makes a context. Free it with
/// `shmpipe_context_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_new(
    settings: Option<&shmpipe_settings>,
    context: Option<&mut MaybeUninit<*mut shmpipe_context>>,
) -> shmpipe_result {
    give(context, "context", || {
        let builder = settings.map_or_else(Context::builder, |settings| settings.0.clone());
        Ok(shmpipe_context { context: builder.build()?, domain: OnceLock::new() })
    })
}

/// Tries whether shared memory works here with the context's settings. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_probe(context: Option<&shmpipe_context>) -> shmpipe_result {
    guard(|| Ok(required(context, "context")?.context.probe()?))
}

/// A text that is equal for two contexts that can reach each other's abstract names. It lasts as long as the
/// context. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_domain(
    context: Option<&shmpipe_context>,
    domain: Option<&mut MaybeUninit<*const c_char>>,
) -> shmpipe_result {
    guard(|| {
        let (handle, domain) = (required(context, "context")?, required(domain, "domain")?);
        let text = c_string(&handle.context.domain_descriptor()?);
        domain.write(handle.domain.get_or_init(|| text).as_ptr());
        Ok(())
    })
}

/// Closes all the context's listeners and connections, which must still be freed. Calls that wait, queued
/// callbacks and all later calls get SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_close(context: Option<&shmpipe_context>) -> shmpipe_result {
    guard(|| required(context, "context").map(|handle| handle.context.close()))
}

/// Closes the context, and waits until its callbacks have run and its thread has ended. Any thread may call
/// it; inside a callback it only closes.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_join(context: Option<&shmpipe_context>) -> shmpipe_result {
    guard(|| required(context, "context").map(|handle| handle.context.join()))
}

/// Frees the handle. The context's listeners and connections go on.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_context_free(context: Option<Box<shmpipe_context>>) {
    free(context);
}
