//! Shared buffers.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;

use shmpipe::{Attachment, Buffer, Error, FrozenBuffer};

use crate::arguments::{array, give, message, required};
use crate::result::{Outcome, free, invalid, shmpipe_result};

/// Memory that crosses to another process without a copy. Any threads may use a handle at once; those who hold
/// the memory agree among themselves who writes when. It lasts until its last handle, in any process, is freed.
pub struct shmpipe_buffer(Kind);

enum Kind {
    Writable(Buffer),
    Frozen(FrozenBuffer),
}

impl shmpipe_buffer {
    /// The next of a message's attachments.
    pub fn received(attachment: Option<Attachment>) -> Outcome<Self> {
        match attachment {
            Some(Attachment::Frozen(frozen)) => Ok(Self(Kind::Frozen(frozen))),
            Some(other) => Ok(Self(Kind::Writable(other.try_into()?))),
            None => Err(Error::NotFound("the last message has no more buffers".into()).into()),
        }
    }
}

/// # Safety
/// `buffers` is NULL, or leads to `count` pointers that are each a handle or NULL.
pub unsafe fn attachments(buffers: *const *const shmpipe_buffer, count: usize) -> Outcome<Vec<Attachment>> {
    // SAFETY: the caller vouches for the array, and an optional reference is laid out as a pointer.
    let buffers = unsafe { array(buffers.cast::<Option<&shmpipe_buffer>>(), count, "buffers") }?;
    let attach = |buffer: &Option<&shmpipe_buffer>| match &required(*buffer, "one of the buffers")?.0 {
        Kind::Writable(buffer) => Ok(buffer.clone().into()),
        Kind::Frozen(frozen) => Ok(frozen.clone().into()),
    };
    buffers.iter().map(attach).collect()
}

/// Allocates `length` zeroed bytes of shared memory, aligned to 64. Whoever gets the buffer can also read and
/// write this process's others. Any thread may call it. Free the handle with `shmpipe_buffer_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_new(
    length: usize,
    buffer: Option<&mut MaybeUninit<*mut shmpipe_buffer>>,
) -> shmpipe_result {
    give(buffer, "buffer", || Ok(shmpipe_buffer(Kind::Writable(Buffer::new(length)?))))
}

/// Copies `bytes` into a buffer that nobody can change, and that gives its receiver nothing else. Any thread
/// may call it. Free the handle with `shmpipe_buffer_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_buffer_new_frozen(
    bytes: *const c_void,
    length: usize,
    buffer: Option<&mut MaybeUninit<*mut shmpipe_buffer>>,
) -> shmpipe_result {
    give(buffer, "buffer", || {
        // SAFETY: the caller passes that many bytes.
        Ok(shmpipe_buffer(Kind::Frozen(FrozenBuffer::copy_from_slice(unsafe { message(bytes, length) }?)?)))
    })
}

/// Makes another handle, to `length` of the buffer's bytes from `offset` on. Any thread may call it. Free the
/// handle with `shmpipe_buffer_free`.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_slice(
    buffer: Option<&shmpipe_buffer>,
    offset: usize,
    length: usize,
    slice: Option<&mut MaybeUninit<*mut shmpipe_buffer>>,
) -> shmpipe_result {
    give(slice, "slice", || {
        let end = offset.checked_add(length).ok_or_else(|| invalid("the slice is out of bounds".into()))?;
        Ok(shmpipe_buffer(match &required(buffer, "buffer")?.0 {
            Kind::Writable(buffer) => Kind::Writable(buffer.slice(offset..end)?),
            Kind::Frozen(frozen) => Kind::Frozen(frozen.slice(offset..end)?),
        }))
    })
}

/// The buffer's bytes, for reading, until the handle is freed. NULL for NULL. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_data(buffer: Option<&shmpipe_buffer>) -> *const u8 {
    match buffer {
        Some(shmpipe_buffer(Kind::Frozen(frozen))) => frozen.as_ptr(),
        _ => shmpipe_buffer_mutable_data(buffer),
    }
}

/// As `shmpipe_buffer_data`, for writing too. NULL if the buffer is frozen.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_mutable_data(buffer: Option<&shmpipe_buffer>) -> *mut u8 {
    match buffer {
        Some(shmpipe_buffer(Kind::Writable(buffer))) => buffer.as_ptr(),
        _ => ptr::null_mut(),
    }
}

/// The number of bytes. 0 for NULL. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_length(buffer: Option<&shmpipe_buffer>) -> usize {
    match buffer {
        Some(shmpipe_buffer(Kind::Writable(buffer))) => buffer.len(),
        Some(shmpipe_buffer(Kind::Frozen(frozen))) => frozen.len(),
        None => 0,
    }
}

/// Frees the handle. A buffer that was sent still arrives whole.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_buffer_free(buffer: Option<Box<shmpipe_buffer>>) {
    free(buffer);
}
