//! The header of a `.npy` file, in format versions 1 to 3.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::dtype::Dtype;
use super::layout::{Layout, Order};
use super::literal::{Literal, tuple_of};
use crate::error::{Error, Result};

pub(in crate::named) const MAGIC: &[u8] = b"\x93NUMPY";
const LONGEST: usize = 1 << 20;
const ALIGNMENT: usize = 64;

/// All that comes before the elements, in the oldest version that can hold it.
pub(in crate::named) fn encode(layout: &Layout) -> Result<Vec<u8>> {
    let fortran = if layout.order() == Order::Fortran { "True" } else { "False" };
    let (descr, shape) = (layout.dtype().descr(), tuple_of(layout.shape()));
    let text = format!("{{'descr': {descr}, 'fortran_order': {fortran}, 'shape': {shape}, }}");
    let version = match text.len() + ALIGNMENT {
        len if len > LONGEST => return Err(Error::too_large("the .npy header", len as u64, LONGEST as u64)),
        _ if !text.is_ascii() => 3,
        len if len > u16::MAX.into() => 2,
        _ => 1,
    };
    let start = text_start(version);
    let end = (start + text.len() + 1).next_multiple_of(ALIGNMENT);
    let len = ((end - start) as u32).to_le_bytes();
    let mut header = [MAGIC, &[version, 0], &len[..start - 8], text.as_bytes()].concat();
    header.resize(end - 1, b' ');
    header.push(b'\n');
    Ok(header)
}

fn text_start(version: u8) -> usize {
    if version == 1 { 10 } else { 12 }
}

/// The layout, and the offset of the elements, which are known to fit in the file's `len` bytes.
pub(in crate::named) fn read(file: &File, len: u64, path: &Path) -> Result<(Layout, usize)> {
    let refuse = |fault: String| Error::InvalidData(format!("cannot attach {path:?}: {fault}"));
    let short = |needed: u64| refuse(format!("the file is short: it has {len} bytes, and needs {needed}"));
    let bytes = |start: usize, count: usize| {
        let mut bytes = vec![0; count];
        if len < (start + count) as u64 {
            return Err(short((start + count) as u64));
        }
        file.read_exact_at(&mut bytes, start as u64)
            .map_err(|cause| Error::os(format!("read {path:?}"), cause))?;
        Ok(bytes)
    };

    let opening = bytes(0, len.min(12) as usize)?;
    let (version, text_len) = match *opening.strip_prefix(MAGIC).unwrap_or_default() {
        [1, 0, low, high, ..] => (1, u16::from_le_bytes([low, high]).into()),
        [version @ (2 | 3), 0, a, b, c, d] => (version, u32::from_le_bytes([a, b, c, d]) as usize),
        [major, minor, _, _, _, _] => {
            return Err(refuse(format!(
                "it has .npy format version {major}.{minor}; versions 1.0 to 3.0 are known"
            )));
        }
        _ if MAGIC.starts_with(&opening) || opening.starts_with(MAGIC) => return Err(short(12)),
        _ if opening.starts_with(b"PK") => {
            return Err(refuse(
                "it is a .npz archive, not a .npy file; unzip it, or use numpy.save".to_owned(),
            ));
        }
        _ => return Err(refuse("it is not a .npy file: it does not begin with \\x93NUMPY".to_owned())),
    };
    if text_len > LONGEST {
        return Err(refuse(format!(
            "the header is damaged: it claims {text_len} bytes, over the limit of {LONGEST}"
        )));
    }
    let start = text_start(version);
    let layout = decode(bytes(start, text_len)?, version).map_err(refuse)?;
    let needed = (start + text_len) as u64 + layout.byte_len() as u64;
    if len < needed { Err(short(needed)) } else { Ok((layout, start + text_len)) }
}

fn decode(text: Vec<u8>, version: u8) -> Result<Layout, String> {
    let damaged = |fault: &str| format!("the header is damaged: it {fault}");
    let text = match version {
        3 => String::from_utf8(text).map_err(|_| damaged("is not UTF-8"))?,
        _ => text.into_iter().map(char::from).collect(),
    };
    let header = Literal::parse(&text).map_err(|fault| damaged(&fault))?;
    let field = |name: &str| header.get(name).ok_or_else(|| damaged(&format!("has no '{name}'")));
    let dtype = Dtype::from_literal(field("descr")?)?;
    let order = match field("fortran_order")? {
        Literal::Word("False") => Order::C,
        Literal::Word("True") => Order::Fortran,
        _ => return Err(damaged("has a 'fortran_order' that is neither True nor False")),
    };
    let shape =
        field("shape")?.sizes().ok_or_else(|| damaged("has a 'shape' that is not a tuple of sizes"))?;
    Layout::new(dtype, &shape, order).map_err(|error| error.to_string())
}
