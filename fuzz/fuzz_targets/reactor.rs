//! A reactor whose token ring holds arbitrary bytes: no panic, no hang, and after one repair each
//! trigger runs its function exactly once.
#![no_main]

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use shmpipe::reactor::Reactor;
use shmpipe_fuzz::{Memory, Result, Unstructured, without_leaks};

// Offsets in the token ring.
const ASLEEP: u64 = 8;
const OVERFLOWED: u64 = 12;
const HINT: u64 = 128;
const SLOTS: u64 = 256;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| without_leaks(|| run(&mut Unstructured::new(bytes))));

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let (mut reactor, runs) = (Reactor::new().unwrap(), Arc::new(AtomicUsize::new(0)));
    let counter = runs.clone();
    let token = reactor.register(move || _ = counter.fetch_add(1, Relaxed)).unwrap();
    let trigger = reactor.trigger(token).unwrap();
    let [ring, _] = trigger.to_fds().unwrap();
    let ring = Memory::new(ring);

    let mut step = |input: &mut Unstructured<'_>| -> Result<()> {
        match input.int_in_range(0..=6)? {
            0 => ring.scribble(input)?,
            1 => ring.write(*input.choose(&[ASLEEP, OVERFLOWED, HINT, HINT + 4])?, input.bytes(4)?),
            // A run of slots whose lap and token are nearly right.
            2 => {
                let lap = *input.choose(&[0, 1, 2, u32::MAX, 1 << 31, (1 << 31) - 1])?;
                let token = *input.choose(&[0, token.into(), u32::MAX, 1])?;
                let slot = (u64::from(lap) << 32 | u64::from(token)).to_ne_bytes();
                let (first, count) = (input.int_in_range(0..=4095)?, input.int_in_range(1..=4096)?);
                ring.write(SLOTS + 8 * first, &slot.repeat(count));
            }
            3 => _ = (0..1 << input.int_in_range(0..=12)?).try_for_each(|_| trigger.fire()),
            4 => _ = reactor.prepare_to_sleep(),
            _ => _ = reactor.poll(Some(Duration::ZERO)).unwrap(),
        }
        Ok(())
    };
    for _ in 0..32 {
        if input.is_empty() || step(input).is_err() {
            break;
        }
    }

    // The flag brings on the repair that the timer would, and the second poll takes the tokens it kept.
    ring.write(OVERFLOWED, &1u32.to_ne_bytes());
    for _ in 0..2 {
        reactor.poll(Some(Duration::ZERO)).unwrap();
    }
    runs.store(0, Relaxed);
    assert!(!reactor.prepare_to_sleep().is_zero(), "the reactor would spin");
    for _ in 0..3 {
        trigger.fire().unwrap();
    }
    reactor.poll(Some(Duration::ZERO)).unwrap();
    assert_eq!(runs.load(Relaxed), 3);
    Ok(())
}
