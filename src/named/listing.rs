//! The arrays and dicts in a directory together: listing them, and removing either.

use std::ffi::CStr;

use super::directory::{Name, Noun};
use super::npy::header;
use super::{Directory, Layout, SharedDict};
use crate::cleanup::StateDir;
use crate::error::{Error, Result};
use crate::sys::files::{Access, Dir, EntryKind, Status};

/// One name in a [`Directory`].
///
/// ```
/// for entry in shmpipe::named::list()? {
///     println!("{}: {} bytes", entry.name, entry.size);
/// }
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The name to attach it by.
    pub name: String,
    /// What it is.
    pub kind: Kind,
    /// The bytes in its file, or in all of a dict's files.
    pub size: u64,
    /// Whether it goes when its creator ends.
    pub temporary: bool,
}

/// What an [`Entry`] is.
///
/// ```
/// use shmpipe::named::{self, Kind};
///
/// let arrays = named::list()?.into_iter().filter(|entry| matches!(entry.kind, Kind::Array(_)));
/// println!("{} arrays", arrays.count());
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Kind {
    /// A named array.
    Array(Layout),
    /// A shared dict.
    #[non_exhaustive]
    Dict {
        /// The version of its format.
        version: u32,
        /// The number of its keys.
        len: usize,
    },
    /// Something that cannot be attached, with the reason.
    Unreadable(Error),
}

impl Directory {
    /// Every array and dict, sorted by name. A directory that does not exist is empty.
    pub fn list(&self) -> Result<Vec<Entry>> {
        let Some(dir) = self.0.open()? else { return Ok(Vec::new()) };
        let state = StateDir::open(&self.0)?;
        let files = dir.snapshot().map_err(|errno| self.0.failure("list", errno))?;
        let mut entries: Vec<_> =
            files.iter().filter_map(|file| self.entry(&dir, state.as_ref(), file)).collect();
        entries.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(entries)
    }

    /// Removes whatever has this name, an array or a dict or both, even if it is damaged.
    pub fn remove(&self, name: &str) -> Result<()> {
        let dict = SharedDict::root(Name::new(self, Noun::Dict, name)?, Access::Read);
        match (self.unlink(name), dict.delete()) {
            (Err(Error::NotFound(_)), Err(Error::NotFound(_))) => {
                Err(Error::NotFound(format!("nothing is named {name:?} in {:?}", self.path())))
            }
            (Err(Error::NotFound(_)), other) | (other, Err(Error::NotFound(_))) => other,
            (array, dict) => array.and(dict),
        }
    }

    /// `None` for a file that is not a name, or has just gone.
    fn entry(&self, dir: &Dir, state: Option<&StateDir>, file: &CStr) -> Option<Entry> {
        let (noun, text) = [Noun::Array, Noun::Dict]
            .into_iter()
            .find_map(|noun| Some((noun, file.to_str().ok()?.strip_suffix(noun.suffix())?)))?;
        let name = Name::new(self, noun, text).ok()?;
        let status = dir.status(file).ok()?;
        let (kind, size) = match noun {
            Noun::Array => (array_layout(dir, &name).map(Kind::Array), status.len),
            // Someone else's file, such as a word list.
            Noun::Dict if status.kind == EntryKind::File => return None,
            Noun::Dict => match SharedDict::root(name, Access::Read).measure() {
                Ok((version, len, size)) => (Ok(Kind::Dict { version, len }), size),
                Err(error) => (Err(error), 0),
            },
        };
        if matches!(kind, Err(Error::NotFound(_))) {
            return None;
        }
        let temporary = state.is_some_and(|state| state.is_temporary(status.identity));
        Some(Entry { name: text.to_owned(), kind: kind.unwrap_or_else(Kind::Unreadable), size, temporary })
    }
}

fn array_layout(dir: &Dir, name: &Name) -> Result<Layout> {
    let opened = dir.open_file(&name.file, Access::Read).and_then(|file| Ok((Status::of(&file)?, file)));
    let (status, file) = opened.map_err(|errno| name.failure("open", errno))?;
    header::read(&file, status.len, &name.path).map(|(layout, _)| layout)
}
