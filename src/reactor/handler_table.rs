//! Tokens, and the table that they index.

use std::collections::VecDeque;

use crate::error::{Error, Result};

const INDEX_BITS: u32 = 20;
/// The last index is never used, so no token is all ones.
const MAX_ENTRIES: usize = (1 << INDEX_BITS) - 1;
const GENERATIONS: u32 = (1 << (32 - INDEX_BITS)) - 1;
/// Freed places wait behind this many others, so a token comes round again only after a million more.
const RESTING: usize = 256;

/// Names a registered function. It converts to and from `u32`, to travel to another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(u32);

impl Token {
    fn index(self) -> usize {
        self.0 as usize & MAX_ENTRIES
    }

    /// The same place, one generation on. Generation 0 is skipped, so no token is 0.
    fn successor(self) -> Self {
        Self(((self.0 >> INDEX_BITS) % GENERATIONS + 1) << INDEX_BITS | self.index() as u32)
    }
}

impl From<u32> for Token {
    fn from(bits: u32) -> Self {
        Self(bits)
    }
}

impl From<Token> for u32 {
    fn from(token: Token) -> Self {
        token.0
    }
}

pub(super) struct HandlerTable<T> {
    places: Vec<(Token, Option<T>)>,
    free: VecDeque<usize>,
}

impl<T> HandlerTable<T> {
    pub(super) fn new() -> Self {
        Self { places: Vec::new(), free: VecDeque::new() }
    }

    pub(super) fn insert(&mut self, value: T) -> Result<Token> {
        if self.free.len() <= RESTING && self.places.len() < MAX_ENTRIES {
            self.free.push_front(self.places.len());
            self.places.push((Token(self.places.len() as u32), None));
        }
        let full =
            || Error::exhausted(format!("a reactor holds at most {MAX_ENTRIES} functions and connections"));
        let place = &mut self.places[self.free.pop_front().ok_or_else(full)?];
        *place = (place.0.successor(), Some(value));
        Ok(place.0)
    }

    pub(super) fn get(&self, token: Token) -> Option<&T> {
        self.places.get(token.index()).filter(|place| place.0 == token)?.1.as_ref()
    }

    pub(super) fn remove(&mut self, token: Token) -> Option<T> {
        let value = self.places.get_mut(token.index()).filter(|place| place.0 == token)?.1.take()?;
        self.free.push_back(token.index());
        Some(value)
    }

    pub(super) fn tokens(&self) -> impl Iterator<Item = Token> {
        self.places.iter().filter(|place| place.1.is_some()).map(|place| place.0)
    }
}
