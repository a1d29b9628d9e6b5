//! A mapped `.npy` file of any element type.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cleanup::DirPath;
use crate::error::{During, Error, Result};
use crate::named::npy::header;
use crate::named::{Dtype, Layout, Order};
use crate::sys::files::{Access, EntryKind, Identity, Status};
use crate::sys::memory::copy::snapshot;
use crate::sys::memory::mapping::Mapping;

/// An attached array whose element type is known only at run time.
///
/// It holds no descriptor, and keeps working when its name is unlinked or replaced. Clones share one mapping.
///
/// ```
/// use shmpipe::named::{Layout, Options, Order};
///
/// # let name = &format!("labels-{}", std::process::id());
/// let layout = Layout::new("S4".parse()?, &[2], Order::C)?;
/// let labels = Options::new().temporary(true).create_raw(name, &layout, Some(b"left  up"))?;
/// let mut second = [0; 4];
/// labels.read_at(4, &mut second)?;
/// assert_eq!(&second, b"  up");
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RawArray(Arc<Attached>);

#[derive(Debug)]
struct Attached {
    mapping: Mapping,
    /// Where the elements start. They end within the mapping.
    offset: usize,
    layout: Layout,
    access: Access,
    path: PathBuf,
    identity: Identity,
}

impl RawArray {
    pub(in crate::named) fn attach(file: &File, access: Access, path: PathBuf) -> Result<Self> {
        let status = Status::of(file).during("inspect an array's file")?;
        if status.kind != EntryKind::File {
            return Err(Error::InvalidData(format!("cannot attach {path:?}: it is not a regular file")));
        }
        let (layout, offset) = header::read(file, status.len, &path)?;
        let map = if access == Access::Read { Mapping::read_only } else { Mapping::new };
        let mapping = map(file.as_fd(), offset + layout.byte_len())?;
        Ok(Self(Arc::new(Attached { mapping, offset, layout, access, path, identity: status.identity })))
    }

    /// The element type, shape and order together.
    pub fn layout(&self) -> &Layout {
        &self.0.layout
    }

    /// The element type.
    pub fn dtype(&self) -> &Dtype {
        self.layout().dtype()
    }

    /// The size of each dimension.
    pub fn shape(&self) -> &[usize] {
        self.layout().shape()
    }

    /// C or Fortran.
    pub fn order(&self) -> Order {
        self.layout().order()
    }

    /// Whether it was attached for reading only.
    pub fn is_read_only(&self) -> bool {
        self.0.access == Access::Read
    }

    /// Where its file was when it was attached, for `numpy.load` and the like.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The same in every process that attaches this file, and different for one that replaces it.
    #[doc(hidden)]
    pub fn file_id(&self) -> u128 {
        u128::from(self.0.identity.born) << 64 | u128::from(self.0.identity.inode)
    }

    /// The first of [`Layout::byte_len`] bytes, which other processes may change at any time. It is aligned
    /// to 64 bytes if this crate made the file. Writing to a read-only array raises `SIGSEGV`.
    pub fn as_ptr(&self) -> *mut u8 {
        self.0.mapping.as_ptr().wrapping_add(self.0.offset)
    }

    /// Fills `into` with the bytes at `offset`, which counts bytes. It fails if they are out of bounds.
    pub fn read_at(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        let source = self.span(offset, into.len())?;
        // SAFETY: the span is mapped, and any bytes that a racing writer leaves are valid.
        unsafe { snapshot(source, into.as_mut_ptr(), into.len()) };
        Ok(())
    }

    /// Copies `bytes` to `offset`, which counts bytes. It fails, and writes nothing, if they do not fit.
    pub fn write_at(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        self.check_writable()?;
        let target = self.span(offset, bytes.len())?;
        // SAFETY: the span is mapped for writing, and no safe reference points into it.
        unsafe { snapshot(bytes.as_ptr(), target, bytes.len()) };
        Ok(())
    }

    pub(in crate::named) fn check_writable(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::InvalidInput(format!("{:?} is attached read-only", self.path())));
        }
        Ok(())
    }

    fn span(&self, offset: usize, len: usize) -> Result<*mut u8> {
        let total = self.layout().byte_len();
        if offset.checked_add(len).is_none_or(|end| end > total) {
            return Err(Error::InvalidInput(format!(
                "{len} bytes from byte {offset} on lie outside the array's {total}"
            )));
        }
        Ok(self.as_ptr().wrapping_add(offset))
    }
}

/// Fills an empty file with an array: `data`, or zeros. `trailer` follows the elements.
pub(in crate::named) fn write(
    dir_path: &DirPath,
    file: &File,
    layout: &Layout,
    data: Option<&[u8]>,
    trailer: &[u8],
) -> Result<()> {
    let len = layout.byte_len();
    if let Some(given) = data.map(<[u8]>::len).filter(|&given| given != len) {
        return Err(Error::InvalidInput(format!("an array of {layout} has {len} bytes, not {given}")));
    }
    let header = header::encode(layout)?;
    write_parts(
        dir_path,
        file,
        [(&header, header.len()), (data.unwrap_or_default(), len), (trailer, trailer.len())],
    )
}

/// Reserves a file's space and writes it. Each part is its bytes and its length, made up with zeros.
pub(in crate::named) fn write_parts(
    dir_path: &DirPath,
    file: &File,
    parts: [(&[u8], usize); 3],
) -> Result<()> {
    let total = parts.iter().map(|&(_, len)| len as u64).sum();
    dir_path.reserve(file.as_fd(), 0..total, "choose a directory on a larger disk (SHMPIPE_DIR)")?;
    let mut offset = 0;
    for (bytes, len) in parts {
        file.write_all_at(bytes, offset).during("write a named file")?;
        offset += len as u64;
    }
    Ok(())
}
