//! Local copies of the published feeds, kept current with as few bytes as possible.
//!
//! A feed is a directory. An update is made in a copy of it, and replaces it only once its source has been published,
//! so a bad download never touches the last good one.

mod download;

use crate::output::progress;
use anyhow::{Context, Result, ensure};
use download::{Client, Fetched, Validators};
use proofline_advisories::Imported;
use proofline_schemas::Timestamp;
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::{Path, PathBuf};

/// With more changed records than this, the whole zip is the quicker download.
const MAX_INCREMENT: usize = 1000;
/// So it is too once this many single records have gathered beside it.
const MAX_LOOSE_RECORDS: usize = 20_000;
const PARALLEL_DOWNLOADS: usize = 8;

/// The `[feeds]` table of the config file.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FeedSettings {
    pub osv_url: String,
    pub epss_url: String,
    pub kev_url: String,
    /// A report warns of a feed whose data is older.
    pub stale_days: i64,
}

impl Default for FeedSettings {
    fn default() -> Self {
        let url = |variable, standard: &str| std::env::var(variable).unwrap_or(standard.to_owned());
        Self {
            osv_url: url("PROOFLINE_OSV_URL", "https://storage.googleapis.com/osv-vulnerabilities"),
            epss_url: url("PROOFLINE_EPSS_URL", "https://epss.empiricalsecurity.com/epss_scores-current.csv.gz"),
            kev_url: url(
                "PROOFLINE_KEV_URL",
                "https://www.cisa.gov/sites/default/files/feeds/known_exploited_vulnerabilities.json",
            ),
            stale_days: 14,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    /// Of the file that says whether anything changed.
    validators: Validators,
    /// The date of the data that the directory holds.
    as_of: Option<Timestamp>,
}

pub struct Mirror<'a> {
    root: PathBuf,
    settings: &'a FeedSettings,
    client: Client,
    _lock: fs::File,
}

/// A feed that has been downloaded and read.
pub struct Update {
    pub source: Imported,
    staged: tempfile::TempDir,
    home: PathBuf,
    validators: Validators,
}

impl Update {
    /// Makes this the copy that the next update starts from. If it is cut short, that one is a whole download.
    pub fn keep(self) -> Result<()> {
        let _ = fs::remove_dir_all(&self.home);
        let state = State { validators: self.validators, as_of: Some(self.source.as_of) };
        fs::write(self.staged.path().join("state.json"), serde_json::to_vec(&state)?)?;
        Ok(fs::rename(self.staged.keep(), &self.home)?)
    }
}

impl<'a> Mirror<'a> {
    /// Waits for any other update of this directory.
    pub fn open(root: &Path, settings: &'a FeedSettings) -> Result<Self> {
        fs::create_dir_all(root)?;
        let lock = fs::File::create(root.join("lock"))?;
        lock.lock()?;
        let abandoned =
            fs::read_dir(root)?.flatten().filter(|entry| entry.file_name().to_string_lossy().starts_with(".tmp"));
        abandoned.for_each(|entry| drop(fs::remove_dir_all(entry.path())));
        Ok(Self { root: root.to_owned(), settings, client: Client::new()?, _lock: lock })
    }

    /// `name` is `epss`, `kev` or `osv/ECOSYSTEM`. `None` if nothing has changed. Unless `is_in_force`, it is downloaded anyway.
    pub fn update(&self, name: &str, is_in_force: bool) -> Result<Option<Update>> {
        let (home, staged) = (self.root.join(name.replace('/', "-")), tempfile::tempdir_in(&self.root)?);
        let stored = fs::read(home.join("state.json")).ok().filter(|_| is_in_force);
        let state: State = stored.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        let (files, bar) = (staged.path().join("files"), progress::bar(&format!("downloading {name}")));
        fs::create_dir(&files)?;
        let show = |done, total| bar.update(|state| (state.set_len(total), state.set_pos(done)).1);

        let validators = match (name.strip_prefix("osv/"), name) {
            (Some(ecosystem), _) => self.osv(ecosystem, &state, &home.join("files"), &files, &show)?,
            (None, "epss") => self
                .client
                .fetch(&self.settings.epss_url, &state.validators, &files.join("epss.csv.gz"), &show)?
                .required()?,
            (None, _) => self
                .client
                .fetch(&self.settings.kev_url, &state.validators, &files.join("kev.json"), &show)?
                .required()?,
        };
        let Some(validators) = validators else { return Ok(None) };
        bar.set_message(format!("reading {name}"));
        // A lone file is read as itself, so that a page of HTML is refused with its reason and not passed over.
        let entries: Vec<_> = fs::read_dir(&files)?.flatten().map(|entry| entry.path()).collect();
        let read = proofline_advisories::import(if let [only] = &entries[..] { only } else { &files }, &show);
        let sources = read.map_err(|error| anyhow::anyhow!("the download is not usable: {}", error.fault))?;
        let source = sources.into_iter().find(|source| source.name == name).context("the download is another feed")?;
        Ok(Some(Update { source, staged, home, validators }))
    }

