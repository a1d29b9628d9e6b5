//! A dict's keys, and the file names that stand for them.

use std::cmp::Ordering;
use std::ffi::{CStr, CString, OsStr};
use std::fmt;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

const LONGEST_FILE_NAME: usize = 200;
const HASHED: &[u8] = b"h-";

/// A string, an integer or a boolean. Keys of different types always differ: `1`, `"1"` and `true` are three.
///
/// ```
/// use shmpipe::named::Key;
///
/// assert_eq!(Key::from("a/b").as_str(), Some("a/b"));
/// assert_eq!(Key::from(7).as_int(), Some(7));
/// assert_ne!(Key::from(1), Key::from(true));
/// assert!(Key::from(9) < Key::from(10));
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(Vec<u8>);

impl Key {
    /// Reads the stored form: `s-` and any bytes, `i-` and a decimal integer of any size, `b-true` or
    /// `b-false`. It also covers Python's keys that Rust's types cannot hold.
    pub fn from_encoded(encoded: impl Into<Vec<u8>>) -> Result<Self> {
        let encoded = encoded.into();
        match &encoded[..] {
            [b's', b'-', ..] | b"b-true" | b"b-false" | b"i-0" => Ok(Self(encoded)),
            [b'i', b'-', b'-', b'1'..=b'9', digits @ ..] | [b'i', b'-', b'1'..=b'9', digits @ ..]
                if digits.iter().all(u8::is_ascii_digit) =>
            {
                Ok(Self(encoded))
            }
            _ => Err(Error::InvalidInput("these bytes are not an encoded key".to_owned())),
        }
    }

    /// The stored form. See [`Key::from_encoded`].
    pub fn as_encoded(&self) -> &[u8] {
        &self.0
    }

    /// The string, if it is one and is valid UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.0.strip_prefix(b"s-")?).ok()
    }

    /// The integer, if it is one and fits.
    pub fn as_int(&self) -> Option<i128> {
        std::str::from_utf8(self.0.strip_prefix(b"i-")?).ok()?.parse().ok()
    }

    /// The boolean, if it is one.
    pub fn as_bool(&self) -> Option<bool> {
        self.0.strip_prefix(b"b-").map(|word| word == b"true")
    }

    /// The stored form with awkward bytes as `%XX`; or, if that is too long, its hash.
    pub(super) fn file_name(&self) -> CString {
        let mut name = Vec::with_capacity(self.0.len().min(LONGEST_FILE_NAME) + 1);
        for &byte in self.0.iter().take(LONGEST_FILE_NAME + 1) {
            if byte.is_ascii_control() || b"/%".contains(&byte) {
                let _ = write!(name, "%{byte:02X}");
            } else {
                name.push(byte);
            }
        }
        if name.len() > LONGEST_FILE_NAME {
            name = HASHED.to_vec();
            hmac_sha256::Hash::hash(&self.0).iter().for_each(|byte| _ = write!(name, "{byte:02x}"));
        }
        CString::new(name).unwrap_or_default()
    }

    /// `None` for a hashed name, and for a file that is no entry.
    pub(super) fn from_file_name(name: &CStr) -> Option<Self> {
        let mut pieces = name.to_bytes().split(|&byte| byte == b'%');
        let mut encoded = pieces.next()?.to_vec();
        for piece in pieces {
            let (digits, rest) = piece.split_at_checked(2)?;
            encoded.push(u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()?);
            encoded.extend(rest);
        }
        Self::from_encoded(encoded).ok().filter(|key| *key.file_name() == *name)
    }
}

/// Booleans, then integers, then strings, each in ascending order.
impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_magnitude = |left: &[u8], right: &[u8]| (left.len(), left).cmp(&(right.len(), right));
        match (&self.0[..], &other.0[..]) {
            (left @ [b'i', _, b'-', ..], right @ [b'i', _, b'-', ..]) => by_magnitude(right, left),
            (left @ [b'i', _, b'0'..=b'9', ..], right @ [b'i', _, b'0'..=b'9', ..]) => {
                by_magnitude(left, right)
            }
            // A minus sign comes before every digit.
            (left, right) => left.cmp(right),
        }
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub(super) fn is_hashed(name: &CStr) -> bool {
    name.to_bytes().starts_with(HASHED)
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        Self([b"s-", text.as_bytes()].concat())
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<bool> for Key {
    fn from(value: bool) -> Self {
        Self(format!("b-{value}").into())
    }
}

impl From<&Self> for Key {
    fn from(key: &Self) -> Self {
        key.clone()
    }
}

macro_rules! from_integers {
    ($($type:ty)*) => {$(
        impl From<$type> for Key {
            fn from(value: $type) -> Self {
                Self(format!("i-{value}").into())
            }
        }
    )*};
}

from_integers!(i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize);

impl fmt::Debug for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = String::from_utf8_lossy(&self.0[2..]);
        if self.0[0] == b's' { text.fmt(out) } else { out.write_str(&text) }
    }
}

pub(super) fn child_path(parent: &Path, name: &CStr) -> PathBuf {
    parent.join(OsStr::from_bytes(name.to_bytes()))
}
