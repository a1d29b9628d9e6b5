//! Models of the ring, the wait protocol, the frames, the token ring and the broadcast ring. See `docs/verification.md`.

mod peers;

mod broadcast;
mod bytes;
mod compaction;
mod messages;
mod triggers;
mod wake_ups;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/error.rs"]
mod error;

#[allow(dead_code, unused_imports, reason = "the models use a part of each mounted file")]
#[path = "../../../src/transport/frames/mod.rs"]
mod frames;

mod transport {
    pub(crate) use crate::frames;
}

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/broadcast/ring/mod.rs"]
mod broadcast_ring;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/reactor/tokens.rs"]
mod tokens;

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/ring"]
mod ring {
    pub(crate) mod consumer;
    pub(crate) mod end;
    pub(crate) mod footprint;
    pub(crate) mod header;
    pub(crate) mod producer;
    pub(crate) mod standalone;
    pub(crate) mod wait;
}

#[allow(dead_code, reason = "the models use a part of each mounted file")]
#[path = "../../../src/waiting"]
mod waiting {
    mod deadline;
    pub(crate) use deadline::Deadline;

    #[derive(Default)]
    pub(crate) struct Peer(());

    /// The shipped spinner guards no memory, and reads a clock, which loom cannot replay. This one gives up at once.
    #[derive(Default)]
    pub(crate) struct Spinner(());

    impl Spinner {
        pub(crate) fn spin(&mut self, _: Peer, _: std::time::Duration, _: impl FnMut() -> bool) -> bool {
            false
        }

        pub(crate) fn woke(&mut self, _: Option<u32>) {}
    }
}

use shmpipe_loom_tests as sys;
