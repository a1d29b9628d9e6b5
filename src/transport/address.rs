//! Where a listener can be found.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nix::sys::socket::UnixAddr;

use crate::error::{During, Error, Result};

/// A socket address has 108 bytes, and one of them is a NUL.
const MAX_LEN: usize = 107;

/// An abstract socket name (`name`, `@name` or `shm://name`), or the absolute path of a socket file.
///
/// Abstract names leave nothing behind, and belong to one network namespace. Paths also work between
/// containers that share only a volume. Either has at most 107 bytes.
///
/// ```
/// let address: shmpipe::Address = "@render".parse()?;
/// assert_eq!(address.to_string(), "shm://render");
/// assert_eq!(address.as_name(), Some("render"));
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(Kind);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Abstract(String),
    Path(PathBuf),
}

impl Address {
    /// An abstract name that nobody else has: a random UUID.
    pub fn unique() -> Self {
        Self(Kind::Abstract(crate::sys::random::uuid().to_string()))
    }

    /// The abstract name, without a prefix.
    pub fn as_name(&self) -> Option<&str> {
        match &self.0 {
            Kind::Abstract(name) => Some(name),
            Kind::Path(_) => None,
        }
    }

    /// The socket file's path.
    pub fn as_path(&self) -> Option<&Path> {
        match &self.0 {
            Kind::Abstract(_) => None,
            Kind::Path(path) => Some(path),
        }
    }

    pub(super) fn to_unix(&self) -> Result<UnixAddr> {
        match &self.0 {
            Kind::Abstract(name) => UnixAddr::new_abstract(name.as_bytes()),
            Kind::Path(path) => UnixAddr::new(path),
        }
        .during("make a socket address")
    }

    /// The address in quotes, with control characters escaped, for an error message.
    pub(super) fn quoted(&self) -> String {
        format!("{:?}", self.to_string())
    }
}

fn check(text: &OsStr) -> Result<()> {
    let problem = match text.as_bytes() {
        [] => "is empty".to_owned(),
        bytes if bytes.len() > MAX_LEN => {
            format!("is too long: {} bytes, over the limit of {MAX_LEN}", bytes.len())
        }
        bytes if bytes.contains(&0) => format!("{text:?} contains a NUL"),
        _ => return Ok(()),
    };
    Err(Error::InvalidInput(format!("the address {problem}")))
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.starts_with('/') {
            return Path::new(text).to_address();
        }
        let name = match text.strip_prefix("shm://").or_else(|| text.strip_prefix('@')) {
            Some(name) => name,
            // As an abstract name these would work, and surprise whoever meant a file or a network.
            None if text.starts_with("./") || text.starts_with("../") => return Path::new(text).to_address(),
            None if text.len() <= MAX_LEN && text.contains("://") => {
                return Err(Error::InvalidInput(format!(
                    "the address {text:?} has a scheme other than shm://"
                )));
            }
            None => text,
        };
        check(name.as_ref())?;
        Ok(Self(Kind::Abstract(name.to_owned())))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Abstract(name) => write!(f, "shm://{name}"),
            Kind::Path(path) => path.display().fmt(f),
        }
    }
}

/// Strings, paths and addresses: whatever names a listener.
pub trait ToAddress {
    /// Parses and checks the address.
    fn to_address(&self) -> Result<Address>;
}

impl ToAddress for Address {
    fn to_address(&self) -> Result<Address> {
        Ok(self.clone())
    }
}

impl ToAddress for str {
    fn to_address(&self) -> Result<Address> {
        self.parse()
    }
}

impl ToAddress for String {
    fn to_address(&self) -> Result<Address> {
        self.parse()
    }
}

impl ToAddress for Path {
    fn to_address(&self) -> Result<Address> {
        check(self.as_os_str())?;
        if !self.is_absolute() {
            return Err(Error::InvalidInput(format!("the socket path {self:?} must be absolute")));
        }
        Ok(Address(Kind::Path(self.to_owned())))
    }
}

impl ToAddress for PathBuf {
    fn to_address(&self) -> Result<Address> {
        self.as_path().to_address()
    }
}

impl<T: ToAddress + ?Sized> ToAddress for &T {
    fn to_address(&self) -> Result<Address> {
        T::to_address(self)
    }
}
