//! The Python literals that `.npy` headers are written in.
//!
//! py_literal, which npyz uses too, bounds neither its recursion nor its backtracking, and cannot read
//! Python 2's headers.

use std::fmt;

/// Bounds the recursion that a damaged header can cause.
const DEEPEST: usize = 64;

#[derive(Debug, PartialEq)]
pub(super) enum Literal<'a> {
    /// A string with its quotes, and with its escapes as they were written.
    Text(&'a str),
    /// A number, a byte string as it was written, `True`, `False` or `None`. A field's title can be any.
    Word(&'a str),
    Tuple(Vec<Self>),
    List(Vec<Self>),
    Set(Vec<Self>),
    Dict(Vec<(Self, Self)>),
}

impl<'a> Literal<'a> {
    /// The error completes the sentence "it ...".
    pub(super) fn parse(source: &'a str) -> Result<Self, String> {
        let mut parser = Parser { rest: source };
        let literal = parser.value(DEEPEST).filter(|_| parser.skip_blanks().is_empty());
        literal.ok_or_else(|| match parser.rest.chars().take(20).collect::<String>() {
            near if near.is_empty() => "ends too early".to_owned(),
            near => format!("is not a Python literal, near {near:?}"),
        })
    }

    /// What stands between a string's quotes.
    pub(super) fn text(&self) -> Option<&'a str> {
        let Self::Text(quoted) = self else { return None };
        quoted.get(1..quoted.len() - 1)
    }

    /// A tuple of sizes, or one size alone.
    pub(super) fn sizes(&self) -> Option<Vec<usize>> {
        let size = |item: &Self| if let Self::Word(word) = item { word.parse().ok() } else { None };
        match self {
            Self::Tuple(items) | Self::List(items) => items.iter().map(size).collect(),
            single => size(single).map(|size| vec![size]),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        let Self::Dict(pairs) = self else { return None };
        pairs.iter().rev().find(|(name, _)| name.text() == Some(key)).map(|(_, value)| value)
    }
}

/// As Python 3 would write it.
impl fmt::Display for Literal<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |items: &[Self]| items.iter().map(Self::to_string).collect::<Vec<_>>().join(", ");
        match self {
            Self::Text(quoted) if !quoted.contains('\'') && !quoted.contains('\\') => {
                write!(out, "'{}'", self.text().unwrap_or_default())
            }
            Self::Text(source) | Self::Word(source) => out.write_str(source),
            Self::Tuple(items) if items.len() == 1 => write!(out, "({},)", items[0]),
            Self::Tuple(items) => write!(out, "({})", joined(items)),
            Self::List(items) => write!(out, "[{}]", joined(items)),
            Self::Set(items) => write!(out, "{{{}}}", joined(items)),
            Self::Dict(pairs) => {
                let pairs: Vec<_> = pairs.iter().map(|(key, value)| format!("{key}: {value}")).collect();
                write!(out, "{{{}}}", pairs.join(", "))
            }
        }
    }
}

/// Sizes as a Python tuple.
pub(super) fn tuple_of(sizes: &[usize]) -> String {
    let sizes: Vec<_> = sizes.iter().map(usize::to_string).collect();
    format!("({}{})", sizes.join(", "), if sizes.len() == 1 { "," } else { "" })
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn skip_blanks(&mut self) -> &'a str {
        // Some writers in other languages pad with NULs.
        self.rest = self.rest.trim_start_matches([' ', '\t', '\r', '\n', '\0']);
        self.rest
    }

    fn take(&mut self, symbol: char) -> bool {
        self.skip_blanks().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Option<Literal<'a>> {
        let depth = depth.checked_sub(1)?;
        if self.take('(') {
            let (mut items, comma) = self.items(')', |parser| parser.value(depth))?;
            if items.len() == 1 && !comma { items.pop() } else { Some(Literal::Tuple(items)) }
        } else if self.take('[') {
            self.items(']', |parser| parser.value(depth)).map(|(items, _)| Literal::List(items))
        } else if self.take('{') {
            let item = |parser: &mut Self| {
                let key = parser.value(depth)?;
                Some((key, if parser.take(':') { Some(parser.value(depth)?) } else { None }))
            };
            let (items, _) = self.items('}', item)?;
            if !items.is_empty() && items.iter().all(|(_, value)| value.is_none()) {
                return Some(Literal::Set(items.into_iter().map(|(key, _)| key).collect()));
            }
            items
                .into_iter()
                .map(|(key, value)| Some((key, value?)))
                .collect::<Option<_>>()
                .map(Literal::Dict)
        } else {
            self.string().or_else(|| self.word())
        }
    }

    /// The items up to `close`, and whether a comma followed the last.
    fn items<T>(&mut self, close: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<(Vec<T>, bool)> {
        let (mut items, mut comma) = (Vec::new(), true);
        while !self.take(close) {
            items.push(comma.then(|| item(self))??);
            comma = self.take(',');
        }
        Some((items, comma))
    }

    fn string(&mut self) -> Option<Literal<'a>> {
        // Python 2 marked its Unicode strings.
        let (whole, source) = (self.rest, self.rest.strip_prefix(['u', 'b']).unwrap_or(self.rest));
        let mut characters = source.char_indices();
        let (_, quote) = characters.next().filter(|(_, first)| matches!(first, '\'' | '"'))?;
        loop {
            match characters.next()? {
                (_, '\n' | '\r' | '\0') => return None,
                (_, '\\') => _ = characters.next()?,
                (end, character) if character == quote => {
                    self.rest = &source[end + 1..];
                    let is_bytes = whole.starts_with('b');
                    return Some(if is_bytes {
                        Literal::Word(&whole[..end + 2])
                    } else {
                        Literal::Text(&source[..=end])
                    });
                }
                _ => {}
            }
        }
    }

    fn word(&mut self) -> Option<Literal<'a>> {
        let rest = self.rest.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "+-.".contains(c));
        let word = &self.rest[..self.rest.len() - rest.len()];
        // Python 2 marked its long integers.
        let word = word.strip_suffix('L').unwrap_or(word);
        let is_real =
            |word: &str| word.ends_with(|c: char| c.is_ascii_digit()) && word.parse::<f64>().is_ok();
        let is_sum = |word: &str| {
            word.match_indices(['+', '-']).take(3).any(|(at, _)| is_real(&word[..at]) && is_real(&word[at..]))
        };
        let is_number =
            is_real(word) || word.strip_suffix('j').is_some_and(|word| is_real(word) || is_sum(word));
        (is_number || matches!(word, "True" | "False" | "None")).then(|| {
            self.rest = rest;
            Literal::Word(word)
        })
    }
}
