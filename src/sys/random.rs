//! Ids that differ between processes.

use uuid::{Builder, Uuid};

/// From the kernel each time. With a feature that any other crate can turn on, `Uuid::new_v4` draws from
/// a generator that a fork copies.
pub(crate) fn uuid() -> Uuid {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    Builder::from_random_bytes(bytes).into_uuid()
}
