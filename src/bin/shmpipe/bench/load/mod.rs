//! `bench --load`: what a service does, beside a Unix socket.

mod measure;
mod peer;
mod table;
mod wire;

pub use peer::LoadPeer;
pub use table::run;
