//! What a simulation found, once, for the terminal, for JSON and for the plots.

use std::fmt;

use serde_json::{Map, Value, json};

pub use super::plot::Plot;

const TEXT_WIDTH: usize = 100;

/// A key in JSON, a heading, and the decimals that the table shows.
#[derive(Clone, Copy, Debug)]
pub struct Column(pub &'static str, pub &'static str, pub usize);

#[derive(Debug)]
pub struct Table {
    pub name: String,
    pub title: String,
    columns: Vec<Column>,
    rows: Vec<Vec<Value>>,
}

impl Table {
    /// Each row is a JSON array, with a value for each column.
    pub fn new(
        name: impl Into<String>,
        title: impl Into<String>,
        columns: &[Column],
        rows: impl IntoIterator<Item = Value>,
    ) -> Self {
        let rows = rows.into_iter().filter_map(|row| row.as_array().cloned()).collect();
        Self { name: name.into(), title: title.into(), columns: columns.to_vec(), rows }
    }

    /// One column's values, from the first row to the last.
    pub fn values(&self, column: Column) -> impl Iterator<Item = &Value> {
        let index = self.columns.iter().position(|own| own.0 == column.0);
        self.rows.iter().filter_map(move |row| row.get(index?))
    }

    fn to_json(&self) -> Value {
        let keys = || self.columns.iter().map(|column| column.0.to_owned());
        self.rows.iter().map(|row| Value::Object(keys().zip(row.clone()).collect())).collect()
    }
}

/// A value as a table shows it. Numbers that are not computed keep all their digits.
pub fn cell(value: &Value, decimals: usize) -> String {
    match (value, value.as_f64()) {
        (Value::String(text), _) => text.clone(),
        (_, Some(number)) if decimals == AS_GIVEN => number.to_string(),
        (_, Some(number)) => format!("{number:.decimals$}"),
        _ => "-".into(),
    }
}

/// In place of a column's decimals.
pub const AS_GIVEN: usize = usize::MAX;

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![String::new(); self.rows.len() + 1];
        for &column in &self.columns {
            let values = self.values(column).map(|value| cell(value, column.2));
            let cells: Vec<_> = [column.1.to_owned()].into_iter().chain(values).collect();
            let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
            let is_text = self.values(column).any(Value::is_string);
            for (line, cell) in lines.iter_mut().zip(cells) {
                *line += &if is_text {
                    format!("  {cell:<width$}")
                } else {
                    format!("  {cell:>width$}")
                };
            }
        }
        writeln!(out, "{}", self.title)?;
        lines.iter().try_for_each(|line| writeln!(out, "{}", line.trim_end()))
    }
}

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
