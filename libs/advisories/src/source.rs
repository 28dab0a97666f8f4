//! The stored form of one feed: a magic number, a format version, a header, and the blocks of five tables.

use crate::record::{Affected, Record};
use crate::table::{BlockHeader, Damaged, Table, TableWriter, encode};
use bytes::Bytes;
use proofline_schemas::advisory::FeedSource;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::collections::BTreeMap;

const MAGIC: &[u8] = b"proofline-feed\n";
/// Postcard is positional, so any change to the header or to a stored type needs a new version and a reader for the old.
const FORMAT_VERSION: u8 = 1;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FeedError {
    #[error("the stored feed {name} is damaged; import it again")]
    Damaged { name: String },
    #[error("the stored feed {name} has format {format}, which a later release wrote; upgrade Proofline")]
    NewerFormat { name: String, format: u8 },
}

/// How much a source knows about one release of a distribution, or about a language ecosystem.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Depth {
    /// Only the announcements of fixes, as are left of a Debian release that the tracker has dropped.
    Announcements,
    Full,
}

#[derive(Serialize, Deserialize)]
struct Header {
    releases: BTreeMap<String, Depth>,
    tables: [Vec<BlockHeader>; 5],
}

/// Every kind of feed has the same tables, and fills those that it needs.
#[derive(Default)]
pub(crate) struct Tables<T> {
    /// Package key to [`Affected`].
    pub packages: T,
    /// Record id to [`Record`].
    pub records: T,
    /// CVE to the ids of the records that are about it alone, other than the one that bears its name.
    pub by_cve: T,
    /// CVE to its probability in millionths.
    pub epss: T,
    /// CVE to `true`.
    pub kev: T,
}

#[derive(Default)]
pub(crate) struct SourceWriter {
    pub releases: BTreeMap<String, Depth>,
    pub tables: Tables<TableWriter>,
}

impl SourceWriter {
    pub fn add_record(&mut self, record: &Record) {
        self.tables.records.add(&record.id, record);
        if let [cve] = record.cves.as_slice()
            && *cve != record.id
        {
            self.tables.by_cve.add(cve, &record.id);
        }
    }

    pub fn finish(self) -> Vec<u8> {
        let Tables { packages, records, by_cve, epss, kev } = self.tables;
        let mut body = Vec::new();
        let tables = [packages, records, by_cve, epss, kev].map(|table| table.finish(&mut body));
        let preamble = [MAGIC, &[FORMAT_VERSION]].concat();
        let mut bytes = encode(&Header { releases: self.releases, tables }, preamble);
        bytes.append(&mut body);
        bytes
    }
}

/// One imported feed, open for lookups.
pub struct Source {
    meta: FeedSource,
    pub(crate) releases: BTreeMap<String, Depth>,
    pub(crate) tables: Tables<Table>,
}

impl Source {
    /// Reads the header alone. Damage further in shows when a lookup meets it.
    pub fn open(meta: FeedSource, bytes: Bytes) -> Result<Self, FeedError> {
        let opened = match bytes.strip_prefix(MAGIC) {
            Some([FORMAT_VERSION, rest @ ..]) => Self::read(meta.clone(), bytes.slice_ref(rest)),
            Some(&[format, ..]) if format > FORMAT_VERSION => {
                return Err(FeedError::NewerFormat { name: meta.name, format });
            }
            _ => Err(Damaged),
        };
        opened.map_err(|Damaged| FeedError::Damaged { name: meta.name })
    }

    fn read(meta: FeedSource, bytes: Bytes) -> Result<Self, Damaged> {
        let (Header { releases, tables }, body) = postcard::take_from_bytes(&bytes)?;
        let mut body = bytes.slice_ref(body);
        let [packages, records, by_cve, epss, kev] = tables.map(|index| Table::open(index, &mut body));
        let tables = Tables { packages: packages?, records: records?, by_cve: by_cve?, epss: epss?, kev: kev? };
        if body.is_empty() { Ok(Self { meta, releases, tables }) } else { Err(Damaged) }
    }

    pub fn meta(&self) -> &FeedSource {
        &self.meta
    }

    pub(crate) fn damaged(&self) -> FeedError {
        FeedError::Damaged { name: self.meta.name.clone() }
    }

    fn get<T: DeserializeOwned>(&self, table: &Table, key: &str) -> Result<Vec<T>, FeedError> {
        table.get(key).map_err(|Damaged| self.damaged())
    }

    pub(crate) fn affected(&self, package_key: &str) -> Result<Vec<Affected>, FeedError> {
        self.get(&self.tables.packages, package_key)
    }

    pub(crate) fn record(&self, id: &str) -> Result<Record, FeedError> {
        self.get(&self.tables.records, id)?.pop().ok_or_else(|| self.damaged())
    }

    /// The records that are about this CVE and no other.
    pub(crate) fn records_about(&self, cve: &str) -> Result<Vec<Record>, FeedError> {
        let mut records = self.get(&self.tables.records, cve)?;
        for id in self.get::<String>(&self.tables.by_cve, cve)? {
            records.push(self.record(&id)?);
        }
        Ok(records)
    }

    pub(crate) fn epss_millionths(&self, cve: &str) -> Result<Option<i64>, FeedError> {
        Ok(self.get(&self.tables.epss, cve)?.pop())
    }

    pub(crate) fn in_kev(&self, cve: &str) -> Result<bool, FeedError> {
        Ok(!self.get::<bool>(&self.tables.kev, cve)?.is_empty())
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.meta.fmt(f)
    }
}
