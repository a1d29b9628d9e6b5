# Stubs for the names that src/sync.rs adds to shmpipe._native.
