//! The ways to create and attach.

use std::path::Path;

use nix::errno::Errno;

use super::array::element::bytes_of;
use super::array::raw;
use super::directory::{Name, Noun};
use super::{Array, Directory, Element, Layout, Order, RawArray, SharedDict, dict};
use crate::cleanup::{Draft, Workspace};
use crate::error::{Error, Result};
use crate::sys::files::Access;

/// Choices for creating and attaching, in the manner of [`std::fs::OpenOptions`].
///
/// A name is 1 to 250 bytes, has no `/` or NUL, and does not begin with a dot.
///
/// ```
/// use shmpipe::named::{Options, Order};
///
/// # let name = &format!("matrix-{}", std::process::id());
/// Options::new().temporary(true).order(Order::Fortran).create_from(name, &[2, 2], &[1u8, 2, 3, 4])?;
/// let matrix = Options::new().read_only(true).attach::<u8>(name)?;
/// assert_eq!(matrix.get(&[0, 1])?, 3);
/// assert!(matrix.set(&[0, 1], 0).is_err());
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    directory: Option<Directory>,
    order: Order,
    temporary: bool,
    replace: bool,
    read_only: bool,
}

impl Options {
    /// The default directory, C order, a name that stays until it is removed, and writing allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where the name is.
    pub fn directory(self, directory: Directory) -> Self {
        Self { directory: Some(directory), ..self }
    }

    /// The order of an array from [`Options::create`] or [`Options::create_from`].
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Whether a new name goes when this process ends, however it ends. Its children do not keep it.
    pub fn temporary(self, temporary: bool) -> Self {
        Self { temporary, ..self }
    }

    /// Whether creating takes over a name that is in use, in one step. Otherwise that is [`Error::AlreadyExists`].
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// Whether arrays are mapped for reading only, those in a dict too. A dict's keys can still be changed.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Makes an array of zeros. Its space is reserved: if there is too little, that is [`Error::Exhausted`].
    pub fn create<T: Element>(&self, name: &str, shape: &[usize]) -> Result<Array<T>> {
        self.create_raw(name, &Layout::new(T::dtype(), shape, self.order)?, None)?.typed()
    }

    /// Makes an array of `elements`, given in memory order. Nobody can attach it before it is whole.
    pub fn create_from<T: Element>(&self, name: &str, shape: &[usize], elements: &[T]) -> Result<Array<T>> {
        let layout = Layout::new(T::dtype(), shape, self.order)?;
        self.create_raw(name, &layout, Some(bytes_of(elements)))?.typed()
    }

    /// Makes an array of any element type, from its bytes or of zeros.
    pub fn create_raw(&self, name: &str, layout: &Layout, data: Option<&[u8]>) -> Result<RawArray> {
        let name = self.name(Noun::Array, name)?;
        self.publish(&name, |draft| {
            let (dir, draft) = draft.location();
            let file = dir.create_file(draft).map_err(|errno| name.failure("create", errno))?;
            raw::write(&name.directory.0, &file, layout, data, &[])?;
            RawArray::attach(&file, self.access(), name.path.clone())
        })
    }

    /// Attaches an array, and checks that it holds `T`s.
    pub fn attach<T: Element>(&self, name: &str) -> Result<Array<T>> {
        self.attach_raw(name)?.typed()
    }

    /// Attaches an array of any element type.
    pub fn attach_raw(&self, name: &str) -> Result<RawArray> {
        let name = self.name(Noun::Array, name)?;
        let file = name.open_directory()?.open_file(&name.file, self.access());
        RawArray::attach(&file.map_err(|errno| name.failure("attach", errno))?, self.access(), name.path)
    }

    /// Attaches the `.npy` file at any path, following links. [`RawArray::typed`] checks its type.
    ///
    /// ```
    /// use shmpipe::named::Options;
    ///
    /// # let name = &format!("saved-{}", std::process::id());
    /// # let made = Options::new().temporary(true).create_from(name, &[2], &[0.5, 1.5])?;
    /// # let path = made.path();
    /// let saved = Options::new().read_only(true).open(path)?.typed::<f64>()?;
    /// assert_eq!(saved.to_vec(), [0.5, 1.5]);
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn open(&self, path: impl AsRef<Path>) -> Result<RawArray> {
        let path = std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned());
        match self.access().open(&path) {
            Ok(file) => RawArray::attach(&file, self.access(), path),
            Err(Errno::ENOENT) => Err(Error::NotFound(format!("there is no file {path:?}"))),
            Err(errno) => Err(Error::os(format!("open {path:?}"), errno)),
        }
    }

    /// Makes an empty dict.
    pub fn create_dict(&self, name: &str) -> Result<SharedDict> {
        let name = self.name(Noun::Dict, name)?;
        self.publish(&name, |draft| dict::create_root(draft, &name))?;
        Ok(SharedDict::root(name, self.access()))
    }

    /// Attaches a dict, in the same short time whatever it holds.
    pub fn attach_dict(&self, name: &str) -> Result<SharedDict> {
        let dict = SharedDict::root(self.name(Noun::Dict, name)?, self.access());
        dict.check().map(|()| dict)
    }

    fn name(&self, noun: Noun, text: &str) -> Result<Name> {
        Name::new(&self.directory.clone().unwrap_or_default(), noun, text)
    }

    fn access(&self) -> Access {
        if self.read_only { Access::Read } else { Access::ReadWrite }
    }

    /// Builds something out of sight, and then gives it its name in one step.
    fn publish<T>(&self, name: &Name, build: impl FnOnce(&Draft<'_>) -> Result<T>) -> Result<T> {
        let workspace = Workspace::open(&name.directory.0)?;
        if !self.replace && workspace.is_taken(&name.file) {
            return Err(name.failure("create", Errno::EEXIST));
        }
        let draft = workspace.draft();
        let built = build(&draft)?;
        draft
            .publish(&name.file, self.replace, self.temporary)
            .map_err(|errno| name.failure("create", errno))?;
        Ok(built)
    }
}

impl<T: Element> Array<T> {
    /// Makes an array of zeros in the default directory, in C order. [`Options`] has the other ways.
    pub fn create(name: &str, shape: &[usize]) -> Result<Self> {
        Options::new().create(name, shape)
    }

    /// Attaches an array in the default directory, for reading and writing.
    pub fn attach(name: &str) -> Result<Self> {
        Options::new().attach(name)
    }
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
}
