//! Faults that a release once had, by kind.

mod compatibility;
mod keep_alive;
mod self_signed;
mod spelling;
mod truncation;
mod uploads;
