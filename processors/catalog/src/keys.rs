//! The layout of the catalog's state. Given an empty last part, each function gives the prefix of its kind.

use proofline_schemas::{Digest, RequestId, ScanId};
use std::fmt::Display;

pub fn request(request: RequestId) -> String {
    format!("{REQUESTS}{request}")
}

/// The requests of a scan that have no outcome yet.
pub fn pending(scan: ScanId, request: impl Display) -> String {
    format!("pending/{scan}/{request}")
}

pub fn scan(tenant: &str, scan: impl Display) -> String {
    format!("{SCANS}{tenant}/{scan}")
}

/// Where the summary of a retired scan stands, out of every listing.
pub fn retired(scan: ScanId) -> String {
    format!("retired/{scan}")
}

/// The last request before a scan was retired.
pub fn idle_since(scan: ScanId) -> String {
    format!("idle/{scan}")
}

/// When a scan was last asked for under a reference.
pub fn name(tenant: &str, reference: &str, scan: impl Display) -> String {
    format!("name/{tenant}/{}/{scan}", Digest::of(reference.as_bytes()).hex())
}

pub fn revision(scan: ScanId, revision: Option<i32>) -> String {
    format!("revision/{scan}/{}", revision.map(|revision| format!("{revision:010}")).unwrap_or_default())
}

/// The finding events of the revision that is being read.
pub fn parts(scan: ScanId) -> String {
    format!("parts/{scan}")
}

pub fn finding(scan: ScanId, key: &str) -> String {
    format!("finding/{scan}/{key}")
}

pub fn dead_letter(id: &str) -> String {
    format!("dead/{id}")
}

pub const POLICY: &str = "policy";
/// Waivers whose expiry has not been announced.
pub const EXPIRING: &str = "expiring/";

pub fn evidence(tenant: &str, piece: &str) -> String {
    format!("{EVIDENCE}{tenant}/{piece}")
}

/// The prefixes of every tenant's entries.
pub const SCANS: &str = "scan/";
pub const REQUESTS: &str = "request/";
pub const EVIDENCE: &str = "evidence/";
