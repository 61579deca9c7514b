//! JSON for people to read: a list as a table, and one item as a line for each field.

use std::io::{self, Write};

use serde_json::Value;

/// Each a heading and a JSON pointer. A `#` before the pointer counts the items there.
pub type Columns = &'static [(&'static str, &'static str)];

/// It is written page by page, so a column is as wide as the longest cell so far.
pub struct Table {
    columns: Columns,
    widths: Vec<usize>,
}

impl Table {
    pub fn new(columns: Columns) -> Self {
        Self { columns, widths: Vec::new() }
    }

    pub fn write(&mut self, items: &[Value], out: &mut impl Write) -> io::Result<()> {
        let headings = self.widths.is_empty().then(|| self.columns.iter().map(|(name, _)| (*name).into()).collect());
        let row = |item| self.columns.iter().map(|(_, pointer)| cell(item, pointer)).collect();
        let rows: Vec<Vec<String>> = headings.into_iter().chain(items.iter().map(row)).collect();
        self.widths.resize(self.columns.len(), 0);
        for (width, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
            self.widths[width] = self.widths[width].max(cell.chars().count());
        }
        rows.iter().try_for_each(|row| {
            let cells: Vec<_> = row.iter().zip(&self.widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            writeln!(out, "{}", cells.join("  ").trim_end())
        })
    }
}

fn cell(item: &Value, pointer: &str) -> String {
    match pointer.strip_prefix('#') {
        Some(pointer) => item.pointer(pointer).and_then(Value::as_array).map_or(0, Vec::len).to_string(),
        None => text(item.pointer(pointer).unwrap_or(&Value::Null)),
    }
}

fn text(value: &Value) -> String {
    let joined = |parts: Vec<String>, between| if parts.is_empty() { "-".into() } else { parts.join(between) };
    match value {
        Value::Null => "-".into(),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.into(),
        Value::Number(number) if number.is_f64() => format!("{:.3}", number.as_f64().unwrap_or_default()),
        Value::Number(number) => number.to_string(),
        Value::String(text) => harmless(text),
        Value::Array(items) => joined(items.iter().map(text).collect(), ", "),
        Value::Object(fields) => {
            joined(fields.iter().map(|(name, value)| format!("{}={}", harmless(name), text(value))).collect(), " ")
        }
    }
}

/// The text of users must not steer the terminal, nor turn the line round.
pub fn harmless(text: &str) -> String {
    let escape = |character: char| match character {
        '\0'..='\u{1f}' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            character.escape_default().to_string()
        }
        _ => character.into(),
    };
    text.chars().map(escape).collect()
}

/// The ID comes first. Fields that are empty are left out, and each item of a list has a line.
pub fn write_fields(item: &Value, out: &mut impl Write) -> io::Result<()> {
    let mut lines = Vec::new();
    gather("", item, &mut lines);
    lines.sort_by_key(|(name, _)| (name != "id", name.contains('.')));
    let width = lines.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    for (name, values) in &lines {
        for (position, value) in values.iter().enumerate() {
            writeln!(out, "{:width$}  {value}", if position == 0 { name } else { "" })?;
        }
    }
    Ok(())
}

fn gather(name: &str, value: &Value, lines: &mut Vec<(String, Vec<String>)>) {
    match value {
        Value::Null => {}
        Value::Object(fields) => fields.iter().for_each(|(key, value)| {
            gather(&if name.is_empty() { harmless(key) } else { format!("{name}.{}", harmless(key)) }, value, lines);
        }),
        Value::Array(items) => {
            lines.extend((!items.is_empty()).then(|| (name.into(), items.iter().map(text).collect())))
        }
        _ => lines.push((name.into(), vec![text(value)])),
    }
}
