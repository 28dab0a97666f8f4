//! Feeds, and what they say about one component.

use crate::{BlobHash, Digest, Score, Timestamp};
use apache_avro::AvroSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One imported feed: an immutable, indexed blob.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FeedSource {
    /// `osv/Debian`, `epss`, `kev`.
    pub name: String,
    /// The date that the data itself gives, never the time of import.
    pub as_of: Timestamp,
    pub records: i64,
    pub blob: BlobHash,
}

text_enum! {
    pub enum Severity {
        Unknown = "unknown",
        Negligible = "negligible",
        Low = "low",
        Medium = "medium",
        High = "high",
        Critical = "critical",
    }
}

impl Severity {
    /// CVSS's own bands.
    pub fn of_cvss(figure: Score) -> Self {
        if figure >= Score::hundredths(900) {
            Self::Critical
        } else if figure >= Score::hundredths(700) {
            Self::High
        } else if figure >= Score::hundredths(400) {
            Self::Medium
        } else if figure >= Score::hundredths(100) {
            Self::Low
        } else {
            Self::Negligible
        }
    }
}

text_enum! {
    /// Where a finding's CVSS figure comes from.
    pub enum CvssBasis {
        OwnVector = "own-vector",
        /// The vector of another record for the same vulnerability.
        BorrowedVector = "borrowed-vector",
        SeverityWord = "severity-word",
        /// Nothing rates it.
        Unrated = "unrated",
    }
}

text_enum! {
    /// How far an advisory can be trusted, worst first.
    pub enum AdvisoryTrust {
        /// Unreviewed, with one source.
        Uncorroborated = "uncorroborated",
        PartlyCorroborated = "partly-corroborated",
        /// A distribution's own tracker, or a reviewed record.
        Reviewed = "reviewed",
    }
}

/// One feed record, cited by the hash of its stored form so that a finding never depends on a whole snapshot.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RecordRef {
    pub source: String,
    pub id: String,
    pub digest: Digest,
}

/// Everything the feeds say about one (component, vulnerability) pair. These are facts: the scoring rules turn
/// severity words and the distribution's rating into numbers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Vulnerability {
    /// The CVE where there is one.
    pub id: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
    pub summary: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fixed_version: Option<String>,
    pub cvss_basis: CvssBasis,
    /// The vector and its base score (0 to 10), for the two vector bases.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cvss_vector: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cvss: Option<Score>,
    /// The advisory's severity word, where it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub severity_word: Option<Severity>,
    /// The distribution's own rating. Debian's `unimportant` is `Negligible`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distribution_rating: Option<Severity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epss: Option<Score>,
    pub kev: bool,
    pub trust: AdvisoryTrust,
    pub records: Vec<RecordRef>,
    /// The vulnerable functions, where a source names them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sinks: Vec<Sink>,
}

/// An advisory that names a package but could be neither confirmed nor ruled out for its version.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Undecided {
    /// The CVE where there is one.
    pub id: String,
    pub reason: String,
}

/// A function that an advisory calls vulnerable.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sink {
    /// `xmlParseChunk`, `net/http.Client.Do` or `smallvec::SmallVec::grow`. A Go package with no listed symbols is
    /// `net/http.*`.
    pub name: String,
    pub origin: SinkOrigin,
}

text_enum! {
    pub enum SinkOrigin {
        Go = "go",
        RustSec = "rustsec",
        ProgramRoutines = "program-routines",
        Vanir = "vanir",
        Evidence = "evidence",
        /// Taken from an advisory's text. It may support `reachable`, never `not-proven-reachable`.
        Prose = "prose",
    }
}
