//! The directory that holds a copy of each feed.

use crate::feeds::Feed;
use crate::http::{Client, OnProgress, Validators};
use crate::osv::OsvDownload;
use crate::settings::FeedSettings;
use anyhow::{Context, Result, anyhow};
use proofline_advisories::Imported;
use proofline_schemas::Timestamp;
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::{Path, PathBuf};

/// In a feed's directory: the downloaded files, and what is known of them.
const FILES: &str = "files";
const STATE: &str = "state.json";

#[derive(Default, Serialize, Deserialize)]
struct State {
    /// Of the file that says whether anything changed.
    validators: Validators,
    /// The date of the data that the directory holds.
    as_of: Option<Timestamp>,
}

#[derive(Clone, Copy)]
pub enum Refresh {
    /// Ask only for what has changed since the last download.
    Changes,
    /// Download all of it, as for a feed that is not in force.
    Whole,
}

pub struct Mirror<'a> {
    root: PathBuf,
    settings: &'a FeedSettings,
    client: Client,
    _lock: fs::File,
}

/// A feed's new files, in a temporary directory.
pub struct Download {
    name: String,
    staged: tempfile::TempDir,
    home: PathBuf,
    validators: Validators,
}

/// A feed that has been downloaded and read.
pub struct Update {
    pub source: Imported,
    download: Download,
}

impl<'a> Mirror<'a> {
    /// Waits for any other update of this directory.
    pub fn open(root: &Path, settings: &'a FeedSettings) -> Result<Self> {
        fs::create_dir_all(root)?;
        let lock = fs::File::create(root.join("lock"))?;
        lock.lock()?;
        for entry in fs::read_dir(root)?.flatten() {
            let is_abandoned = entry.file_name().to_string_lossy().starts_with(".tmp");
            if is_abandoned {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
        Ok(Self { root: root.to_owned(), settings, client: Client::new()?, _lock: lock })
    }

    /// `None` if nothing has changed.
    pub fn download(&self, feed: Feed, refresh: Refresh, progress: OnProgress) -> Result<Option<Download>> {
        let name = feed.name();
        let home = self.root.join(name.replace('/', "-"));
        let state = match refresh {
            Refresh::Changes => read_state(&home).unwrap_or_default(),
            Refresh::Whole => State::default(),
        };
        let staged = tempfile::tempdir_in(&self.root)?;
        let files = staged.path().join(FILES);
        fs::create_dir(&files)?;

        let validators = match feed {
            Feed::File(feed) => {
                let url = (feed.url)(self.settings);
                self.client.fetch(url, &state.validators, &files.join(feed.file_name), progress)?.required()?
            }
            Feed::Osv { ecosystem } => {
                let download = OsvDownload::new(&self.client, &self.settings.osv_url, ecosystem, &files, progress);
                match state.as_of {
                    Some(as_of) => download.changes(as_of, &state.validators, &home.join(FILES))?,
                    None => download.whole(&Validators::default())?,
                }
            }
        };
        Ok(validators.map(|validators| Download { name, staged, home, validators }))
    }
}

fn read_state(home: &Path) -> Option<State> {
    let json = fs::read(home.join(STATE)).ok()?;
    serde_json::from_slice(&json).ok()
}

impl Download {
    pub fn read(self, progress: OnProgress) -> Result<Update> {
        let files = self.staged.path().join(FILES);
        let entries: Vec<_> = fs::read_dir(&files)?.flatten().map(|entry| entry.path()).collect();
        // A lone file is read as itself, so that a page of HTML is refused with its reason and not passed over.
        let path = if let [only] = entries.as_slice() { only } else { &files };
        let sources = proofline_advisories::import(path, progress)
            .map_err(|error| anyhow!("the download is not usable: {}", error.fault))?;
        let source = sources.into_iter().find(|source| source.name == self.name);
        Ok(Update { source: source.context("the download is another feed")?, download: self })
    }
}

impl Update {
    /// Makes this the copy that the next update starts from. If that is cut short, the next is a whole download.
    pub fn keep(self) -> Result<()> {
        let Download { staged, home, validators, .. } = self.download;
        let _ = fs::remove_dir_all(&home);
        let state = State { validators, as_of: Some(self.source.as_of) };
        fs::write(staged.path().join(STATE), serde_json::to_vec(&state)?)?;
        fs::rename(staged.keep(), &home)?;
        Ok(())
    }
}
