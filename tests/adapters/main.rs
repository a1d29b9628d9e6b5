//! The adapters, between real processes and under the real frameworks.

#[path = "../support/mod.rs"]
mod support;

mod axum;
mod dual;
#[path = "../../examples/tonic_echo/echo.rs"]
mod echo;
mod examples;
mod mio;
mod rig;
mod tarpc;
mod tokio_cancel;
mod tokio_io;
mod tokio_runtimes;
mod tonic;

/// Bytes that show any loss, doubling or swap.
fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A context whose small ring fills often, and in which no timer hides a lost wake-up.
fn strict(wake: shmpipe::Wake) -> shmpipe::Context {
    let builder = shmpipe::Context::builder().wake(wake).inbox_capacity(16 << 10);
    builder.check_interval(std::time::Duration::MAX).build().unwrap()
}

/// A blocking client that sends back each message, with its attachments.
fn echo_messages(name: &str) {
    let mut connection = strict(shmpipe::Wake::Token).connect(name).unwrap();
    while let Ok(message) = connection.recv() {
        let attachments = connection.take_attachments();
        connection.send_with(&message, &attachments).unwrap();
    }
}
