//! Faults that a release once had, by kind.

mod truncation;
mod uploads;
