//! One publisher and many subscribers.

use std::collections::VecDeque;
use std::ffi::{CString, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::ptr;

use shmpipe::broadcast::{Publisher, PublisherHandle, Sending, Subscriber, SubscriberHandle};
use shmpipe::{Attachment, Error};

use crate::arguments::{Wait, checked, give, message, parse_address, required};
use crate::buffer::{attachments, shmpipe_buffer};
use crate::connection::shmpipe_credentials;
use crate::context::shmpipe_context;
use crate::half::Exclusive;
use crate::listener::{parse_or_invent, spell};
use crate::result::{Outcome, free, guard, invalid, shmpipe_result};

/// Writes each message once, for any number of subscribers. One thread at a time may make its sending calls.
pub struct shmpipe_publisher {
    sending: Exclusive<Publisher>,
    handle: PublisherHandle,
    address: CString,
}

/// Gets every message that a publisher sends after it has subscribed. One thread at a time may make its
/// receiving calls.
pub struct shmpipe_subscriber {
    receiving: Exclusive<Receiving>,
    handle: SubscriberHandle,
}

struct Receiving {
    subscriber: Subscriber,
    message: Vec<u8>,
    /// Those of the last message that have left `subscriber`, and are not taken yet.
    attachments: VecDeque<Attachment>,
    missed: u64,
}

/// One of a publisher's subscribers.
#[repr(C)]
pub struct shmpipe_subscriber_info {
    /// Names it to `shmpipe_publisher_disconnect`.
    pub id: u64,
    /// How many messages it is behind, by its own account.
    pub lag: u64,
    /// Its process and user.
    pub credentials: shmpipe_credentials,
    /// Whether it misses messages in place of holding the publisher back.
    pub lossy: bool,
    /// Zeros. Later versions may give them a meaning, but never change the size.
    pub reserved: [u64; 4],
}

/// A flag of `shmpipe_subscribe`: miss messages in place of holding the publisher back.
pub const SHMPIPE_SUBSCRIBE_LOSSY: u32 = 1;

#[inline(always)]
fn sending(
    publisher: Option<&shmpipe_publisher>,
    body: impl FnOnce(&mut Publisher) -> Outcome,
) -> shmpipe_result {
    // SAFETY: the header allows one sending call at a time.
    guard(|| unsafe { required(publisher, "publisher")?.sending.with(body) })
}

#[inline(always)]
fn receiving<T>(
    subscriber: Option<&shmpipe_subscriber>,
    body: impl FnOnce(&mut Receiving) -> Outcome<T>,
) -> Outcome<T> {
    // SAFETY: the header allows one receiving call at a time.
    unsafe { required(subscriber, "subscriber")?.receiving.with(body) }
}

/// Publishes at `address`, which is as for `shmpipe_listen`. `context` may be NULL. Any thread may call it. Free
/// the publisher with `shmpipe_publisher_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_publisher_bind(
    context: Option<&shmpipe_context>,
    address: *const c_char,
    publisher: Option<&mut MaybeUninit<*mut shmpipe_publisher>>,
) -> shmpipe_result {
    give(publisher, "publisher", || {
        // SAFETY: the caller passes a string or NULL.
        let address = unsafe { parse_or_invent(address) }?;
        let publisher = match context {
            Some(handle) => Publisher::bind_in(&handle.context, &address),
            None => Publisher::bind(&address),
        }?;
        Ok(shmpipe_publisher {
            handle: publisher.handle(),
            sending: Exclusive::new(publisher),
            address: spell(&address),
        })
    })
}

/// Where subscribers find the publisher. The text lasts as long as the publisher. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_address(
    publisher: Option<&shmpipe_publisher>,
    address: Option<&mut MaybeUninit<*const c_char>>,
) -> shmpipe_result {
    guard(|| {
        required(address, "address")?.write(required(publisher, "publisher")?.address.as_ptr());
        Ok(())
    })
}

