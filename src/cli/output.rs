//! Standard output.

use std::io::Write;

/// Prints a line. Unlike `println!`, it does not panic if the reader has gone.
pub fn say(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}
