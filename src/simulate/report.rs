//! What a simulation found, once, for the terminal, for JSON and for the plots.

use std::fmt;

use serde_json::{Map, Value, json};

pub use super::plot::Plot;
pub use super::table::{AS_GIVEN, Column, Table};

const TEXT_WIDTH: usize = 100;

#[derive(Debug, Default)]
pub struct Report {
    pub title: String,
    pub tables: Vec<Table>,
    pub plots: Vec<Plot>,
    pub notes: Vec<String>,
    /// More members for the JSON object, which the notes put into words.
    pub facts: Map<String, Value>,
    /// Settings to paste into a config file.
    pub yaml: Option<String>,
}

impl Report {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    pub fn to_json(&self) -> Value {
        let tables: Map<_, _> =
            self.tables.iter().map(|table| (table.name.clone(), table.to_json())).collect();
        let mut members = self.facts.clone();
        members.insert("title".into(), json!(self.title));
        members.insert("tables".into(), tables.into());
        members.insert("notes".into(), json!(self.notes));
        members.extend(self.yaml.iter().map(|yaml| ("yaml".into(), json!(yaml))));
        members.into()
    }
}

fn write_wrapped(out: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    let mut used = 0;
    for word in text.split(' ') {
        let width = word.chars().count();
        if used > 0 {
            let fits = used + width <= TEXT_WIDTH;
            out.write_str(if fits { " " } else { "\n" })?;
            used = if fits { used } else { 0 };
        }
        out.write_str(word)?;
        used += width + 1;
    }
    writeln!(out)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_wrapped(out, &self.title)?;
        self.tables.iter().try_for_each(|table| write!(out, "\n{table}"))?;
        for note in &self.notes {
            writeln!(out)?;
            write_wrapped(out, note)?;
        }
        self.yaml.iter().try_for_each(|yaml| write!(out, "\n{yaml}"))
    }
}

/// `part` as a percentage of `whole`, and 0 of nothing.
pub fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_json_show_the_same_rows() {
        let columns = [Column("who", "policy", 0), Column("old", "old hits %", 1)];
        let rows = [json!(["push", 0.0]), json!(["invalidation", 12.34]), json!(["none", null])];
        let table = Table::new("t", "Title", &columns, rows);
        let expected = [
            "Title",
            "  policy        old hits %",
            "  push                 0.0",
            "  invalidation        12.3",
            "  none                   -",
        ];
        assert_eq!(table.to_string().lines().collect::<Vec<_>>(), expected);
        assert_eq!(table.to_json()[1], json!({"who": "invalidation", "old": 12.34}));
    }
}
