//! The adapters, between real processes and under the real frameworks.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "_frameworks")]
mod axum;
#[cfg(feature = "_frameworks")]
mod dual;
#[cfg(feature = "_frameworks")]
#[path = "../../examples/tonic_echo/echo.rs"]
mod echo;
#[cfg(feature = "_frameworks")]
mod examples;
#[cfg(feature = "mio")]
mod mio;
#[cfg(feature = "_frameworks")]
mod rig;
#[cfg(feature = "_frameworks")]
mod tarpc;
#[cfg(feature = "_frameworks")]
mod tokio_io;
#[cfg(feature = "_frameworks")]
mod tokio_runtimes;
#[cfg(feature = "_frameworks")]
mod tonic;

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

/// A blocking client that sends back each message, with its attachments.
#[allow(dead_code, reason = "unused when no adapter is on")]
fn echo_messages(name: &str) {
    let mut connection = strict(shmpipe::Wake::Token).connect(name).unwrap();
    while let Ok(message) = connection.recv() {
        let attachments = connection.take_attachments();
        connection.send_with(&message, &attachments).unwrap();
    }
}
