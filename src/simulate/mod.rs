//! Seeded simulations in virtual time. Every choice of mode, source and upstream is made by
//! `consistency/`, as in the proxy; only the world around those rules is modelled here.

mod agenda;
mod cdn;
mod draw;
pub mod experiments;
mod graph;
pub mod log;
mod plot;
pub mod progress;
pub mod replay;
pub mod report;
mod svg;
mod table;
mod topology;
