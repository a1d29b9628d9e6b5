//! Models of the ring, the wait protocol, the frames and the token ring. See `docs/verification.md`.

mod peers;

mod bytes;
mod messages;
mod triggers;
mod waiting;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/error.rs"]
mod error;

#[allow(dead_code, unused_imports, reason = "the models use a part of each mounted file")]
#[path = "../../../src/transport/frames/mod.rs"]
mod frames;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/reactor/tokens.rs"]
mod tokens;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/ring"]
mod ring {
    pub(crate) mod consumer;
    pub(crate) mod end;
    pub(crate) mod header;
    pub(crate) mod producer;
    pub(crate) mod standalone;
    pub(crate) mod wait;

    /// The shipped spin has no atomics, and reads a clock, which loom cannot replay. This one gives up at once.
    pub(crate) mod spin {
        #[derive(Default)]
        pub(crate) struct Spin(());

        impl Spin {
            pub(crate) fn within(
                &mut self,
                _most: std::time::Duration,
                _ready: impl FnMut() -> bool,
            ) -> bool {
                false
            }

            pub(crate) fn woke(&mut self) {}
        }
    }
}

use shmpipe_loom_tests as sys;
