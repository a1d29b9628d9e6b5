//! What a group of listeners and connections shares.

mod domain;
mod owner;
pub(super) mod settings;

pub(super) use owner::Closable;
pub use owner::Context;
pub use settings::{ContextBuilder, Wake};
