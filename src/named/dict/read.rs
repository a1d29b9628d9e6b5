//! Reading a dict.

use super::format::{self, DEEPEST, Stored};
use super::tree::{self, unless_missing};
use super::{Key, SharedDict, Snapshot, Value};
use crate::error::Result;

impl SharedDict {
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

    pub(super) fn value(&self, key: Key, stored: Stored) -> Value {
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
