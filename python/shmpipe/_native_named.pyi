# Stubs for the names that src/named.rs adds to shmpipe._native.