    fn osv(
        &self,
        ecosystem: &str,
        state: &State,
        old: &Path,
        files: &Path,
        show: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<Option<Validators>> {
        let base = format!("{}/{}", self.settings.osv_url.trim_end_matches('/'), ecosystem.replace(' ', "%20"));
        let whole = |known: &Validators| {
            self.client.fetch(&format!("{base}/all.zip"), known, &files.join("all.zip"), show)?.required()
        };
        let Some(as_of) = state.as_of else { return whole(&Validators::default()) };

        let listing = files.with_file_name("modified_id.csv");
        let validators =
            match self.client.fetch(&format!("{base}/modified_id.csv"), &state.validators, &listing, show)? {
                Fetched::Unchanged => return Ok(None),
                // A plain mirror has the zip alone.
                Fetched::Absent(_) => return whole(&state.validators),
                Fetched::New(validators) => validators,
            };
        let (ids, kept) = (
            changed_since(&crate::config::read_text(&listing)?, as_of)?,
            fs::read_dir(old)?.collect::<Result<Vec<_>, _>>()?,
        );
        fs::remove_file(listing)?;
        if ids.len() <= MAX_INCREMENT && kept.len() <= MAX_LOOSE_RECORDS && self.records(&base, &ids, files)? {
            // A record that was downloaded again replaces its old copy.
            for file in kept.iter().filter(|file| !files.join(file.file_name()).exists()) {
                fs::hard_link(file.path(), files.join(file.file_name()))?;
            }
            return Ok(Some(validators));
        }
        fs::remove_dir_all(files).and_then(|()| fs::create_dir(files))?;
        whole(&Validators::default())
    }

    /// False if one is gone, which only a whole download can account for.
    fn records(&self, base: &str, ids: &[String], files: &Path) -> Result<bool> {
        let one = |id: &String| {
            let path = files.join(format!("{id}.json"));
            let Fetched::New(_) =
                self.client.fetch(&format!("{base}/{id}.json"), &Validators::default(), &path, &|_, _| {})?
            else {
                return Ok(false);
            };
            let record = serde_json::from_str::<serde_json::Value>(&crate::config::read_text(&path)?);
            ensure!(record.is_ok_and(|record| record["id"] == **id), "the download of {id} is not that record");
            Ok(true)
        };
        std::thread::scope(|scope| {
            let shares = ids.chunks(ids.len().div_ceil(PARALLEL_DOWNLOADS).max(1));
            let workers: Vec<_> = shares
                .map(|share| scope.spawn(|| share.iter().try_fold(true, |all, id| Ok(all && one(id)?))))
                .collect();
            workers.into_iter().try_fold(true, |all, worker| {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|own| all && own)
            })
        })
    }
}

/// The ids in `modified_id.csv` that changed at or after a time.
fn changed_since(listing: &str, since: Timestamp) -> Result<Vec<String>> {
    ensure!(!listing.trim().is_empty(), "modified_id.csv is empty");
    let mut ids = Vec::new();
    for (line, number) in listing.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
        // An id becomes part of a URL and of a file's name.
        let is_id = |id: &str| {
            id.starts_with(char::is_alphanumeric)
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
        };
        let row = line.trim().split_once(',').and_then(|(time, id)| Some((time.parse::<Timestamp>().ok()?, id)));
        match row.with_context(|| format!("line {number} of modified_id.csv is not a time and an id"))? {
            (time, _) if time < since => {}
            (_, id) if is_id(id) => ids.push(id.to_owned()),
            (_, id) => anyhow::bail!("line {number} of modified_id.csv has {id:?}, which is not an id"),
        }
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}