/// Sends a message, waiting while a subscriber that is not lossy is a ring behind. After a failure none gets any
/// part of it. With a timeout of 0, one that could never fit the ring at once is SHMPIPE_TOO_LARGE. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_publisher_send(
    publisher: Option<&shmpipe_publisher>,
    bytes: *const c_void,
    length: usize,
    timeout: i64,
) -> shmpipe_result {
    sending(publisher, |publisher| {
        // SAFETY: the caller passes that many bytes.
        let message = unsafe { message(bytes, length) }?;
        let sent = match Wait::of(timeout)? {
            Wait::Forever => publisher.send(message),
            Wait::Never => publisher.try_send(message),
            Wait::For(timeout) => publisher.send_timeout(message, timeout),
        };
        Ok(sent?)
    })
}

/// As `shmpipe_publisher_send`, with `count` buffers, whose handles stay the caller's. With a timeout of 0, keep the
/// message under half the ring. A sending call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_publisher_send_buffers(
    publisher: Option<&shmpipe_publisher>,
    bytes: *const c_void,
    length: usize,
    buffers: *const *const shmpipe_buffer,
    count: usize,
    timeout: i64,
) -> shmpipe_result {
    sending(publisher, |publisher| {
        // SAFETY: the caller passes that many bytes and buffers.
        let (message, buffers) = unsafe { (message(bytes, length)?, attachments(buffers, count)?) };
        let sent = match Wait::of(timeout)? {
            Wait::Never => publisher.try_send_part(message, &buffers, &mut Sending::default()),
            wait => publisher.send_with_timeout(message, &buffers, wait.duration()),
        };
        Ok(sent?)
    })
}

/// As `shmpipe_connection_send_ready_fd`. A sending call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_fd(
    publisher: Option<&shmpipe_publisher>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> shmpipe_result {
    sending(publisher, |publisher| {
        required(fd, "fd")?.write(publisher.ready_fd()?.as_raw_fd());
        Ok(())
    })
}

/// Waits until there are at least `count` subscribers. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_wait_for_subscribers(
    publisher: Option<&shmpipe_publisher>,
    count: usize,
    timeout: i64,
) -> shmpipe_result {
    guard(|| {
        let (handle, wait) = (&required(publisher, "publisher")?.handle, Wait::of(timeout)?);
        wait.outcome(handle.wait_for_subscribers(count, Some(wait.duration())))
    })
}

/// Counts the subscribers, and describes the oldest `capacity` of them. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_publisher_subscribers(
    publisher: Option<&shmpipe_publisher>,
    subscribers: *mut shmpipe_subscriber_info,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> shmpipe_result {
    guard(|| {
        let room = checked(subscribers, capacity, "subscribers")?.cast_mut();
        let all = required(publisher, "publisher")?.handle.subscribers();
        required(count, "count")?.write(all.len());
        for (index, each) in all.into_iter().take(capacity).enumerate() {
            let credentials = each.credentials.into();
            let info = shmpipe_subscriber_info {
                id: each.id,
                lag: each.lag,
                credentials,
                lossy: each.lossy,
                reserved: [0; 4],
            };
            // SAFETY: the caller has room for `capacity` of them.
            unsafe { room.add(index).write(info) };
        }
        Ok(())
    })
}

/// Stops serving a subscriber, which then gets SHMPIPE_DISCONNECTED. One that has gone is SHMPIPE_NOT_FOUND. Any
/// thread may call it, also while a send waits.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_disconnect(
    publisher: Option<&shmpipe_publisher>,
    id: u64,
) -> shmpipe_result {
    guard(|| match required(publisher, "publisher")?.handle.disconnect(id) {
        true => Ok(()),
        false => Err(Error::NotFound(format!("no subscriber has the id {id}")).into()),
    })
}

/// Closes the publisher. Calls that wait, and all later ones, get SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_close(publisher: Option<&shmpipe_publisher>) -> shmpipe_result {
    guard(|| required(publisher, "publisher").map(|publisher| publisher.handle.close()))
}

/// Closes and frees the publisher. What was sent still arrives.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_publisher_free(publisher: Option<Box<shmpipe_publisher>>) {
    free(publisher);
}

