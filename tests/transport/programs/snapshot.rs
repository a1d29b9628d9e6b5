//! Checks a copy and then keeps it, while another thread rewrites its source. Built with optimisation by a test.

#[path = "../../../src/sys/memory/copy.rs"]
mod copy;

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Instant;

const LEN: usize = 4096;
static SHARED: [AtomicU8; LEN] = [const { AtomicU8::new(0) }; LEN];

#[inline(never)]
fn keep_if_ascii(shared: *const u8, kept: &mut [u8; LEN]) {
    let mut copy = [0; LEN];
    // SAFETY: both have `LEN` bytes.
    unsafe { copy::snapshot(shared, copy.as_mut_ptr(), LEN) };
    if copy.is_ascii() {
        *kept = copy;
    }
}

fn main() {
    std::thread::spawn(|| (0..=u8::MAX).cycle().for_each(|byte| SHARED[0].store(byte << 7, Relaxed)));
    let (start, mut kept) = (Instant::now(), [0; LEN]);
    while start.elapsed().as_millis() < 500 {
        keep_if_ascii(std::hint::black_box(SHARED.as_ptr().cast()), &mut kept);
        assert_eq!(std::hint::black_box(&kept)[0], 0, "a byte changed after it was checked");
    }
}
