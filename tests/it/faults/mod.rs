//! Faults that a release once had, by kind.

mod keep_alive;
mod spelling;
mod truncation;
mod uploads;
