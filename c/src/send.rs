//! A connection's sending calls.

use std::ffi::{c_int, c_void};
use std::io::IoSlice;
use std::mem::MaybeUninit;

use libc::iovec;
use shmpipe::Error;
use shmpipe::mio::Outgoing;

use crate::arguments::{Borrowed, Wait, array, message, required};
use crate::buffer::{attachments, shmpipe_buffer};
use crate::connection::{Sending, shmpipe_connection};
use crate::half::Half;
use crate::result::{Outcome, guard, invalid, shmpipe_result};

/// The body of a sending call.
#[inline(always)]
fn sending(
    connection: Option<&shmpipe_connection>,
    body: impl FnOnce(&mut Sending) -> Outcome,
) -> shmpipe_result {
    // SAFETY: the header allows one sending call at a time.
    guard(|| unsafe { required(connection, "connection")?.sending.with(body) })
}

impl Sending {
    /// The half, for a new message, which ends the one that was begun.
    #[inline(always)]
    fn afresh(&mut self) -> &mut Half<shmpipe::mio::Sender> {
        if self.unfinished.is_some() {
            self.unfinished = None;
        }
        &mut self.half
    }

    #[inline(always)]
    fn send(&mut self, message: &[u8], wait: Wait) -> Outcome {
        let sent = match (self.afresh(), wait) {
            (half, Wait::Forever) => half.blocking().send(message),
            (half, Wait::For(timeout)) => half.blocking().send_timeout(message, timeout),
            (Half::Watched(half), Wait::Never) => half.try_send(message),
            (half, Wait::Never) => half.blocking().try_send(message),
        };
        Ok(sent?)
    }

    fn try_send_vectored(&mut self, parts: &[IoSlice<'_>]) -> Outcome {
        let is_watched = matches!(self.half, Half::Watched(_));
        let length = parts.iter().fold(0, |sum: usize, part| sum.saturating_add(part.len()));
        match self.afresh().blocking().try_reserve(length) {
            Ok(mut room) => {
                parts
                    .iter()
                    .try_fold(0, |offset, part| room.write_at(offset, part).map(|()| offset + part.len()))?;
                room.commit();
                return Ok(());
            }
            Err(Error::WouldBlock) if is_watched => {}
            Err(error) => return Err(error.into()),
        }
        // Only a send of the other kind readies the descriptor.
        self.send(&parts.iter().map(|part| &**part).collect::<Vec<_>>().concat(), Wait::Never)
    }

    fn go_on(&mut self, mut outgoing: Outgoing<Borrowed>) -> Outcome {
        let sent = self.afresh().watched()?.try_send_outgoing(&mut outgoing);
        if let Err(Error::WouldBlock) = sent {
            self.unfinished = Some(outgoing);
        }
        Ok(sent?)
    }
}

/// Sends a message, waiting while the peer's ring is full. Once it is sent it arrives, even if this process
/// dies; after a failure the peer gets no part of it. With a timeout of 0, one that could never fit the ring at
/// once is SHMPIPE_TOO_LARGE: see `shmpipe_send_begin`. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_send(
    connection: Option<&shmpipe_connection>,
    bytes: *const c_void,
    length: usize,
    timeout: i64,
) -> shmpipe_result {
    // SAFETY: the caller passes that many bytes.
    sending(connection, |sending| sending.send(unsafe { message(bytes, length) }?, Wait::of(timeout)?))
}

/// As `shmpipe_send`, for one message in `count` parts. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_send_vectored(
    connection: Option<&shmpipe_connection>,
    parts: *const iovec,
    count: usize,
    timeout: i64,
) -> shmpipe_result {
    sending(connection, |sending| {
        // SAFETY: the caller passes that many parts.
        let parts = unsafe { array(parts, count, "parts") }?.iter();
        // SAFETY: each part has as many bytes as it says.
        let parts = parts.map(|part| unsafe { message(part.iov_base, part.iov_len) }.map(IoSlice::new));
        let parts = parts.collect::<Outcome<Vec<_>>>()?;
        match Wait::of(timeout)? {
            Wait::Never => sending.try_send_vectored(&parts),
            wait => Ok(sending.afresh().blocking().send_vectored_timeout(&parts, wait.duration())?),
        }
    })
}

/// As `shmpipe_send`, with `count` buffers, which the peer gets from `shmpipe_take_buffer`. Their handles stay
/// the caller's. With a timeout of 0, use `shmpipe_send_begin` for a message of over half the ring. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_send_buffers(
    connection: Option<&shmpipe_connection>,
    bytes: *const c_void,
    length: usize,
    buffers: *const *const shmpipe_buffer,
    count: usize,
    timeout: i64,
) -> shmpipe_result {
    sending(connection, |sending| {
        // SAFETY: the caller passes that many bytes and buffers.
        let (message, buffers) = unsafe { (message(bytes, length)?, attachments(buffers, count)?) };
        match (sending.afresh(), Wait::of(timeout)?) {
            (Half::Watched(half), Wait::Never) => {
                Ok(half.try_send_outgoing(&mut Outgoing::with_attachments(message, buffers))?)
            }
            (half, wait) => {
                wait.outcome(half.blocking().send_with_timeout(message, &buffers, wait.duration()))
            }
        }
    })
}

/// For an event loop: sends as much of a message of any size as there is room for, and never waits. After
/// SHMPIPE_WOULD_BLOCK, watch `shmpipe_connection_send_ready_fd` and call `shmpipe_send_continue`. `bytes` must stay as
/// they are until that gives another result, or until another send drops this message, of which the peer then
/// gets no part. `buffers` may be NULL if `count` is 0. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_send_begin(
    connection: Option<&shmpipe_connection>,
    bytes: *const c_void,
    length: usize,
    buffers: *const *const shmpipe_buffer,
    count: usize,
) -> shmpipe_result {
    sending(connection, |sending| {
        // SAFETY: the caller passes that many bytes and buffers, and keeps the bytes while they are unfinished.
        let (message, buffers) = unsafe { (Borrowed::new(bytes, length)?, attachments(buffers, count)?) };
        sending.go_on(Outgoing::with_attachments(message, buffers))
    })
}

/// Goes on with the message of `shmpipe_send_begin`, and never waits. A sending call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_send_continue(connection: Option<&shmpipe_connection>) -> shmpipe_result {
    sending(connection, |sending| {
        let outgoing =
            sending.unfinished.take().ok_or_else(|| invalid("no message is partly sent".into()))?;
        sending.go_on(outgoing)
    })
}

/// A descriptor for poll, epoll or libuv. Watch it for reading, not writing, after a send has failed with
/// SHMPIPE_WOULD_BLOCK: it is readable when another try is due. It is the connection's: only watch it. A sending
/// call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_send_ready_fd(
    connection: Option<&shmpipe_connection>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> shmpipe_result {
    sending(connection, |sending| {
        required(fd, "fd")?.write(sending.half.fd()?);
        Ok(())
    })
}
