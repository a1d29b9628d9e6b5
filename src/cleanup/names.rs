//! The names of the files in a state directory. Processes of every release share them.

use std::ffi::{CStr, CString};
use std::fmt::Arguments;
use std::io::Write;

use uuid::Uuid;

pub(super) const ARENA: &str = ".arena";
pub(super) const OWNER: &str = ".lease";
pub(super) const WORK: &str = ".work";

pub(super) fn file_name(id: Uuid, suffix: &str) -> CString {
    CString::new(format!("{}{suffix}", id.simple())).unwrap_or_default()
}

/// A short file name on the stack.
pub(super) struct ShortName([u8; 64]);

impl ShortName {
    pub(super) fn new(text: Arguments<'_>) -> Self {
        let mut bytes = [0; 64];
        let _ = (&mut bytes[..63]).write_fmt(text);
        Self(bytes)
    }

    pub(super) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}
