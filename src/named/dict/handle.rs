//! The handle on a dict: a name, and a path of keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::key::{Key, child_path};
use crate::named::directory::{Directory, Name};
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
    pub(super) root: Arc<Name>,
    /// The way from the root to this dict.
    pub(super) keys: Vec<Key>,
    pub(super) path: PathBuf,
    pub(super) access: Access,
}

impl SharedDict {
    pub(in crate::named) fn root(name: Name, access: Access) -> Self {
        Self::at(Arc::new(name), Vec::new(), access)
    }

    pub(super) fn at(root: Arc<Name>, keys: Vec<Key>, access: Access) -> Self {
        let path = keys.iter().fold(root.path.clone(), |path, key| child_path(&path, &key.file_name()));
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
}

/// Handles are equal if they lead to the same place.
impl PartialEq for SharedDict {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

impl Eq for SharedDict {}
