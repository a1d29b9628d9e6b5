//! The C library: a thin layer over the `shmpipe` crate. `include/shmpipe.h` is generated from it, so the
//! comments on its functions are written for C, and `cbindgen.toml` has the rules that hold for them all.
//!
//! A pointer to one object comes as an `Option` of a reference or box, so it cannot be used unchecked.
#![allow(non_camel_case_types, reason = "the types have their C names")]

mod arguments;
mod broadcast;
mod buffer;
mod callback;
mod connection;
mod context;
mod half;
mod listener;
mod recv;
mod result;
mod send;
