//! FIRST's daily table of exploitation probabilities.

use super::{ImportFault, Imported};
use crate::record::is_cve;
use crate::source::SourceWriter;
use proofline_schemas::{Score, Timestamp};

/// The trimmed cells of each line that is not blank, with the line's number. No cell of this table holds a separator.
fn rows(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let separator = [';', '\t'].into_iter().find(|&it| text.lines().take(5).any(|line| line.contains(it)));
    let cells = move |line| str::split(line, separator.unwrap_or(',')).map(|cell| cell.trim().trim_matches('"'));
    let rows = (1..).zip(text.lines()).map(move |(number, line)| (number, cells(line).collect::<Vec<_>>()));
    rows.filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty()))
}

fn column(header: &[&str], name: &str) -> Option<usize> {
    header.iter().position(|cell| cell.eq_ignore_ascii_case(name))
}

fn is_comment(cells: &[&str]) -> bool {
    cells.first().is_some_and(|cell| cell.starts_with('#'))
}

pub fn is_table(text: &str) -> bool {
    rows(text).take(2).any(|(_, cells)| {
        (column(&cells, "cve").is_some() && column(&cells, "epss").is_some())
            || cells.first().is_some_and(|cell| cell.starts_with("#model_version"))
    })
}

pub fn read(text: &str) -> Result<Imported, ImportFault> {
    let mut rows = rows(text).peekable();
    let mut as_of: Option<Timestamp> = None;
    while let Some((_, comment)) = rows.next_if(|(_, cells)| is_comment(cells)) {
        let mut settings = comment.iter().flat_map(|cell| cell.split(','));
        as_of = as_of.or(settings.find_map(|cell| cell.split_once("score_date:")?.1.trim().parse().ok()));
    }
    let header = rows.next().unwrap_or_default().1;
    let (Some(cve_column), Some(epss_column)) = (column(&header, "cve"), column(&header, "epss")) else {
        return Err(ImportFault::damaged("the EPSS table has no `cve,epss` header"));
    };
    let date_column = column(&header, "date");

    let mut scores = Vec::new();
    for (line, cells) in rows {
        let fault = |cause| ImportFault::Damaged(format!("line {line} {cause}"));
        if cells.len() != header.len() {
            return Err(fault("does not have the header's columns"));
        }
        let cve = Some(cells[cve_column].to_ascii_uppercase()).filter(|id| is_cve(id));
        let score = cells[epss_column].replace(',', ".").parse().ok().filter(|&it: &Score| it == it.clamp_unit());
        scores.push((cve.ok_or_else(|| fault("has no CVE"))?, score.ok_or_else(|| fault("has no score from 0 to 1"))?));
        as_of = as_of.max(date_column.and_then(|column| cells[column].parse().ok()));
    }
    if scores.is_empty() {
        return Err(ImportFault::damaged("the EPSS table has no rows"));
    }
    let as_of = as_of.ok_or_else(|| {
        ImportFault::Unsupported("the EPSS table has no date; keep its first line, which gives the score_date".into())
    })?;
    scores.sort_by(|a, b| (&a.0, b.1).cmp(&(&b.0, a.1)));
    scores.dedup_by(|lower, kept| lower.0 == kept.0);
    let mut writer = SourceWriter::default();
    for (cve, score) in &scores {
        writer.tables.epss.add(cve, &score.millionths());
    }
    Ok(Imported { name: "epss".into(), as_of, records: scores.len() as u64, bytes: writer.finish(), warnings: vec![] })
}
