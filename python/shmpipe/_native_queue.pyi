# Stubs for the names that src/queue.rs adds to shmpipe._native.
