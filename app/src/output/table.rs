//! Aligned columns.

use super::plain;
use console::{Alignment, Style, measure_text_width, pad_str, truncate_str};

/// A longer cell is cut, except in the last column.
const MAX_CELL_WIDTH: usize = 44;

pub struct Table<const COLUMNS: usize> {
    rows: Vec<([String; COLUMNS], Style)>,
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS]) -> Self {
        Self { rows: vec![(headings.map(str::to_owned), Style::new().dim())] }
    }

    pub fn row(&mut self, cells: [&dyn std::fmt::Display; COLUMNS]) {
        self.styled_row(cells, Style::new());
    }

    /// The style is for the first cell.
    pub fn styled_row(&mut self, cells: [&dyn std::fmt::Display; COLUMNS], style: Style) {
        self.rows.push((cells.map(|cell| plain(&cell.to_string())), style));
    }
}

impl<const COLUMNS: usize> std::fmt::Display for Table<COLUMNS> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let widest = |column: usize| self.rows.iter().map(|(cells, _)| measure_text_width(&cells[column])).max();
        let widths: [_; COLUMNS] = std::array::from_fn(|column| widest(column).unwrap_or(0).min(MAX_CELL_WIDTH));
        for (index, (cells, style)) in self.rows.iter().enumerate() {
            let mut line = String::new();
            for (column, cell) in cells.iter().enumerate() {
                let fitted = || {
                    pad_str(&truncate_str(cell, widths[column], "…"), widths[column] + 2, Alignment::Left, None)
                        .into_owned()
                };
                let cell = if column + 1 < COLUMNS { fitted() } else { cell.clone() };
                line += &if index == 0 || column == 0 { style.apply_to(cell).to_string() } else { cell };
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
