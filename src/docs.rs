//! Runs the Rust snippets of the README and the docs as doctests. `tests/docs.rs` checks this list.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    broadcast: "docs/broadcast.md",
    buffers: "docs/buffers.md",
    connections: "docs/connections.md",
    frameworks: "docs/frameworks.md",
    locks_and_queues: "docs/locks-and-queues.md",
    named_arrays: "docs/named-arrays.md",
    shared_dict: "docs/shared-dict.md",
}
