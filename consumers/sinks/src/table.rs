//! Rows held by column, in the few types that every store has.

use proofline_schemas::{Score, Timestamp};
use serde_json::{Map, Value};

pub struct Table {
    pub name: &'static str,
    /// This many of the first columns name a row.
    pub key_columns: usize,
    pub rows: usize,
    pub columns: Vec<(&'static str, Column)>,
}

pub enum Column {
    Text(Vec<Option<String>>),
    Integer(Vec<Option<i64>>),
    Number(Vec<Option<f64>>),
    Flag(Vec<Option<bool>>),
    Time(Vec<Option<Timestamp>>),
}

impl Column {
    /// PostgreSQL and DuckDB both know these names.
    pub fn sql_type(&self) -> &'static str {
        match self {
            Self::Text(_) => "text",
            Self::Integer(_) => "bigint",
            Self::Number(_) => "float8",
            Self::Flag(_) => "boolean",
            Self::Time(_) => "timestamptz",
        }
    }

    fn json(&self, row: usize) -> Value {
        match self {
            Self::Text(values) => values[row].clone().into(),
            Self::Integer(values) => values[row].into(),
            Self::Number(values) => values[row].into(),
            Self::Flag(values) => values[row].into(),
            Self::Time(values) => values[row].map(|time| time.to_string()).into(),
        }
    }
}

impl Table {
    /// Each row as a JSON object.
    pub fn objects(&self) -> impl Iterator<Item = String> {
        let members = |row| self.columns.iter().map(move |(name, column)| (name.to_string(), column.json(row)));
        (0..self.rows).map(move |row| Value::Object(Map::from_iter(members(row))).to_string())
    }
}

/// Declares each column beside the way to fill it.
pub struct Builder<'a, Row> {
    rows: &'a [Row],
    columns: Vec<(&'static str, Column)>,
    key_columns: usize,
}

impl<'a, Row> Builder<'a, Row> {
    pub fn of(rows: &'a [Row]) -> Self {
        Self { rows, columns: Vec::new(), key_columns: 0 }
    }

    fn add<T>(
        mut self,
        name: &'static str,
        kind: fn(Vec<Option<T>>) -> Column,
        value: impl Fn(&'a Row) -> Option<T>,
    ) -> Self {
        self.columns.push((name, kind(self.rows.iter().map(value).collect())));
        self
    }

    pub fn text<T: ToString>(self, name: &'static str, value: impl Fn(&'a Row) -> Option<T>) -> Self {
        // PostgreSQL cannot store a NUL, and the stores must agree.
        self.add(name, Column::Text, |row| Some(value(row)?.to_string().replace('\0', "\u{fffd}")))
    }

    pub fn integer(self, name: &'static str, value: impl Fn(&'a Row) -> i32) -> Self {
        self.add(name, Column::Integer, |row| Some(value(row).into()))
    }

    pub fn number(self, name: &'static str, value: impl Fn(&'a Row) -> Option<Score>) -> Self {
        self.add(name, Column::Number, |row| value(row).map(Score::to_f64))
    }

    pub fn flag(self, name: &'static str, value: impl Fn(&'a Row) -> Option<bool>) -> Self {
        self.add(name, Column::Flag, value)
    }

    pub fn time(self, name: &'static str, value: impl Fn(&'a Row) -> Timestamp) -> Self {
        self.add(name, Column::Time, |row| Some(value(row)))
    }

    /// Makes the columns that have been declared so far the table's primary key.
    pub fn end_of_key(self) -> Self {
        Self { key_columns: self.columns.len(), ..self }
    }

    pub fn named(self, name: &'static str) -> Table {
        Table { name, key_columns: self.key_columns, rows: self.rows.len(), columns: self.columns }
    }
}