/// Subscribes to the publisher at `address`, and waits for its answer; that needs a timeout other than 0. `flags`
/// is 0 or SHMPIPE_SUBSCRIBE_LOSSY. `context` may be NULL. Any thread may call it. Free the subscriber with
/// `shmpipe_subscriber_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_subscribe(
    context: Option<&shmpipe_context>,
    address: *const c_char,
    flags: u32,
    timeout: i64,
    subscriber: Option<&mut MaybeUninit<*mut shmpipe_subscriber>>,
) -> shmpipe_result {
    give(subscriber, "subscriber", || {
        // SAFETY: the caller passes a string or NULL.
        let (address, wait) = (unsafe { parse_address(address) }?, Wait::of(timeout)?);
        if flags & !SHMPIPE_SUBSCRIBE_LOSSY != 0 {
            return Err(invalid(format!("flags has bits that this version does not know: {flags:#x}")));
        }
        let options = Subscriber::options().lossy(flags != 0).timeout(wait.duration());
        let options = match context {
            Some(handle) => options.context(&handle.context),
            None => options,
        };
        let subscriber = wait.outcome(options.connect(address))?;
        let handle = subscriber.handle();
        let receiving =
            Receiving { subscriber, message: Vec::new(), attachments: VecDeque::new(), missed: 0 };
        Ok(shmpipe_subscriber { receiving: Exclusive::new(receiving), handle })
    })
}

/// As `shmpipe_recv`. A lossy subscriber gets SHMPIPE_LAGGED in place of the messages that it has missed, and can
/// go on. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_recv(
    subscriber: Option<&shmpipe_subscriber>,
    timeout: i64,
    bytes: Option<&mut MaybeUninit<*const u8>>,
    length: Option<&mut MaybeUninit<usize>>,
) -> shmpipe_result {
    guard(|| {
        let (bytes, length) =
            (required(bytes, "bytes")?.write(ptr::null()), required(length, "length")?.write(0));
        receiving(subscriber, |Receiving { subscriber, message, attachments, missed }| {
            let wait = Wait::of(timeout)?;
            attachments.clear();
            let received = match wait {
                Wait::Forever => subscriber.recv_into(message),
                Wait::Never => subscriber.try_recv_into(message),
                Wait::For(timeout) => subscriber.recv_into_timeout(message, timeout),
            };
            if let Err(Error::Lagged { missed: count, .. }) = received {
                *missed = count;
            }
            received?;
            (*bytes, *length) = (message.as_ptr(), message.len());
            Ok(())
        })
    })
}

/// How many messages its last SHMPIPE_LAGGED stood for; 0 before the first. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_missed(
    subscriber: Option<&shmpipe_subscriber>,
    missed: Option<&mut MaybeUninit<u64>>,
) -> shmpipe_result {
    guard(|| {
        required(missed, "missed")?.write(receiving(subscriber, |receiving| Ok(receiving.missed))?);
        Ok(())
    })
}

/// As `shmpipe_take_buffer`. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_take_buffer(
    subscriber: Option<&shmpipe_subscriber>,
    buffer: Option<&mut MaybeUninit<*mut shmpipe_buffer>>,
) -> shmpipe_result {
    give(buffer, "buffer", || {
        receiving(subscriber, |receiving| {
            receiving.attachments.extend(receiving.subscriber.take_attachments());
            shmpipe_buffer::received(receiving.attachments.pop_front())
        })
    })
}

/// As `shmpipe_connection_recv_ready_fd`. A receiving call.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_fd(
    subscriber: Option<&shmpipe_subscriber>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> shmpipe_result {
    guard(|| {
        let fd = required(fd, "fd")?;
        fd.write(receiving(subscriber, |receiving| Ok(receiving.subscriber.ready_fd()?.as_raw_fd()))?);
        Ok(())
    })
}

/// Lets the publisher go on without the subscriber. A receive that waits gets SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_close(subscriber: Option<&shmpipe_subscriber>) -> shmpipe_result {
    guard(|| required(subscriber, "subscriber").map(|subscriber| subscriber.handle.close()))
}

/// Closes and frees the subscriber.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_subscriber_free(subscriber: Option<Box<shmpipe_subscriber>>) {
    free(subscriber);
}
