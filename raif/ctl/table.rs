// SPDX-License-Identifier: GPL-2.0

//! Columns for people.

use std::fmt;
use unicode_width::UnicodeWidthStr;

/// Rows of text that line up.
pub struct Table {
    /// For each column, `<` to align it left or `>` to align it right.
    alignment: &'static str,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(alignment: &'static str, headings: &[&str]) -> Self {
        Self { alignment, rows: vec![headings.iter().map(|&heading| heading.to_owned()).collect()] }
    }

    pub fn push(&mut self, row: &[&dyn fmt::Display]) {
        self.rows.push(row.iter().map(ToString::to_string).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widest = |column| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell: &String| cell.width())
                .max()
        };
        let widths: Vec<usize> =
            (0..self.alignment.len()).map(|column| widest(column).unwrap_or(0)).collect();
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, width), side) in row.iter().zip(&widths).zip(self.alignment.chars()) {
                let padding = " ".repeat(width - cell.width());
                let (left, right) = if side == '>' { (&padding, cell) } else { (cell, &padding) };
                line.extend(["  ", left, right]);
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
