//! HTTP/2, on the `h2` crate.

mod cork;
mod message;
pub mod server;
pub mod stream;
