//! Faults that a release once had, by kind.

mod compatibility;
mod departure;
mod keep_alive;
mod login;
mod no_ops;
mod own_requests;
mod privacy;
mod ranges;
mod self_signed;
mod spelling;
mod truncation;
mod unchanged;
mod uploads;
mod validators;
mod variants;
mod widening;
