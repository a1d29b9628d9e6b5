//! Accepting connections.

use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;

use shmpipe::{Address, Listener};

use crate::arguments::{Wait, give, parse_address, required};
use crate::connection::shmpipe_connection;
use crate::context::shmpipe_context;
use crate::result::{Outcome, c_string, free, guard, shmpipe_result};

/// Accepts connections at an address. Any threads may use it at once.
pub struct shmpipe_listener {
    pub listener: Listener,
    pub address: CString,
}

/// The address as a client would give it.
pub fn spell(address: &Address) -> CString {
    match address.as_path() {
        Some(path) => CString::new(path.as_os_str().as_bytes()).unwrap_or_default(),
        None => c_string(&address.to_string()),
    }
}

/// # Safety
/// As for [`parse_address`].
pub unsafe fn parse_or_invent(address: *const c_char) -> Outcome<Address> {
    // SAFETY: passed on to the caller.
    if address.is_null() { Ok(Address::unique()) } else { unsafe { parse_address(address) } }
}

/// Listens at `address`: an abstract name such as "render", the absolute path of a socket file, or NULL for
/// a new name. `context` may be NULL. Any thread may call it. Free the listener with `shmpipe_listener_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_listen(
    context: Option<&shmpipe_context>,
    address: *const c_char,
    listener: Option<&mut MaybeUninit<*mut shmpipe_listener>>,
) -> shmpipe_result {
    give(listener, "listener", || {
        // SAFETY: the caller passes a string or NULL.
        let address = unsafe { parse_or_invent(address) }?;
        let listener = match context {
            Some(handle) => handle.context.listen(&address),
            None => Listener::bind(&address),
        };
        Ok(shmpipe_listener { listener: listener?, address: spell(&address) })
    })
}

/// Waits for the next client. One that stalls or is not let in never fails this call. Any thread may call it.
/// Free the connection with `shmpipe_connection_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_accept(
    listener: Option<&shmpipe_listener>,
    timeout: i64,
    connection: Option<&mut MaybeUninit<*mut shmpipe_connection>>,
) -> shmpipe_result {
    give(connection, "connection", || {
        let listener = &required(listener, "listener")?.listener;
        let accepted = match Wait::of(timeout)? {
            Wait::Forever => listener.accept(),
            Wait::Never => listener.try_accept(),
            Wait::For(timeout) => listener.accept_timeout(timeout),
        };
        Ok(shmpipe_connection::new(accepted?))
    })
}

/// Where clients find the listener. The text lasts as long as the listener. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_listener_address(
    listener: Option<&shmpipe_listener>,
    address: Option<&mut MaybeUninit<*const c_char>>,
) -> shmpipe_result {
    guard(|| {
        required(address, "address")?.write(required(listener, "listener")?.address.as_ptr());
        Ok(())
    })
}

/// A descriptor for poll, epoll or libuv, which is readable when `shmpipe_accept` with a timeout of 0 is worth
/// trying. It is the listener's: only watch it. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_listener_fd(
    listener: Option<&shmpipe_listener>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> shmpipe_result {
    guard(|| {
        required(fd, "fd")?.write(required(listener, "listener")?.listener.as_fd().as_raw_fd());
        Ok(())
    })
}

/// Frees the address now, and fails every accept with SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_listener_close(listener: Option<&shmpipe_listener>) -> shmpipe_result {
    guard(|| required(listener, "listener").map(|handle| handle.listener.close()))
}

/// Closes and frees the listener. Its connections go on.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_listener_free(listener: Option<Box<shmpipe_listener>>) {
    free(listener);
}
