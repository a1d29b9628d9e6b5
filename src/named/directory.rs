//! Where names live, and how a name becomes a file name.

use std::ffi::CString;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::cleanup::{DirPath, StateDir};
use crate::error::{During, Error, Result};
use crate::sys::files::Dir;
use crate::sys::process::setting::ForkSafeSetting;

const LONGEST_NAME: usize = 250;

static CHOSEN: ForkSafeSetting<Directory> = ForkSafeSetting::new();

/// A directory that holds named arrays and shared dicts. It is created when the first one is.
///
/// The default is the one given to [`Directory::set_default`], else the one in the environment variable
/// `SHMPIPE_DIR`, else [`Directory::memory`].
///
/// ```
/// use shmpipe::named::{Directory, Options};
///
/// # let scratch = tempfile::tempdir().unwrap();
/// let disk = Directory::at(scratch.path())?;
/// Options::new().directory(disk.clone()).create::<u8>("volume", &[64, 64, 64])?;
/// assert_eq!(disk.list()?[0].name, "volume");
/// disk.unlink("volume")?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directory(pub(super) DirPath);

impl Directory {
    /// `/dev/shm/shmpipe-UID`. It is refused unless it is this user's and closed to all others.
    pub fn memory() -> Self {
        Self(DirPath::memory())
    }

    /// Any directory, such as one on disk for data larger than memory. A relative path is fixed now.
    pub fn at(path: impl AsRef<Path>) -> Result<Self> {
        std::path::absolute(path).map(|path| Self(DirPath::at(path))).during("use the directory's path")
    }

    /// Makes this the default for the whole process.
    pub fn set_default(self) {
        CHOSEN.set(self);
    }

    /// Its absolute path. The array `NAME` is the file `NAME.npy` in it.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Removes an array's name. Those who have it attached keep it, and its space is freed after the last.
    pub fn unlink(&self, name: &str) -> Result<()> {
        let name = Name::new(self, Noun::Array, name)?;
        let dir = name.open_directory()?;
        let unlinked = dir.status(&name.file).and_then(|status| dir.unlink(&name.file).map(|()| status));
        let status = unlinked.map_err(|errno| name.failure("unlink", errno))?;
        if let Ok(Some(state)) = StateDir::open(&self.0) {
            state.drop_marker(status.identity);
        }
        Ok(())
    }

    /// Removes now what dead processes left here, and returns how many files and names that was.
    /// The [cleanup daemon](crate::cleanup) does the same unasked.
    pub fn sweep(&self) -> Result<usize> {
        self.0.sweep()
    }
}

impl Default for Directory {
    fn default() -> Self {
        let chosen = CHOSEN.get().cloned();
        chosen.unwrap_or_else(|| match std::env::var_os("SHMPIPE_DIR").filter(|path| !path.is_empty()) {
            // With no working directory a relative path stays so, and its first use says that it is missing.
            Some(path) => Self::at(&path).unwrap_or_else(|_| Self(DirPath::at(path.into()))),
            None => Self::memory(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Noun {
    Array,
    Dict,
}

impl Noun {
    pub(super) fn suffix(self) -> &'static str {
        if self == Self::Array { ".npy" } else { ".dict" }
    }
}

/// A name that is known to stay inside its directory.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Name {
    pub(super) directory: Directory,
    pub(super) text: String,
    pub(super) file: CString,
    pub(super) path: PathBuf,
    noun: Noun,
}

impl Name {
    pub(super) fn new(directory: &Directory, noun: Noun, text: &str) -> Result<Self> {
        if text.len() > LONGEST_NAME {
            return Err(Error::too_large("the name", text.len() as u64, LONGEST_NAME as u64));
        }
        let refuse = |fault| Err(Error::InvalidInput(format!("the name {text:?} {fault}")));
        let file = format!("{text}{}", noun.suffix());
        let path = directory.path().join(&file);
        match CString::new(file) {
            _ if text.is_empty() => refuse("is empty"),
            _ if text.contains('/') => refuse("holds a slash; give the directory apart from the name"),
            _ if text.starts_with('.') => refuse("begins with a dot"),
            Err(_) => refuse("holds a NUL"),
            Ok(file) => Ok(Self { directory: directory.clone(), text: text.to_owned(), file, path, noun }),
        }
    }

    pub(super) fn open_directory(&self) -> Result<Dir> {
        self.directory.0.open()?.ok_or_else(|| self.failure("open", Errno::ENOENT))
    }

    /// `action` completes the sentence "cannot ... the array".
    pub(super) fn failure(&self, action: &str, errno: Errno) -> Error {
        let noun = if self.noun == Noun::Array { "array" } else { "dict" };
        let (name, directory) = (&self.text, self.directory.path());
        match errno {
            Errno::ENOENT => {
                let why = if directory.exists() {
                    "it was never made, was removed, or was temporary and its creator has ended"
                } else {
                    "the directory does not exist: nothing was made there, or someone has removed it"
                };
                Error::NotFound(format!("no {noun} named {name:?} in {directory:?}; {why}"))
            }
            Errno::EEXIST => Error::AlreadyExists(format!(
                "the {noun} {name:?} already exists in {directory:?}; attach it, remove it, or ask to replace it"
            )),
            Errno::ELOOP => {
                Error::InvalidData(format!("{:?} is a symbolic link, which a name never follows", self.path))
            }
            _ => Error::os(format!("{action} the {noun} {name:?} in {directory:?}"), errno),
        }
    }
}
