//! Aligned columns.

use console::{Alignment, Style, measure_text_width, pad_str, truncate_str};
use proofline_text::plain;
use std::fmt::Display;

/// A longer cell is cut, except in the last column.
const MAX_CELL_WIDTH: usize = 44;
const GAP: usize = 2;

/// How much of a long list is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rows {
    Top,
    All,
}

impl Rows {
    /// `top` is how many fit the default view.
    pub fn limit(self, top: usize) -> usize {
        match self {
            Self::Top => top,
            Self::All => usize::MAX,
        }
    }
}

pub struct Table<const COLUMNS: usize> {
    rows: Vec<Row>,
}

struct Row {
    cells: Vec<String>,
    /// For every cell of the headings, and for the first cell of any other row.
    style: Style,
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS]) -> Self {
        Self { rows: vec![Row { cells: headings.map(str::to_owned).into(), style: Style::new().dim() }] }
    }

    pub fn row(&mut self, cells: [&dyn Display; COLUMNS]) {
        self.styled_row(cells, Style::new());
    }

    /// The style is for the first cell.
    pub fn styled_row(&mut self, cells: [&dyn Display; COLUMNS], style: Style) {
        self.rows.push(Row::new(&cells, style));
    }
}

impl Row {
    fn new(cells: &[&dyn Display], style: Style) -> Self {
        Self { cells: cells.iter().map(|cell| plain(&cell.to_string())).collect(), style }
    }
}

impl<const COLUMNS: usize> Display for Table<COLUMNS> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write_rows(f, &self.rows, COLUMNS)
    }
}

fn write_rows(f: &mut std::fmt::Formatter, rows: &[Row], columns: usize) -> std::fmt::Result {
    let mut widths = vec![0; columns];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(&row.cells) {
            *width = measure_text_width(cell).clamp(*width, MAX_CELL_WIDTH);
        }
    }
    for (number, row) in rows.iter().enumerate() {
        let mut line = String::new();
        for (column, cell) in row.cells.iter().enumerate() {
            let is_last = column + 1 == columns;
            let text = if is_last { cell.clone() } else { fitted(cell, widths[column]) };
            if number == 0 || column == 0 {
                line += &row.style.apply_to(text).to_string();
            } else {
                line += &text;
            }
        }
        writeln!(f, "{}", line.trim_end())?;
    }
    Ok(())
}

fn fitted(cell: &str, width: usize) -> String {
    pad_str(&truncate_str(cell, width, "…"), width + GAP, Alignment::Left, None).into_owned()
}
