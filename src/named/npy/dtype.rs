//! Element types, as numpy describes them.

use std::fmt;
use std::str::FromStr;

use super::literal::{Literal, tuple_of};
use crate::error::{Error, Result};

const NATIVE: char = if cfg!(target_endian = "little") { '<' } else { '>' };

/// Any numpy element type that holds no Python objects.
///
/// It parses from a type string, or from the list of fields that `numpy.dtype.descr` gives.
///
/// ```
/// use shmpipe::named::{Dtype, Element};
///
/// assert_eq!("f4".parse::<Dtype>()?, f32::dtype());
/// let star: Dtype = "[('id', '<u4'), ('position', '<f8', (3,))]".parse()?;
/// assert_eq!(star.size(), 28);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Dtype {
    descr: String,
    size: usize,
    native: bool,
}

impl Dtype {
    /// The bytes in one element.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The Python literal that stands for it in a `.npy` header, such as `'<f4'` with its quotes.
    pub fn descr(&self) -> &str {
        &self.descr
    }

    /// Whether every number in it has this machine's byte order.
    pub fn is_native(&self) -> bool {
        self.native
    }

    pub(in crate::named) fn number(kind: char, size: usize) -> Self {
        let order = if size == 1 { '|' } else { NATIVE };
        Self { descr: format!("'{order}{kind}{size}'"), size, native: true }
    }

    /// The error is a clause that names the fault.
    pub(super) fn from_literal(literal: &Literal<'_>) -> Result<Self, String> {
        let unknown = || format!("{:?} is not a numpy element type", shortened(&literal.to_string()));
        match literal {
            Literal::Text(_) => Self::scalar(literal.text().unwrap_or_default())?.ok_or_else(unknown),
            Literal::List(fields) => {
                let (mut descrs, mut size, mut native) = (Vec::new(), 0usize, true);
                for field in fields {
                    let (Literal::Tuple(parts) | Literal::List(parts)) = field else { return Err(unknown()) };
                    let (name, kind) = parts.split_first().ok_or_else(unknown)?;
                    let field = Self::repeated(kind)?.ok_or_else(unknown)?;
                    size = size.checked_add(field.size).ok_or_else(unknown)?;
                    native &= field.native;
                    descrs.push(format!("({name}, {})", field.descr));
                }
                Ok(Self { descr: format!("[{}]", descrs.join(", ")), size, native })
            }
            Literal::Tuple(parts) => {
                let inner = Self::repeated(parts)?.ok_or_else(unknown)?;
                Ok(Self { descr: literal.to_string(), ..inner })
            }
            _ => Err(unknown()),
        }
    }

    /// A type, followed by a shape, or by a table of the fields that lie over its bytes. Its `descr` is
    /// those parts as numpy spells them, so that equal types have equal text.
    fn repeated(parts: &[Literal<'_>]) -> Result<Option<Self>, String> {
        let Some((base, rest)) = parts.split_first() else { return Ok(None) };
        let base = Self::from_literal(base)?;
        Ok(match rest {
            [] => Some(base),
            [table @ Literal::Dict(_)] => Some(Self { descr: format!("{}, {table}", base.descr), ..base }),
            [shape] => shape.sizes().and_then(|sizes| {
                if sizes.is_empty() {
                    return Some(base);
                }
                let size = sizes.iter().try_fold(base.size, |size, &count| size.checked_mul(count))?;
                Some(Self { descr: format!("{}, {}", base.descr, tuple_of(&sizes)), size, ..base })
            }),
            _ => None,
        })
    }

    fn scalar(text: &str) -> Result<Option<Self>, String> {
        let code = text.strip_prefix(['<', '>', '|', '=']).unwrap_or(text);
        let code = if code == "?" { "b1" } else { code };
        let mut characters = code.chars();
        let kind = characters.next();
        let (count, unit) =
            characters.as_str().split_at(characters.as_str().find('[').unwrap_or(characters.as_str().len()));
        let is_unit = |unit: &str| {
            let inside = unit.strip_prefix('[').and_then(|unit| unit.strip_suffix(']'));
            inside.is_some_and(|inside| inside.chars().all(char::is_alphanumeric))
        };
        let (size, ordered) = match (kind, count.parse::<usize>(), unit) {
            (Some('O'), ..) => return Err("Python objects cannot be shared between processes".to_owned()),
            (Some('b' | 'i' | 'u'), Ok(1), "") => (1, false),
            (Some('i' | 'u' | 'f'), Ok(size @ (2 | 4 | 8)), "")
            | (Some('f'), Ok(size @ (12 | 16)), "")
            | (Some('c'), Ok(size @ (8 | 16 | 24 | 32)), "") => (size, true),
            (Some('m' | 'M'), Ok(8), unit) if unit.is_empty() || is_unit(unit) => (8, true),
            (Some('S' | 'V'), Ok(size), "") => (size, false),
            (Some('U'), Ok(length), "") if length <= usize::MAX / 4 => (4 * length, true),
            _ => return Ok(None),
        };
        let given = text.chars().next().filter(|order| matches!(order, '<' | '>'));
        let order = if ordered { given.unwrap_or(NATIVE) } else { '|' };
        Ok(Some(Self { descr: format!("'{order}{code}'"), size, native: !ordered || order == NATIVE }))
    }
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(80).map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}

impl FromStr for Dtype {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let source =
            if text.starts_with(['[', '(', '\'', '"']) { text.to_owned() } else { format!("'{text}'") };
        Literal::parse(&source)
            .map_err(|fault| format!("it {fault}"))
            .and_then(|literal| Self::from_literal(&literal))
            .map_err(|fault| Error::InvalidInput(format!("cannot use the element type: {fault}")))
    }
}

/// Numbers by their numpy names, such as `float32`, and the rest by their description, cut short if long.
impl fmt::Display for Dtype {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = match self.descr.as_bytes() {
            [b'\'', _, b'b', ..] => return out.pad("bool"),
            [b'\'', _, b'i', ..] => "int",
            [b'\'', _, b'u', ..] => "uint",
            [b'\'', _, b'f', ..] => "float",
            [b'\'', _, b'c', ..] => "complex",
            _ => return out.pad(&shortened(self.descr.trim_matches('\'')).replace(char::is_control, "?")),
        };
        let order = match (self.native, NATIVE) {
            (true, _) => "",
            (false, '<') => "big-endian ",
            (false, _) => "little-endian ",
        };
        out.pad(&format!("{order}{family}{}", 8 * self.size))
    }
}
