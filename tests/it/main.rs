//! Tests of the binary over real sockets. They are one program, to link once.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod bad_input;
mod caching;
mod coalescing;
mod commands;
mod fence;
mod interleaving;
#[cfg(feature = "servers")]
mod mediawiki;
mod origin_failure;
mod purges;
mod push;
mod safety;
mod streaming;
