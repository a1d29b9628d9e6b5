//! Accepts, reads and writes that finish in callbacks.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;

use shmpipe::{Error, callback};

use crate::arguments::{Borrowed, UserData, give, required};
use crate::connection::shmpipe_connection;
use crate::listener::shmpipe_listener;
use crate::result::shmpipe_result::{self, SHMPIPE_OK};
use crate::result::{Failure, Outcome, free, guard, invalid};

/// A listener whose accepts finish in callbacks, under the rules of `shmpipe_callback_connection`.
pub struct shmpipe_callback_listener(callback::Listener);

/// A connection whose reads and writes finish in callbacks. Any threads may use it at once, and queue any number
/// of operations. If the call that queues one succeeds, its callback runs exactly once, on the context's thread,
/// after those of its kind that were queued before; `shmpipe_last_error` works there. A callback may make any
/// call and free any handle, but must not block or throw. In a forked child it runs at once, with SHMPIPE_FORKED.
pub struct shmpipe_callback_connection(callback::Connection);

/// Gets a connection, to free with `shmpipe_callback_connection_free`, or NULL after a failure.
pub type shmpipe_accept_fn = Option<
    unsafe extern "C" fn(
        user_data: *mut c_void,
        result: shmpipe_result,
        connection: *mut shmpipe_callback_connection,
    ),
>;

/// Gets a message, which lasts until it returns.
pub type shmpipe_read_fn = Option<
    unsafe extern "C" fn(user_data: *mut c_void, result: shmpipe_result, bytes: *const u8, length: usize),
>;

/// Learns that a message is in the peer's ring, or has failed.
pub type shmpipe_write_fn = Option<unsafe extern "C" fn(user_data: *mut c_void, result: shmpipe_result)>;

fn report(error: Error) -> shmpipe_result {
    Failure::from(error).report()
}

/// The connection behind a handle, which a callback may free before the call that queued it returns.
///
/// # Safety
/// `handle` is a handle or NULL.
unsafe fn share(handle: *const shmpipe_callback_connection) -> Outcome<callback::Connection> {
    // SAFETY: passed on to the caller.
    Ok(required(unsafe { handle.as_ref() }, "connection")?.0.clone())
}

/// Moves `listener` to its context's thread, and frees that handle, also if it fails. Free the new one with
/// `shmpipe_callback_listener_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_listener_into_callback(
    listener: Option<Box<shmpipe_listener>>,
    moved: Option<&mut MaybeUninit<*mut shmpipe_callback_listener>>,
) -> shmpipe_result {
    give(moved, "moved", || {
        Ok(shmpipe_callback_listener(required(listener, "listener")?.listener.into_callback()?))
    })
}

/// Queues an accept. `user_data` may be NULL. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_accept(
    listener: *const shmpipe_callback_listener,
    callback: shmpipe_accept_fn,
    user_data: *mut c_void,
) -> shmpipe_result {
    guard(|| {
        // SAFETY: the caller passes a handle or NULL. The clone outlasts a callback that frees it.
        let listener = required(unsafe { listener.as_ref() }, "listener")?.0.clone();
        let (callback, user_data) = (required(callback, "callback")?, UserData::new(user_data));
        listener.accept(move |accepted| {
            let (result, connection) = match accepted {
                Ok(connection) => {
                    (SHMPIPE_OK, Box::into_raw(Box::new(shmpipe_callback_connection(connection))))
                }
                Err(error) => (report(error), ptr::null_mut()),
            };
            // SAFETY: the caller gave the function for this use.
            unsafe { callback(user_data.get(), result, connection) }
        });
        Ok(())
    })
}

/// Frees the address now. Accepts that have not finished get SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_listener_close(
    listener: *const shmpipe_callback_listener,
) -> shmpipe_result {
    guard(|| {
        // SAFETY: the caller passes a handle or NULL. The clone outlasts a callback that frees it.
        required(unsafe { listener.as_ref() }, "listener")?.0.clone().close();
        Ok(())
    })
}

/// Closes and frees the listener. Its queued callbacks may run after this has returned.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_callback_listener_free(listener: Option<Box<shmpipe_callback_listener>>) {
    free(listener);
}

/// Moves `connection` to its context's thread, and frees that handle, also if it fails. Free the new one with
/// `shmpipe_callback_connection_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_into_callback(
    connection: Option<Box<shmpipe_connection>>,
    moved: Option<&mut MaybeUninit<*mut shmpipe_callback_connection>>,
) -> shmpipe_result {
    give(moved, "moved", || {
        let connection = required(connection, "connection")?.into_inner();
        let connection =
            connection.ok_or_else(|| invalid("a message that did not fit was never received".into()))?;
        Ok(shmpipe_callback_connection(connection.into_callback()?))
    })
}

/// Queues a read of one message. Its buffers are dropped. `user_data` may be NULL. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_read(
    connection: *const shmpipe_callback_connection,
    callback: shmpipe_read_fn,
    user_data: *mut c_void,
) -> shmpipe_result {
    guard(|| {
        let (callback, user_data) = (required(callback, "callback")?, UserData::new(user_data));
        // SAFETY: the caller passes a handle or NULL.
        unsafe { share(connection) }?.read(move |read| {
            let (result, bytes, length) = match read {
                Ok(message) => (SHMPIPE_OK, message.as_ptr(), message.len()),
                Err(error) => (report(error), ptr::null(), 0),
            };
            // SAFETY: the caller gave the function for this use.
            unsafe { callback(user_data.get(), result, bytes, length) }
        });
        Ok(())
    })
}

/// Queues a write of one message, whose `bytes` must stay as they are until the callback runs. Past the limit
/// on queued bytes it fails with SHMPIPE_TOO_LARGE. `user_data` may be NULL. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_write(
    connection: *const shmpipe_callback_connection,
    bytes: *const c_void,
    length: usize,
    callback: shmpipe_write_fn,
    user_data: *mut c_void,
) -> shmpipe_result {
    guard(|| {
        let (callback, user_data) = (required(callback, "callback")?, UserData::new(user_data));
        // SAFETY: the caller passes a handle or NULL, and that many bytes, which it keeps until the callback.
        let (connection, message) = unsafe { (share(connection)?, Borrowed::new(bytes, length)?) };
        let queued = connection.write(message, move |written, _| {
            // SAFETY: the caller gave the function for this use.
            unsafe { callback(user_data.get(), written.map_or_else(report, |()| SHMPIPE_OK)) }
        });
        Ok(queued.map_err(Error::from)?)
    })
}

/// Closes the sending direction after the writes that are queued now. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_connection_close_send(
    connection: *const shmpipe_callback_connection,
) -> shmpipe_result {
    // SAFETY: the caller passes a handle or NULL.
    guard(|| unsafe { share(connection) }.map(|connection| connection.shutdown_write()))
}

/// Closes the connection now. Reads and writes that have not finished get SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_callback_connection_close(
    connection: *const shmpipe_callback_connection,
) -> shmpipe_result {
    // SAFETY: the caller passes a handle or NULL.
    guard(|| unsafe { share(connection) }.map(|connection| connection.close()))
}

/// Closes and frees the connection. Its queued callbacks may run after this has returned.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_callback_connection_free(connection: Option<Box<shmpipe_callback_connection>>) {
    free(connection);
}
