//! What messages hold, and how they are checked.

use std::mem::MaybeUninit;

use anyhow::{Result, ensure};

const WORD: usize = size_of::<u64>();
const PAGE: usize = 4096;

/// A message in which no two words are alike.
pub(crate) fn pattern(len: usize) -> Vec<u8> {
    let mut message = vec![0; len];
    for (word, index) in message.as_chunks_mut().0.iter_mut().zip(1u64..) {
        *word = index.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_ne_bytes();
    }
    message
}

/// Writes `number` at the start of every page and at the end, so that a stale part shows.
pub(crate) fn stamp(message: &mut [u8], number: u64) {
    for at in (0..message.len()).step_by(PAGE).chain([message.len() - WORD]) {
        message[at..at + WORD].copy_from_slice(&number.to_ne_bytes());
    }
}

/// Whether `message` has `len` bytes, and `number` wherever [`stamp`] puts it.
pub(crate) fn is_stamped(message: &[u8], len: usize, number: u64) -> bool {
    let holds = |at: usize| message[at..at + WORD] == number.to_ne_bytes();
    message.len() == len && holds(len - WORD) && (0..len).step_by(PAGE).all(holds)
}

/// The number that a message starts with.
pub fn number(message: &[u8]) -> u64 {
    u64::from_ne_bytes(*message.first_chunk().expect("a message holds at least a word"))
}

/// Writes every byte of `place`, by repeating the number in `message`.
// Never inlined, so that every transport runs the same instructions.
#[inline(never)]
pub fn write_in_place(place: &mut [MaybeUninit<u8>], message: &[u8]) {
    place.as_chunks_mut().0.fill(number(message).to_ne_bytes().map(MaybeUninit::new));
}

/// Reads and checks every byte that [`write_in_place`] wrote, and leaves the number in `message`.
#[inline(never)]
pub fn read_in_place(place: &[u8], len: usize, message: &mut [u8]) -> Result<()> {
    let first = number(place);
    let odd_bits = place.as_chunks().0.iter().fold(0, |odd, word| odd | (u64::from_ne_bytes(*word) ^ first));
    ensure!(place.len() == len && odd_bits == 0, "message {first} arrived damaged");
    message.copy_from_slice(&first.to_ne_bytes());
    Ok(())
}
