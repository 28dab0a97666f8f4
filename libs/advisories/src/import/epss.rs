//! FIRST's daily table of exploitation probabilities.

use super::document::{Document, Input};
use super::{ImportFault, Imported};
use crate::record::is_cve;
use crate::source::SourceWriter;
use proofline_schemas::{Score, Timestamp};

/// A line of the table that is not blank.
#[derive(Default)]
struct Row<'a> {
    line: usize,
    cells: Vec<&'a str>,
}

struct Probability {
    cve: String,
    score: Score,
}

pub fn read(input: &Input) -> Result<Option<Document>, ImportFault> {
    if input.is_json_object() || !is_table(input.text) {
        return Ok(None);
    }
    Ok(Some(Document::Whole(read_table(input.text)?)))
}

/// No cell of this table holds a separator, so a plain split is enough.
fn rows(text: &str) -> impl Iterator<Item = Row<'_>> {
    let separator = separator(text);
    let rows = text.lines().enumerate().map(move |(index, line)| {
        let cells = line.split(separator).map(|cell| cell.trim().trim_matches('"')).collect();
        Row { line: index + 1, cells }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// A spreadsheet may have saved the table with semicolons or tabs.
fn separator(text: &str) -> char {
    const LINES_SAMPLED: usize = 5;
    let is_used = |separator: char| text.lines().take(LINES_SAMPLED).any(|line| line.contains(separator));
    [';', '\t'].into_iter().find(|&separator| is_used(separator)).unwrap_or(',')
}

fn column(header: &[&str], name: &str) -> Option<usize> {
    header.iter().position(|cell| cell.eq_ignore_ascii_case(name))
}

fn is_comment(cells: &[&str]) -> bool {
    cells.first().is_some_and(|cell| cell.starts_with('#'))
}

fn is_table(text: &str) -> bool {
    rows(text).take(2).any(|Row { cells, .. }| {
        (column(&cells, "cve").is_some() && column(&cells, "epss").is_some())
            || cells.first().is_some_and(|cell| cell.starts_with("#model_version"))
    })
}

fn read_table(text: &str) -> Result<Imported, ImportFault> {
    let mut rows = rows(text).peekable();
    let mut as_of: Option<Timestamp> = None;
    while let Some(comment) = rows.next_if(|row| is_comment(&row.cells)) {
        let mut settings = comment.cells.iter().flat_map(|cell| cell.split(','));
        as_of = as_of.or(settings.find_map(score_date));
    }
    let header = rows.next().unwrap_or_default().cells;
    let (Some(cve_column), Some(epss_column)) = (column(&header, "cve"), column(&header, "epss")) else {
        return Err(ImportFault::damaged("the EPSS table has no `cve,epss` header"));
    };
    let date_column = column(&header, "date");

    let mut scores = Vec::new();
    for Row { line, cells } in rows {
        let fault = |cause| ImportFault::Damaged(format!("line {line} {cause}"));
        if cells.len() != header.len() {
            return Err(fault("does not have the header's columns"));
        }
        let cve = cells[cve_column].to_ascii_uppercase();
        if !is_cve(&cve) {
            return Err(fault("has no CVE"));
        }
        let score = match cells[epss_column].replace(',', ".").parse::<Score>() {
            Ok(score) if score == score.clamp_unit() => score,
            _ => return Err(fault("has no score from 0 to 1")),
        };
        scores.push(Probability { cve, score });
        if let Some(column) = date_column {
            as_of = as_of.max(cells[column].parse().ok());
        }
    }
    if scores.is_empty() {
        return Err(ImportFault::damaged("the EPSS table has no rows"));
    }
    let as_of = as_of.ok_or_else(|| {
        ImportFault::Unsupported("the EPSS table has no date; keep its first line, which gives the score_date".into())
    })?;
    // Of several rows for one CVE, the highest score is kept.
    scores.sort_by(|a, b| a.cve.cmp(&b.cve).then(b.score.cmp(&a.score)));
    scores.dedup_by(|lower, kept| lower.cve == kept.cve);
    let mut writer = SourceWriter::default();
    for Probability { cve, score } in &scores {
        writer.tables.epss.add(cve, &score.millionths());
    }
    Ok(Imported { name: "epss".into(), as_of, records: scores.len() as u64, bytes: writer.finish(), warnings: vec![] })
}

fn score_date(setting: &str) -> Option<Timestamp> {
    let (_, date) = setting.split_once("score_date:")?;
    date.trim().parse().ok()
}
