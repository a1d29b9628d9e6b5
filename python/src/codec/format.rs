//! The part of pickle's protocol 5 that is written and read natively.
//!
//! It is a valid pickle, so `pickle.loads` and every release of the package can load it. An array or a
//! numpy scalar is a call that is always spelled the same way, so that the decoder can make the result
//! without the call.

use pyo3::PyErr;

/// The protocol, then a `None` that is popped again, which no other pickler writes.
pub const START: &[u8] = b"\x80\x05N0";

pub const APPENDS: u8 = b'e';
pub const BINBYTES8: u8 = 0x8e;
pub const BINFLOAT: u8 = b'G';
pub const BININT: u8 = b'J';
pub const BININT1: u8 = b'K';
pub const BINUNICODE8: u8 = 0x8d;
pub const BYTEARRAY8: u8 = 0x96;
pub const EMPTY_DICT: u8 = b'}';
pub const EMPTY_LIST: u8 = b']';
pub const GLOBAL: u8 = b'c';
pub const LONG1: u8 = 0x8a;
pub const LONG_BINGET: u8 = b'j';
pub const MARK: u8 = b'(';
pub const MEMOIZE: u8 = 0x94;
pub const NEWFALSE: u8 = 0x89;
pub const NEWTRUE: u8 = 0x88;
pub const NEXT_BUFFER: u8 = 0x97;
pub const NONE: u8 = b'N';
pub const SETITEMS: u8 = b'u';
pub const SHORT_BINBYTES: u8 = b'C';
pub const SHORT_BINUNICODE: u8 = 0x8c;
pub const STOP: u8 = b'.';
pub const TUPLE: u8 = b't';

/// Comes before a string of one letter.
pub const LETTER: &[u8] = b"\x8c\x01";

/// `numpy.ndarray(shape, letter, bytearray, 0, None, order)`
pub const ARRAY: &[u8] = b"cnumpy\nndarray\n(";
pub const IN_C_ORDER: &[u8] = b"K\0N\x8c\x01CtR";
pub const IN_FORTRAN_ORDER: &[u8] = b"K\0N\x8c\x01FtR";

/// `scalar(numpy.dtype(letter), bytes)`
pub const SCALAR: &[u8] = b"cnumpy._core.multiarray\nscalar\ncnumpy\ndtype\n";
pub const CALL_WITH_ONE: &[u8] = b"\x85R";
pub const CALL_WITH_TWO: &[u8] = b"\x86R";

/// `_view(numpy.ndarray, buffer, offset, shape, strides, letter, writeable)`
pub const VIEW: &[u8] = b"cshmpipe._arrays\n_view\n(cnumpy\nndarray\n";
pub const CALL_WITH_MARKED: &[u8] = b"tR";

/// `numpy.array(view)`, which is a private copy.
pub const COPY: &[u8] = b"cnumpy\narray\n";

/// An array with more dimensions is left to pickle.
pub const MAX_DIMENSIONS: usize = 8;

/// Why native encoding or decoding ended early.
pub enum Stop {
    /// Pickle must do all of the work.
    Unusual,
    Raised(PyErr),
}

impl From<PyErr> for Stop {
    #[cold]
    fn from(error: PyErr) -> Self {
        Self::Raised(error)
    }
}

pub type Result<T> = std::result::Result<T, Stop>;
