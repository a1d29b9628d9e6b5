//! A connection's receiving calls.

use std::ffi::{c_int, c_void};
use std::mem::{self, MaybeUninit};
use std::{ptr, slice};

use crate::arguments::{Wait, checked, give, required};
use crate::buffer::shmpipe_buffer;
use crate::connection::{Receiving, shmpipe_connection};
use crate::half::Half;
use crate::result::{Failure, Outcome, guard, shmpipe_result};

#[inline(always)]
fn receiving<T>(
    connection: Option<&shmpipe_connection>,
    body: impl FnOnce(&mut Receiving) -> Outcome<T>,
) -> Outcome<T> {
    // SAFETY: the header allows one receiving call at a time.
    unsafe { required(connection, "connection")?.receiving.with(body) }
}

impl Receiving {
    /// Brings the next message into `message`.
    #[inline(always)]
    fn recv(&mut self, wait: Wait) -> Outcome {
        if mem::take(&mut self.undelivered) {
            return Ok(());
        }
        self.forget_last();
        let received = match (&mut self.half, wait) {
            (half, Wait::Forever) => half.blocking().recv_into(&mut self.message),
            (half, Wait::For(timeout)) => half.blocking().recv_into_timeout(&mut self.message, timeout),
            (Half::Watched(half), Wait::Never) => half.try_recv_into(&mut self.message),
            (half, Wait::Never) => half.blocking().try_recv_into(&mut self.message),
        };
        Ok(received?)
    }

    #[inline(always)]
    fn forget_last(&mut self) {
        /// Memory above this size is kept only while messages need it.
        const KEPT: usize = 4 << 20;
        if !self.attachments.is_empty() {
            self.attachments.clear();
        }
        if self.message.capacity() > KEPT && self.message.len() < self.message.capacity() / 4 {
            self.message = Vec::new();
        }
    }

    /// Copies the next message into `room` if it fits, and otherwise keeps it. Returns its length.
    fn recv_into(&mut self, room: &mut [u8], wait: Wait) -> Outcome<usize> {
        // Only a receive of the other kind readies the descriptor for the next message.
        if self.undelivered || matches!((&self.half, wait), (Half::Watched(_), Wait::Never)) {
            self.recv(wait)?;
            match room.get_mut(..self.message.len()) {
                Some(room) => room.copy_from_slice(&self.message),
                None => self.undelivered = true,
            }
            return Ok(self.message.len());
        }
        self.forget_last();
        let half = self.half.blocking();
        let message = match wait {
            Wait::Forever => half.recv_in_place(),
            Wait::For(timeout) => half.recv_in_place_timeout(timeout),
            Wait::Never => half.try_recv_in_place(),
        }?;
        match room.get_mut(..message.len()) {
            Some(room) => message.read_at(0, room)?,
            None => (self.message, self.undelivered) = (message.to_vec(), true),
        }
        Ok(message.len())
    }
}

/// Waits for the next message. `*bytes` is a private copy, which the connection owns until its next receive.
/// After the last message comes SHMPIPE_CLOSED or SHMPIPE_PEER_DIED. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_recv(
    connection: Option<&shmpipe_connection>,
    timeout: i64,
    bytes: Option<&mut MaybeUninit<*const u8>>,
    length: Option<&mut MaybeUninit<usize>>,
) -> shmpipe_result {
    guard(|| {
        let (bytes, length) =
            (required(bytes, "bytes")?.write(ptr::null()), required(length, "length")?.write(0));
        receiving(connection, |receiving| {
            receiving.recv(Wait::of(timeout)?)?;
            (*bytes, *length) = (receiving.message.as_ptr(), receiving.message.len());
            Ok(())
        })
    })
}

/// As `shmpipe_recv`, into the `capacity` bytes at `bytes`. A longer message is SHMPIPE_TOO_LARGE, with its size
/// in `*length`, and is kept for the next receive. A receiving call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_recv_into(
    connection: Option<&shmpipe_connection>,
    timeout: i64,
    bytes: *mut c_void,
    capacity: usize,
    length: Option<&mut MaybeUninit<usize>>,
) -> shmpipe_result {
    guard(|| {
        let length = required(length, "length")?.write(0);
        let start = checked(bytes.cast::<u8>(), capacity, "bytes")?.cast_mut();
        // SAFETY: the caller lends that many bytes, and they are only written.
        let room = unsafe { slice::from_raw_parts_mut(start, capacity) };
        *length = receiving(connection, |receiving| receiving.recv_into(room, Wait::of(timeout)?))?;
        if *length > capacity {
            let why = format!("the message is {length} bytes, and there is room for {capacity}");
            return Err(Failure::Own(shmpipe_result::SHMPIPE_TOO_LARGE, why));
        }
        Ok(())
    })
}

/// Takes the next buffer of the message that was received last, or fails with SHMPIPE_NOT_FOUND when none is
/// left. A descriptor in its place is closed, and is SHMPIPE_INVALID_DATA. The next receive drops those not taken.
/// Free the handle with `shmpipe_buffer_free`. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_take_buffer(
    connection: Option<&shmpipe_connection>,
    buffer: Option<&mut MaybeUninit<*mut shmpipe_buffer>>,
) -> shmpipe_result {
    give(buffer, "buffer", || {
        receiving(connection, |receiving| {
            receiving.attachments.extend(match &mut receiving.half {
                Half::Watched(half) => half.take_attachments(),
                half => half.blocking().take_attachments(),
            });
            shmpipe_buffer::received(receiving.attachments.pop_front())
        })
    })
}

/// A descriptor for poll, epoll or libuv, which is readable when a receive with a timeout of 0 is worth trying:
/// always, but from a SHMPIPE_WOULD_BLOCK until there is news. It is the connection's: only watch it. A receiving
/// call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_recv_ready_fd(
    connection: Option<&shmpipe_connection>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> shmpipe_result {
    guard(|| {
        required(fd, "fd")?.write(receiving(connection, |receiving| receiving.half.fd())?);
        Ok(())
    })
}
