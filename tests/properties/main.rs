//! The ring and the frames against a plain queue. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` try other cases.

mod frames;
mod ring;

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use nix::unistd::{SysconfVar, sysconf};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn seeded() -> ProptestConfig {
    let config = ProptestConfig::default();
    let rng_seed = if config.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { config.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, ..config }
}

/// The smallest ring.
fn capacity() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).unwrap().unwrap() as usize
}

/// Lengths up to `most`, with many that are tiny or lie beside a quarter of the ring or all of it.
fn lengths(most: usize) -> impl Strategy<Value = usize> + Clone {
    let beside = |edge: usize| edge - 17..=most.min(edge + 17);
    prop_oneof![3 => 0..=24usize, 3 => 0..=most, 1 => beside(capacity() / 4), 1 => beside(capacity())]
}

/// Moves the cursors of an unused ring to `before_wrap` bytes short of 2^64. See `docs/wire-format.md`.
fn wind_forward(header: &OwnedFd, before_wrap: u64) {
    let header = File::from(header.try_clone().unwrap());
    for cursor in [128, 384] {
        header.write_all_at(&before_wrap.wrapping_neg().to_ne_bytes(), cursor).unwrap();
    }
}

/// Bytes that differ with `seed`, so that a stale or misplaced one shows.
fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}
