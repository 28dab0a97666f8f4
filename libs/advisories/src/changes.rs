//! What a new copy of a source changes, so that only the scans it touches are scored again.

use crate::record::{Affected, Record};
use crate::source::{FeedError, Source, Tables};
use crate::table::{Damaged, Row, Table, decode};
use std::collections::BTreeSet;

/// A scan's result can differ only if it holds one of the keys, has a finding with one of the ids as its id or
/// alias, or `coverage_changed` is set.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Changes {
    pub package_keys: BTreeSet<String>,
    pub vulnerability_ids: BTreeSet<String>,
    pub coverage_changed: bool,
}

pub fn changes(old: Option<&Source>, new: &Source) -> Result<Changes, FeedError> {
    let differences = |table: fn(&Tables<Table>) -> &Table| -> Result<_, FeedError> {
        let [before, after] = [old, Some(new)].map(|source| {
            source.map_or(Ok(Vec::new()), |source| table(&source.tables).rows().map_err(|Damaged| source.damaged()))
        });
        Ok(differences(before?, after?))
    };
    let mut changes = Changes {
        coverage_changed: old.map_or(new.meta().name.starts_with("osv/"), |old| old.releases != new.releases),
        ..Changes::default()
    };
    changes.package_keys.extend(differences(|tables| &tables.packages)?.iter().map(|row| row.key.to_owned()));
    for rows in [differences(|tables| &tables.epss)?, differences(|tables| &tables.kev)?] {
        changes.vulnerability_ids.extend(rows.iter().map(|row| row.key.to_owned()));
    }

    let mut renamed = BTreeSet::new();
    for row in differences(|tables| &tables.records)? {
        let before = decode::<Record>(row.before).map_err(|Damaged| old.unwrap_or(new).damaged())?.pop();
        let after = decode::<Record>(row.after).map_err(|Damaged| new.damaged())?.pop();
        if before.as_ref().zip(after.as_ref()).is_some_and(|(before, after)| before.cves != after.cves) {
            renamed.insert(row.key);
        }
        for record in before.into_iter().chain(after) {
            changes.vulnerability_ids.extend(record.cves.into_iter().chain([record.id]));
        }
    }
    // A record that gains a CVE can give a finding, or a doubt, to a scan that had none under its name.
    if !renamed.is_empty() {
        for (key, entries) in new.tables.packages.rows().map_err(|Damaged| new.damaged())? {
            let entries = decode::<Affected>(entries).map_err(|Damaged| new.damaged())?;
            if entries.iter().any(|entry| renamed.contains(entry.record.as_str())) {
                changes.package_keys.insert(key.to_owned());
            }
        }
    }
    Ok(changes)
}

/// A missing row is empty.
struct Difference<'a> {
    key: &'a str,
    before: &'a [u8],
    after: &'a [u8],
}

fn differences<'a>(before: Vec<Row<'a>>, after: Vec<Row<'a>>) -> Vec<Difference<'a>> {
    let (mut old, mut new) = (before.into_iter().peekable(), after.into_iter().peekable());
    let mut found = Vec::new();
    while let Some(key) = old.peek().into_iter().chain(new.peek()).map(|row| row.0).min() {
        let [before, after] = [&mut old, &mut new].map(|rows| rows.next_if(|row| row.0 == key).unwrap_or_default().1);
        if before != after {
            found.push(Difference { key, before, after });
        }
    }
    found
}
