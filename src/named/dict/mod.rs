//! A dict that any number of processes use at once, stored as a directory tree.

mod change;
mod format;
mod key;
mod tree;
mod value;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

pub use key::Key;
pub use value::{NewValue, Snapshot, Value};

use self::format::{DEEPEST, Stored};
use super::directory::Name;
use super::{Directory, Options};
use crate::cleanup::Draft;
use crate::error::{During, Result};
use crate::sys::files::Access;

/// A map from [`Key`]s to byte strings, arrays and further dicts, which processes attach by name.
///
/// Any number of them write, read and list at once, with no lock. A reader gets a whole old value or a
/// whole new one, even if the writer is killed. Nothing is read that another user could have written.
///
/// This handle is only a name and a path of keys: it holds no descriptor and caches nothing, and dropping
/// it leaves the contents. Once its dict is removed, calls fail with [`Error::NotFound`](crate::Error::NotFound).
///
/// ```
/// use shmpipe::named::{SharedDict, Value};
///
/// # let name = &format!("survey-{}", std::process::id());
/// let survey = SharedDict::create(name)?;
/// survey.insert("telescope", b"north")?;
/// survey.add_subdict(7)?.add_array::<f32>("image", &[16, 16])?.set(&[0, 1], 0.5)?;
///
/// // In any other process of this user:
/// let Some(Value::Array(image)) = SharedDict::attach(name)?.subdict(7).get("image")? else { panic!() };
/// assert_eq!(image.typed::<f32>()?.get(&[0, 1])?, 0.5);
/// survey.delete()?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SharedDict {
    root: Arc<Name>,
    /// The way from the root to this dict.
    keys: Vec<Key>,
    path: PathBuf,
    access: Access,
}

impl SharedDict {
    /// Makes an empty dict in the default directory. [`Options::create_dict`] has the other ways.
    pub fn create(name: &str) -> Result<Self> {
        Options::new().create_dict(name)
    }

    /// Attaches a dict in the default directory.
    pub fn attach(name: &str) -> Result<Self> {
        Options::new().attach_dict(name)
    }

    pub(super) fn root(name: Name, access: Access) -> Self {
        Self::at(Arc::new(name), Vec::new(), access)
    }

    fn at(root: Arc<Name>, keys: Vec<Key>, access: Access) -> Self {
        let path =
            keys.iter().fold(root.path.clone(), |path, key| format::child_path(&path, &key.file_name()));
        Self { root, keys, path, access }
    }

    /// The name of the outermost dict.
    pub fn name(&self) -> &str {
        &self.root.text
    }

    /// The directory that the name is in.
    pub fn directory(&self) -> &Directory {
        &self.root.directory
    }

    /// The keys that lead from the outermost dict to this one.
    #[doc(hidden)]
    pub fn key_path(&self) -> &[Key] {
        &self.keys
    }

    /// Where its entries are on file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A handle on whichever sub-dict is under `key` when the handle is used. Nothing is read or made now.
    pub fn subdict(&self, key: impl Into<Key>) -> Self {
        Self::at(self.root.clone(), [&self.keys[..], &[key.into()]].concat(), self.access)
    }

    /// Fails unless the dict exists, is this user's alone, and has a format that this release knows.
    pub fn check(&self) -> Result<()> {
        self.version()?;
        self.open().map(drop)
    }

    /// The value under `key`.
    pub fn get(&self, key: impl Into<Key>) -> Result<Option<Value>> {
        let key = key.into();
        let name = key.file_name();
        if let Some((file, status)) = self.open_directly(&name) {
            let stored = format::read_file(&file, status, &key, &name, self.access, &self.path)?;
            return Ok(Some(self.value(key, stored)));
        }
        let stored = self.find(|dir| format::read((dir, &name), &key, self.access, &self.path))?;
        Ok(stored.map(|stored| self.value(key, stored)))
    }

    fn value(&self, key: Key, stored: Stored) -> Value {
        match stored {
            Stored::Bytes(bytes) => Value::Bytes(bytes),
            Stored::Array(array) => Value::Array(array),
            Stored::Dict(_) => Value::Dict(self.subdict(key)),
        }
    }

    /// Whether there is a value under `key`. The value is not read.
    pub fn contains_key(&self, key: impl Into<Key>) -> Result<bool> {
        let name = key.into().file_name();
        Ok(self.find(|dir| unless_missing(dir.status(&name), "look up a key"))?.is_some())
    }

    /// The keys as of one instant: booleans, then integers, then strings, each in ascending order.
    pub fn keys(&self) -> Result<Vec<Key>> {
        self.read_whole(|dir| format::keys(dir, &self.path))
    }

    /// The number of keys. It lists them.
    pub fn len(&self) -> Result<usize> {
        self.keys().map(|keys| keys.len())
    }

    /// Whether there is no key.
    pub fn is_empty(&self) -> Result<bool> {
        self.len().map(|len| len == 0)
    }

    /// Reads every entry, to any depth. A dict that is replaced meanwhile comes out all old or all new.
    pub fn snapshot(&self) -> Result<Vec<(Key, Snapshot)>> {
        self.read_whole(|dir| tree::read_entries(dir, &self.path, self.access, DEEPEST))
    }
}

/// Handles are equal if they lead to the same place.
impl PartialEq for SharedDict {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

impl Eq for SharedDict {}

pub(super) fn create_root(draft: &Draft<'_>, name: &Name) -> Result<()> {
    let (parent, draft) = draft.location();
    format::write_root(&name.directory.0, parent, draft)
}

fn unless_missing<T>(result: nix::Result<T>, action: &str) -> Result<Option<T>> {
    match result {
        Err(Errno::ENOENT) => Ok(None),
        result => result.map(Some).during(action),
    }
}
