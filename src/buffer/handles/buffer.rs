//! The handle that users hold.

use std::fmt;
use std::ops::{Range, RangeBounds};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, RwLockReadGuard};

use super::frozen::FrozenBuffer;
use super::range::part_of;
use crate::buffer::holders::lock::{hold_off_forks, lock_arenas};
use crate::buffer::holders::placement::{ALIGN, allocate};
use crate::buffer::holders::reference::Reference;
use crate::error::{Error, Result};
use crate::sys::files::check_memory;
use crate::sys::lock;

/// Bytes that several processes can read and write.
///
/// Clones and slices are handles to the same bytes. Another process can change them at any time, so the
/// safe methods copy in and out. Holders agree among themselves on who writes when; a message orders all
/// that its sender wrote before it.
///
/// ```
/// let buffer = shmpipe::Buffer::new(4096)?;
/// buffer.slice(100..)?.write_at(0, b"hello")?;
///
/// let mut word = [0; 5];
/// buffer.read_at(100, &mut word)?;
/// assert_eq!(&word, b"hello");
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Buffer {
    storage: Arc<Storage>,
    /// Within the storage.
    range: Range<usize>,
}

enum Storage {
    /// In shared memory from the start. Apart from `Movable`, as setting its cell slows every receive.
    Shared(Reference),
    Movable {
        moved: OnceLock<Reference>,
        /// The bytes until `moved` is set, which happens under this lock.
        heap: Mutex<Vec<u8>>,
    },
}

enum Memory<'a> {
    Shared(&'a Reference),
    Heap { heap: MutexGuard<'a, Vec<u8>>, _no_fork: RwLockReadGuard<'static, ()> },
}

impl Buffer {
    /// In shared memory, a buffer that is not a slice starts at a multiple of this.
    pub const ALIGN: usize = ALIGN;

    /// Allocates `len` zeroed bytes in shared memory.
    ///
    /// It fails with [`Error::TooLarge`] above the machine's memory and swap, or its cgroup's limit.
    pub fn new(len: usize) -> Result<Self> {
        allocate(len, true).map(|reference| Self::over(reference, 0..len))
    }

    /// As [`new`](Self::new), without clearing what this process's earlier buffers left in the memory.
    pub fn for_overwrite(len: usize) -> Result<Self> {
        allocate(len, false).map(|reference| Self::over(reference, 0..len))
    }

    /// Allocates a copy of `bytes` in shared memory.
    pub fn copy_from_slice(bytes: &[u8]) -> Result<Self> {
        copy_to_arena(bytes).map(|reference| Self::over(reference, 0..bytes.len()))
    }

    /// A handle to the `len` bytes at `start`, if they lie within one shared buffer that this process
    /// holds. It takes a library that knows only pointers back to something that can be sent.
    ///
    /// ```
    /// use shmpipe::Buffer;
    ///
    /// let buffer = Buffer::copy_from_slice(b"one two")?;
    /// let found = Buffer::containing(buffer.as_ptr().wrapping_add(4), 3).unwrap();
    /// assert_eq!(found.to_vec(), b"two");
    /// assert!(Buffer::containing(b"elsewhere".as_ptr(), 3).is_none());
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn containing(start: *const u8, len: usize) -> Option<Self> {
        let (held, offset) = lock_arenas().find(start.addr(), len)?;
        let start = offset - held.range.start;
        Some(Self::over(Reference::new(held), start..start + len))
    }

    /// `range` counts from the start of the block.
    #[inline]
    pub(in crate::buffer) fn over(reference: Reference, range: Range<usize>) -> Self {
        Self { storage: Arc::new(Storage::Shared(reference)), range }
    }

    /// The number of bytes.
    pub fn len(&self) -> usize {
        self.range.len()
    }

    /// Whether it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    /// A handle to a part of it, which keeps the whole alive. It fails if `range` is out of bounds.
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Result<Self> {
        Ok(Self { storage: self.storage.clone(), range: part_of(&self.range, range)? })
    }

    /// Whether it is in shared memory. Only a buffer made from a `Vec` starts outside.
    pub fn is_shared(&self) -> bool {
        matches!(self.memory(), Memory::Shared(_))
    }

    /// Moves it into shared memory, as sending it does. Every handle and slice follows.
    ///
    /// ```
    /// let buffer = shmpipe::Buffer::from(vec![1, 2, 3]);
    /// let tail = buffer.slice(1..)?;
    /// buffer.share()?;
    /// assert!(tail.is_shared());
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn share(&self) -> Result<()> {
        self.shared().map(drop)
    }

    /// Its block, and its place in that.
    #[inline]
    pub(in crate::buffer) fn shared(&self) -> Result<(&Reference, Range<usize>)> {
        let reference = match &*self.storage {
            Storage::Shared(reference) => reference,
            Storage::Movable { moved, .. } => match self.memory() {
                Memory::Shared(reference) => reference,
                Memory::Heap { ref mut heap, .. } => {
                    let reference = copy_to_arena(heap)?;
                    **heap = Vec::new();
                    moved.get_or_init(|| reference)
                }
            },
        };
        Ok((reference, self.range.clone()))
    }

