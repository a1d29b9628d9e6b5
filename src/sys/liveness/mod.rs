//! System calls that tell whether the holder of a lock or queue lives.
