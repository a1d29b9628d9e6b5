//! The adapters, between real processes and under the real frameworks.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "mio")]
mod mio;

/// Bytes that show any loss, doubling or swap.
#[allow(dead_code, reason = "unused when no adapter is on")]
fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A context whose small ring fills often, and in which no timer hides a lost wake-up.
#[allow(dead_code, reason = "unused when no adapter is on")]
fn strict(wake: shmpipe::Wake) -> shmpipe::Context {
    let builder = shmpipe::Context::builder().wake(wake).inbox_capacity(16 << 10);
    builder.check_interval(std::time::Duration::MAX).build().unwrap()
}
