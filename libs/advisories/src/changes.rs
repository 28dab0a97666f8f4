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
    let coverage_changed = match old {
        Some(old) => old.releases != new.releases,
        None => new.meta().name.starts_with("osv/"),
    };
    let mut changes = Changes { coverage_changed, ..Changes::default() };
    for row in changed_rows(old, new, |tables| &tables.packages)? {
        changes.package_keys.insert(row.key.to_owned());
    }
    for row in changed_rows(old, new, |tables| &tables.epss)? {
        changes.vulnerability_ids.insert(row.key.to_owned());
    }
    for row in changed_rows(old, new, |tables| &tables.kev)? {
        changes.vulnerability_ids.insert(row.key.to_owned());
    }

    let mut renamed = BTreeSet::new();
    for row in changed_rows(old, new, |tables| &tables.records)? {
        let before = decode::<Record>(row.before).map_err(|Damaged| old.unwrap_or(new).damaged())?.pop();
        let after = decode::<Record>(row.after).map_err(|Damaged| new.damaged())?.pop();
        if let (Some(before), Some(after)) = (&before, &after)
            && before.cves != after.cves
        {
            renamed.insert(row.key);
        }
        for record in before.into_iter().chain(after) {
            changes.vulnerability_ids.extend(record.cves.into_iter().chain([record.id]));
        }
    }
    // A record that gains a CVE can give a finding, or a doubt, to a scan that had none under its name.
    if !renamed.is_empty() {
        for row in new.tables.packages.rows().map_err(|Damaged| new.damaged())? {
            let entries = decode::<Affected>(row.items).map_err(|Damaged| new.damaged())?;
            if entries.iter().any(|entry| renamed.contains(entry.record.as_str())) {
                changes.package_keys.insert(row.key.to_owned());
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

/// The rows of one table that differ between two copies of a source.
fn changed_rows<'a>(
    old: Option<&'a Source>,
    new: &'a Source,
    table: fn(&Tables<Table>) -> &Table,
) -> Result<Vec<Difference<'a>>, FeedError> {
    let before = match old {
        Some(old) => table(&old.tables).rows().map_err(|Damaged| old.damaged())?,
        None => Vec::new(),
    };
    let after = table(&new.tables).rows().map_err(|Damaged| new.damaged())?;
    Ok(differences(before, after))
}

fn differences<'a>(before: Vec<Row<'a>>, after: Vec<Row<'a>>) -> Vec<Difference<'a>> {
    let mut old = before.into_iter().peekable();
    let mut new = after.into_iter().peekable();
    let mut found = Vec::new();
    while let Some(key) = old.peek().into_iter().chain(new.peek()).map(|row| row.key).min() {
        let before = old.next_if(|row| row.key == key).unwrap_or_default().items;
        let after = new.next_if(|row| row.key == key).unwrap_or_default().items;
        if before != after {
            found.push(Difference { key, before, after });
        }
    }
    found
}
