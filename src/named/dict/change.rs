//! Changing a dict. Each change is one rename or unlink.

use nix::errno::Errno;

use super::format::{self, DEEPEST, Stored};
use super::tree::{self, unless_missing};
use super::{Key, NewValue, SharedDict, Snapshot, Value};
use crate::cleanup::{Draft, Workspace};
use crate::error::{During, Error, Result};
use crate::named::directory::Name;
use crate::named::{Array, Element, Layout, Order, RawArray};
use crate::sys::files::{Dir, EntryKind, Status};

impl SharedDict {
    /// Stores a value, in one step, over any that is under `key`.
    pub fn insert<'a>(&self, key: impl Into<Key>, value: impl Into<NewValue<'a>>) -> Result<()> {
        let (key, workspace) = (key.into(), self.workspace()?);
        self.publish(&self.draft(&workspace, &key, &value.into())?, &key)
    }

    /// Returns the value under `key`, after storing `value` if there was none. Of any number of processes
    /// that race to do so, one stores its value, and all get that one.
    pub fn get_or_insert<'a>(&self, key: impl Into<Key>, value: impl Into<NewValue<'a>>) -> Result<Value> {
        let (key, value) = (key.into(), value.into());
        loop {
            if let Some(found) = self.get(&key)? {
                return Ok(found);
            }
            let workspace = self.workspace()?;
            let stored = self.read_whole(|dir| {
                let draft = self.draft(&workspace, &key, &value)?;
                let own = self.read_draft(&draft, &key)?;
                match draft.publish_new(dir, &key.file_name()) {
                    Err(Errno::EEXIST | Errno::ENOENT) => Ok(None),
                    published => published.during("store a dict's value").map(|()| Some(own)),
                }
            })?;
            if let Some(own) = stored {
                return Ok(self.value(key, own));
            }
        }
    }

    /// Makes an array of zeros in place, in C order, over any value that is under `key`.
    pub fn add_array<T: Element>(&self, key: impl Into<Key>, shape: &[usize]) -> Result<Array<T>> {
        self.add_raw_array(key, &Layout::new(T::dtype(), shape, Order::C)?)?.typed()
    }

    /// As [`SharedDict::add_array`], with any element type and order.
    pub fn add_raw_array(&self, key: impl Into<Key>, layout: &Layout) -> Result<RawArray> {
        let (key, workspace) = (key.into(), self.workspace()?);
        let draft = self.draft(&workspace, &key, &NewValue::Array(layout.clone(), None))?;
        // Attached first, as another process may replace it the moment that it has its name.
        let Stored::Array(array) = self.read_draft(&draft, &key)? else { return Err(self.lost_draft()) };
        self.publish(&draft, &key).map(|()| array)
    }

    /// Makes an empty sub-dict, over any value that is under `key`.
    pub fn add_subdict(&self, key: impl Into<Key>) -> Result<Self> {
        let key = key.into();
        self.insert(&key, NewValue::Dict(Vec::new())).map(|()| self.subdict(key))
    }

    /// Removes the value under `key` without reading it. False if there was none.
    pub fn remove(&self, key: impl Into<Key>) -> Result<bool> {
        let name = key.into().file_name();
        let removed = self.find(|dir| match dir.unlink(&name) {
            Err(Errno::EISDIR) => {
                unless_missing(self.workspace()?.draft().withdraw(dir, &name), "remove a key")
            }
            unlinked => unless_missing(unlinked, "remove a key"),
        })?;
        Ok(removed.is_some())
    }

    /// Removes the value under `key` and returns it. Of any number of processes that race, one gets it.
    pub fn take(&self, key: impl Into<Key>) -> Result<Option<Snapshot>> {
        let (key, workspace) = (key.into(), self.workspace()?);
        let (name, draft) = (key.file_name(), workspace.draft());
        if self.find(|dir| unless_missing(draft.withdraw(dir, &name), "remove a key"))?.is_none() {
            return Ok(None);
        }
        let taken = tree::read_entry(draft.location(), &key, &self.path, self.access, DEEPEST);
        // What cannot be read goes back, unless the key has a newer value.
        taken.inspect_err(|_| _ = self.open().map(|dir| draft.publish_new(&dir, &name)))
    }

    /// Removes the values one by one.
    pub fn clear(&self) -> Result<()> {
        self.keys()?.into_iter().try_for_each(|key| self.remove(key).map(drop))
    }

    /// Removes the dict itself, in one step: its name, or a sub-dict's key. Attached arrays keep working.
    pub fn delete(&self) -> Result<()> {
        let Some((key, above)) = self.keys.split_last() else { return self.delete_root() };
        let workspace = self.workspace()?;
        self.open()?;
        let withdrawn = workspace.draft().withdraw(&self.open_levels(above.len())?, &key.file_name());
        unless_missing(withdrawn, "delete a sub-dict")?.ok_or_else(|| self.gone())
    }

    fn delete_root(&self) -> Result<()> {
        let (name, failure) = (&self.root.file, |errno| self.root.failure("delete", errno));
        let names = self.root.open_directory()?;
        let status = names.status(name).map_err(failure)?;
        // A file or directory that only happens to be called NAME.dict is somebody's data.
        if names
            .subdir(name)
            .is_ok_and(|root| !format::is_marked(&root) && format::is_at(&root, &names, name))
            || status.kind != EntryKind::Directory
        {
            return Err(Error::NotFound(format!("{:?} is not a shared dict", self.path)));
        }
        let workspace = Workspace::open(&self.directory().0)?;
        workspace.draft().withdraw(&names, name).map_err(failure)?;
        workspace.state().drop_marker(status.identity);
        Ok(())
    }

    /// Fails for a dict that is gone, before it would create the directory again.
    fn workspace(&self) -> Result<Workspace> {
        if Status::of_path(&self.root.path).is_err() {
            self.open_levels(0)?;
        }
        Workspace::open(&self.directory().0)
    }

    fn draft<'a>(&self, workspace: &'a Workspace, key: &Key, value: &NewValue<'_>) -> Result<Draft<'a>> {
        let (draft, room) = (workspace.draft(), DEEPEST.saturating_sub(self.keys.len()));
        format::write(&self.directory().0, draft.location(), key, value, room).map(|()| draft)
    }

    fn read_draft(&self, draft: &Draft<'_>, key: &Key) -> Result<Stored> {
        format::read(draft.location(), key, self.access, &self.path)?.ok_or_else(|| self.lost_draft())
    }

    fn publish(&self, draft: &Draft<'_>, key: &Key) -> Result<()> {
        let publish =
            |dir: &Dir| unless_missing(draft.publish_over(dir, &key.file_name()), "store a dict's value");
        self.find(publish)?.ok_or_else(|| self.lost_draft())
    }

    fn lost_draft(&self) -> Error {
        Error::NotFound(format!("someone emptied {:?} while a value was written", self.directory().path()))
    }
}

pub(in crate::named) fn create_root(draft: &Draft<'_>, name: &Name) -> Result<()> {
    let (parent, draft) = draft.location();
    format::write_root(&name.directory.0, parent, draft)
}
