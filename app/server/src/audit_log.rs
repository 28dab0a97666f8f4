//! Who asked for what, and how it ended: a line of JSON for each request, in a file for each day (UTC).

use anyhow::Result;
use proofline_api::access::AuditEntry;
use proofline_schemas::Timestamp;
use proofline_service::Instance;
use proofline_service::files::{entries_with_age, server_directory, unless_missing};
use proofline_service::sync::lock;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

const SECONDS_PER_DAY: i64 = 86_400;

pub struct AuditLog {
    directory: PathBuf,
    open: Mutex<Option<OpenFile>>,
}

struct OpenFile {
    /// In days since 1970.
    day: i64,
    file: File,
}

impl AuditLog {
    pub fn open(instance: &Instance) -> Result<Self> {
        Ok(Self { directory: server_directory(instance, "audit")?, open: Mutex::default() })
    }

    fn path(&self, day: Timestamp) -> PathBuf {
        let time = day.to_string();
        let date = time.split('T').next().unwrap_or_default();
        self.directory.join(format!("{date}.ndjson"))
    }

    pub fn record(&self, entry: &AuditEntry) -> Result<()> {
        let line = serde_json::to_string(entry)? + "\n";
        let day = entry.at.0.div_euclid(SECONDS_PER_DAY);
        let mut slot = lock(&self.open);
        let open = match &mut *slot {
            Some(open) if open.day == day => open,
            other => {
                let file = File::options().create(true).append(true).open(self.path(entry.at))?;
                other.insert(OpenFile { day, file })
            }
        };
        Ok(open.file.write_all(line.as_bytes())?)
    }

    /// Today's file may be open, so it always stays.
    pub fn drop_older_than(&self, limit: Duration) -> Result<()> {
        let today = self.path(Timestamp::now());
        for entry in entries_with_age(&self.directory)? {
            if entry.age > limit && entry.path != today {
                std::fs::remove_file(entry.path)?;
            }
        }
        Ok(())
    }

    /// The oldest first. A line that a crash cut short is passed over.
    pub fn entries(&self, tenant: &str, day: Timestamp) -> Result<impl Iterator<Item = AuditEntry>> {
        let file = unless_missing(File::open(self.path(day)))?;
        let lines = file.into_iter().flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        let entries = lines.filter_map(|line| serde_json::from_slice::<AuditEntry>(&line).ok());
        Ok(entries.filter(move |entry| entry.tenant.as_deref() == Some(tenant)))
    }
}