    #[inline]
    fn memory(&self) -> Memory<'_> {
        match &*self.storage {
            Storage::Shared(reference) => Memory::Shared(reference),
            Storage::Movable { moved, heap } => moved.get().map(Memory::Shared).unwrap_or_else(|| {
                let _no_fork = hold_off_forks();
                let heap = lock(heap);
                moved.get().map_or(Memory::Heap { heap, _no_fork }, Memory::Shared)
            }),
        }
    }

    /// Changes the length of a buffer that is still on the heap, adding zeros. It fails for a shared
    /// buffer, and for one that has other handles.
    pub fn resize(&mut self, len: usize) -> Result<()> {
        if self.is_shared() {
            return Err(Error::InvalidInput(
                "a shared buffer cannot be resized; copy it into a new one".into(),
            ));
        }
        let Some(Storage::Movable { heap, .. }) = Arc::get_mut(&mut self.storage) else {
            return Err(Error::InUse("a buffer cannot be resized while it has clones or slices".into()));
        };
        check_memory(len as u64)?;
        let (mut heap, start) = (lock(heap), self.range.start);
        heap.truncate(self.range.end);
        heap.try_reserve(len.saturating_sub(self.range.len()))
            .map_err(|_| Error::exhausted(format!("cannot allocate {len} bytes on the heap")))?;
        heap.resize(start + len, 0);
        self.range.end = start + len;
        Ok(())
    }

    /// Fills `into` with the bytes at `offset`. It fails if they are out of bounds.
    pub fn read_at(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        let range = part_of(&self.range, offset..offset.saturating_add(into.len()))?;
        self.copy_out(range, into);
        Ok(())
    }

    fn copy_out(&self, range: Range<usize>, into: &mut [u8]) {
        match self.memory() {
            Memory::Shared(block) => block.data.read(block.range.start + range.start, into),
            Memory::Heap { ref heap, .. } => into.copy_from_slice(&heap[range]),
        }
    }

    /// Copies `bytes` to `offset`. It fails, and writes nothing, if they do not fit.
    pub fn write_at(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        let range = part_of(&self.range, offset..offset.saturating_add(bytes.len()))?;
        match self.memory() {
            Memory::Shared(block) => block.data.write(block.range.start + range.start, bytes),
            Memory::Heap { ref mut heap, .. } => heap[range].copy_from_slice(bytes),
        }
        Ok(())
    }

    /// Sets every byte.
    pub fn fill(&self, byte: u8) {
        match self.memory() {
            Memory::Shared(block) => block
                .data
                .fill(block.range.start + self.range.start..block.range.start + self.range.end, byte),
            Memory::Heap { ref mut heap, .. } => heap[self.range.clone()].fill(byte),
        }
    }

    /// A copy of its bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len()];
        self.copy_out(self.range.clone(), &mut bytes);
        bytes
    }

    /// A sealed copy of its present contents.
    ///
    /// ```
    /// let draft = shmpipe::Buffer::copy_from_slice(b"weights")?;
    /// let frozen = draft.freeze()?;
    /// draft.fill(0);
    /// assert_eq!(&frozen[..], b"weights");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn freeze(&self) -> Result<FrozenBuffer> {
        const CHUNK: usize = 256 << 10;
        let mut chunk = vec![0; CHUNK.min(self.len())];
        FrozenBuffer::create(self.len(), |file| {
            self.range.clone().step_by(CHUNK).try_for_each(|start| {
                let chunk = &mut chunk[..CHUNK.min(self.range.end - start)];
                self.copy_out(start..start + chunk.len(), chunk);
                file.write_all(chunk)
            })
        })
    }

    /// Its first byte, for reading and writing. A shared buffer's pointer is valid while any handle to
    /// it lives in this process; that of one on the heap only until it is shared or resized.
    pub fn as_ptr(&self) -> *mut u8 {
        match self.memory() {
            Memory::Shared(block) => block.data.span(block.range.start + self.range.start, self.len()),
            Memory::Heap { ref mut heap, .. } => heap.as_mut_ptr().wrapping_add(self.range.start),
        }
    }

    /// Its bytes, in place.
    ///
    /// # Safety
    /// While the slice lives, no handle in any process may write these bytes, and a buffer on the heap
    /// must not be written or shared at all.
    pub unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: the bytes are mapped and initialised, and the caller rules out writers.
        unsafe { std::slice::from_raw_parts(self.as_ptr(), self.len()) }
    }

    /// Its bytes, in place and writable.
    ///
    /// # Safety
    /// While the slice lives, no other handle in any process may read or write these bytes, and a buffer
    /// on the heap must not be used through another handle at all.
    pub unsafe fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: the bytes are mapped and initialised, and the caller rules out all other access.
        unsafe { std::slice::from_raw_parts_mut(self.as_ptr(), self.len()) }
    }
}

/// A buffer on the heap, with no copy. It moves into shared memory when it is first sent.
impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            range: 0..bytes.len(),
            storage: Arc::new(Storage::Movable { moved: OnceLock::new(), heap: bytes.into() }),
        }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer").field("len", &self.len()).field("shared", &self.is_shared()).finish()
    }
}

fn copy_to_arena(bytes: &[u8]) -> Result<Reference> {
    let reference = allocate(bytes.len(), false)?;
    reference.data.write(reference.range.start, bytes);
    Ok(reference)
}
