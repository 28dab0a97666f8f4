//! What is kept of an advisory. These types are part of the stored format, and findings cite their hashes.

use crate::range::Versions;
use proofline_schemas::advisory::{Severity, Sink};
use serde::{Deserialize, Serialize};

/// What an advisory says whatever the package. It holds no date, so touching a record changes no finding.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Record {
    pub id: String,
    pub cves: Vec<String>,
    /// Its names in other databases, CVEs apart.
    pub aliases: Vec<String>,
    pub summary: String,
    pub vectors: Vec<String>,
    pub severity: Option<Severity>,
    pub reviewed: bool,
    /// Functions that it names without tying them to a package.
    pub sinks: Vec<Sink>,
}

/// What an advisory says about one package in one release.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Affected {
    pub record: String,
    pub versions: Versions,
    pub rating: Option<Severity>,
    /// A vector for this package alone.
    pub vectors: Vec<String>,
    pub sinks: Vec<Sink>,
    /// A product with builds of its own, named by the mark that its versions carry: `esm`, `fips`, `cloud`.
    pub channel: Option<String>,
    /// The rpm module streams that the fix was built for, where the advisory names them.
    pub module_streams: Vec<String>,
}

pub fn is_cve(id: &str) -> bool {
    let digits = |part: &str| part.len() >= 4 && part.bytes().all(|byte| byte.is_ascii_digit());
    let Some(rest) = id.strip_prefix("CVE-") else { return false };
    rest.split_once('-').is_some_and(|(year, number)| digits(year) && digits(number))
}

/// The CVE in an id such as `CVE-2024-1234` or `DEBIAN-CVE-2024-1234`.
pub fn cve_in(id: &str) -> Option<&str> {
    id.get(id.find("CVE-")?..).filter(|cve| is_cve(cve))
}

/// Whether it announces an update whose flaws the distribution also tracks one by one.
pub fn is_announcement(id: &str) -> bool {
    ["DSA-", "DLA-", "DTSA-", "USN-", "LSN-"].iter().any(|prefix| id.starts_with(prefix))
}
