//! Who asked for what, and how it ended: a line of JSON for each request, in a file for each day (UTC).

use super::{directory, entries_with_age, lock};
use crate::site::Site;
use anyhow::Result;
use proofline_schemas::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    pub at: Timestamp,
    /// This and `caller` are absent if the credentials were refused.
    pub tenant: Option<String>,
    pub caller: Option<String>,
    pub address: String,
    pub method: String,
    /// With its query.
    pub path: String,
    pub status: u16,
    /// What the body was about, or why the request was refused.
    pub detail: Option<String>,
}

pub struct AuditLog {
    directory: PathBuf,
    today: Mutex<Option<(i64, File)>>,
}

impl AuditLog {
    pub fn open(site: &Site) -> Result<Self> {
        Ok(Self { directory: directory(site, "audit")?, today: Mutex::default() })
    }

    fn path(&self, day: Timestamp) -> PathBuf {
        self.directory.join(format!("{}.ndjson", day.to_string().split('T').next().unwrap_or_default()))
    }

    pub fn record(&self, entry: &AuditEntry) -> Result<()> {
        let (line, day) = (serde_json::to_string(entry)? + "\n", entry.at.0.div_euclid(86_400));
        let mut today = lock(&self.today);
        let file = match today.take().filter(|(open, _)| *open == day) {
            Some((_, file)) => file,
            None => File::options().create(true).append(true).open(self.path(entry.at))?,
        };
        Ok(today.insert((day, file)).1.write_all(line.as_bytes())?)
    }

    /// Today's file may be open, so it always stays.
    pub fn drop_older_than(&self, limit: Duration) -> Result<()> {
        let today = self.path(Timestamp::now());
        let mut old = entries_with_age(&self.directory)?.filter(|(path, age)| *age > limit && *path != today);
        Ok(old.try_for_each(|(path, _)| std::fs::remove_file(path))?)
    }

    /// The oldest first. A line that a crash cut short is passed over.
    pub fn entries(&self, tenant: &str, day: Timestamp) -> Result<impl Iterator<Item = AuditEntry>> {
        let file = match File::open(self.path(day)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            file => Some(file?),
        };
        let lines = file.into_iter().flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        let entries = lines.filter_map(|line| serde_json::from_slice::<AuditEntry>(&line).ok());
        Ok(entries.filter(move |entry| entry.tenant.as_deref() == Some(tenant)))
    }
}
