//! System calls behind arenas.
