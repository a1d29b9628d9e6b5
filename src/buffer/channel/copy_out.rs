//! Copying the buffers of short-lived senders out of their arenas.
//!
//! A process that keeps one small buffer from each of many dead workers would keep each worker's arena,
//! with its descriptor and its address space. So once it keeps a few, it copies what arrives into an arena
//! of its own. It does so only as a buffer's only holder, when nobody can tell a copy from the original.

use std::thread;
use std::time::{Duration, Instant};

use crate::buffer::handles::attachment::Attachment;
use crate::buffer::handles::buffer::Buffer;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::OpenArena;
use crate::buffer::holders::placement::allocate;
use crate::sys::fd::socket::descriptor_limit;

/// Copying starts at this many arenas of dead creators.
const ORPHANS: usize = 4;
/// A sender that has sent more is worth its arena, while descriptors are plentiful.
const BYTES_PER_ARENA: usize = 16 << 20;
/// How long a sender gets to drop what it has sent. One that keeps it is not waited for again.
const LONGEST_WAIT: Duration = Duration::from_millis(20);

/// Call it with the open arenas unlocked, and with their count of orphans.
#[inline]
pub(super) fn copy_out_if_due(attachments: &mut [Attachment], orphans: usize) {
    if orphans >= ORPHANS {
        copy_out(attachments, orphans);
    }
}

#[cold]
fn copy_out(attachments: &mut [Attachment], orphans: usize) {
    let is_scarce = || orphans >= descriptor_limit() / 4;
    let (count, deadline) = (attachments.len(), Instant::now() + LONGEST_WAIT);
    for (index, attachment) in attachments.iter_mut().enumerate() {
        let Attachment::Buffer(buffer) = attachment else { continue };
        let is_worthwhile = |open: &OpenArena, len: usize| {
            open.allocator.is_none()
                && open.blocks_held() <= count - index
                && open.copied != usize::MAX
                && (open.copied + len <= BYTES_PER_ARENA || is_scarce())
        };
        if let Some(copy) = copy_of(buffer, deadline, is_worthwhile) {
            *buffer = copy;
        }
    }
}

fn copy_of(
    buffer: &Buffer,
    deadline: Instant,
    is_worthwhile: impl Fn(&OpenArena, usize) -> bool,
) -> Option<Buffer> {
    let (original, range) = buffer.shared().ok()?;
    loop {
        let mut arenas = lock_arenas();
        let open =
            arenas.by_id.get_mut(&original.arena).filter(|open| is_worthwhile(open, original.range.len()))?;
        if open.is_only_reference(original, false) {
            open.copied += original.range.len();
            break;
        }
        if Instant::now() >= deadline {
            open.copied = usize::MAX;
            return None;
        }
        open.arena.reap_creator();
        drop(arenas);
        thread::sleep(Duration::from_micros(50));
    }
    // The whole block, so that a slice keeps its alignment.
    let copy = allocate(original.range.len(), false).ok()?;
    let has_ended = lock_arenas().by_id.get(&original.arena)?.is_only_reference(original, true);
    has_ended.then(|| {
        copy.data.copy_from(copy.range.start, &original.data, original.range.clone());
        Buffer::over(copy, range)
    })
}
