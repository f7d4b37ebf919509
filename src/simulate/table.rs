//! A table of results, as text and as JSON.

use std::fmt;

use serde_json::Value;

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

    pub(super) fn to_json(&self) -> Value {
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
