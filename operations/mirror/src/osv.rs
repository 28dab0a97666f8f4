//! Downloads one ecosystem of OSV: its whole zip, or the single records that `modified_id.csv` says have changed.

use crate::http::{Client, Fetched, OnProgress, Validators};
use anyhow::{Context, Result, ensure};
use proofline_schemas::Timestamp;
use proofline_text::read_text;
use std::fs;
use std::path::Path;

/// With more changed records than this, the whole zip is the quicker download.
const MAX_CHANGED_RECORDS: usize = 1000;
/// So it is too once this many single records have gathered beside it.
const MAX_LOOSE_RECORDS: usize = 20_000;
const PARALLEL_DOWNLOADS: usize = 8;

pub struct OsvDownload<'a> {
    client: &'a Client,
    base_url: String,
    /// The directory that is being filled.
    files: &'a Path,
    progress: OnProgress<'a>,
}

impl<'a> OsvDownload<'a> {
    pub fn new(client: &'a Client, osv_url: &str, ecosystem: &str, files: &'a Path, progress: OnProgress<'a>) -> Self {
        let base_url = format!("{}/{}", osv_url.trim_end_matches('/'), ecosystem.replace(' ', "%20"));
        Self { client, base_url, files, progress }
    }

    /// `None` if the zip is still the one that `known` describes.
    pub fn whole(&self, known: &Validators) -> Result<Option<Validators>> {
        let url = format!("{}/all.zip", self.base_url);
        self.client.fetch(&url, known, &self.files.join("all.zip"), self.progress)?.required()
    }

    /// Adds what has changed since `as_of` to the files in `old_files`. `None` if nothing has.
    pub fn changes(&self, as_of: Timestamp, known: &Validators, old_files: &Path) -> Result<Option<Validators>> {
        let listing = self.files.with_file_name("modified_id.csv");
        let url = format!("{}/modified_id.csv", self.base_url);
        let validators = match self.client.fetch(&url, known, &listing, self.progress)? {
            Fetched::Unchanged => return Ok(None),
            // A plain mirror has the zip alone.
            Fetched::Absent { .. } => return self.whole(known),
            Fetched::New(validators) => validators,
        };
        let ids = changed_since(&read_text(&listing)?, as_of)?;
        let kept = fs::read_dir(old_files)?.collect::<Result<Vec<_>, _>>()?;
        fs::remove_file(listing)?;

        let is_small_change = ids.len() <= MAX_CHANGED_RECORDS && kept.len() <= MAX_LOOSE_RECORDS;
        if !is_small_change || !self.records(&ids)? {
            fs::remove_dir_all(self.files)?;
            fs::create_dir(self.files)?;
            return self.whole(&Validators::default());
        }
        for file in kept {
            let path = self.files.join(file.file_name());
            // A record that was downloaded again replaces its old copy.
            if !path.exists() {
                fs::hard_link(file.path(), path)?;
            }
        }
        Ok(Some(validators))
    }

    /// Returns false if a record is gone, which only a whole download can account for.
    fn records(&self, ids: &[String]) -> Result<bool> {
        let share_size = ids.len().div_ceil(PARALLEL_DOWNLOADS).max(1);
        std::thread::scope(|scope| {
            let threads: Vec<_> = ids.chunks(share_size).map(|share| scope.spawn(|| self.one_by_one(share))).collect();
            let mut has_all = true;
            for thread in threads {
                has_all &= thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            Ok(has_all)
        })
    }

    fn one_by_one(&self, ids: &[String]) -> Result<bool> {
        for id in ids {
            let url = format!("{}/{id}.json", self.base_url);
            let path = self.files.join(format!("{id}.json"));
            let Fetched::New(_) = self.client.fetch(&url, &Validators::default(), &path, &|_, _| {})? else {
                return Ok(false);
            };
            let record = serde_json::from_str::<serde_json::Value>(&read_text(&path)?);
            ensure!(record.is_ok_and(|record| record["id"] == **id), "the download of {id} is not that record");
        }
        Ok(true)
    }
}

/// The ids in `modified_id.csv` that changed at or after a time.
fn changed_since(listing: &str, since: Timestamp) -> Result<Vec<String>> {
    ensure!(!listing.trim().is_empty(), "modified_id.csv is empty");
    let mut ids = Vec::new();
    for (number, line) in (1..).zip(listing.lines()) {
        if line.trim().is_empty() {
            continue;
        }
        let malformed = || format!("line {number} of modified_id.csv is not a time and an id");
        let (time, id) = line.trim().split_once(',').with_context(malformed)?;
        let time: Timestamp = time.parse().ok().with_context(malformed)?;
        if time >= since {
            ensure!(is_id(id), "line {number} of modified_id.csv has {id:?}, which is not an id");
            ids.push(id.to_owned());
        }
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}

/// An id becomes part of a URL and of a file's name.
fn is_id(text: &str) -> bool {
    text.starts_with(char::is_alphanumeric)
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::changed_since;

    #[test]
    fn only_ids_from_the_given_time_on_are_listed_and_a_path_is_no_id() {
        let since = "2025-01-02T00:00:00Z".parse().unwrap();
        let listing = "2025-01-03T00:00:00Z,B-1\n\n2025-01-02T00:00:00Z,A-1\n2025-01-01T00:00:00Z,../old\n";
        assert_eq!(changed_since(listing, since).unwrap(), ["A-1", "B-1"]);

        let refusal = changed_since("2025-01-03T00:00:00Z,../lock\n", since).unwrap_err();
        assert_eq!(refusal.to_string(), "line 1 of modified_id.csv has \"../lock\", which is not an id");
    }
}
