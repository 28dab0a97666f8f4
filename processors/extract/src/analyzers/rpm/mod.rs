//! rpm's database in its three formats, and the manifest that Azure Linux's distroless images keep in its place.
//!
//! Each format is only a container of package headers, and reading one takes a page of code. That spares linking SQLite
//! and Berkeley DB and handing them a stranger's file.

mod berkeley;
mod header;
mod ndb;
mod sqlite;

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer { name: "rpm", version: 1, wants, analyze };

const DIRECTORIES: [&str; 3] = ["/var/lib/rpm", "/usr/lib/sysimage/rpm", "/usr/share/rpm"];
const DATABASES: [&str; 4] = ["rpmdb.sqlite", "rpmdb.sqlite-wal", "Packages", "Packages.db"];
const MANIFEST: &str = "/var/lib/rpmmanifest/container-manifest-2";

fn wants(path: &str, file: &FileEntry) -> bool {
    let is_database = |(directory, name)| DATABASES.contains(&name) && DIRECTORIES.contains(&directory);
    file.size > 0 && (path == MANIFEST || path.rsplit_once('/').is_some_and(is_database))
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    if candidate.path == MANIFEST {
        return Ok(candidate.text()?.lines().filter(|line| !line.trim().is_empty()).filter_map(manifest_row).collect());
    }
    if candidate.name().ends_with("-wal") {
        return Err(
            "it holds changes that were never merged into the database; run `rpmdb --rebuilddb` in the image's build"
                .into(),
        );
    }
    let bytes = candidate.bytes()?;
    let headers = match bytes.get(..4) {
        Some(b"SQLi") => sqlite::headers(&bytes),
        Some(b"RpmP") => ndb::headers(&bytes),
        _ => berkeley::headers(&bytes),
    };
    let headers = headers.ok_or("it is damaged, or is not an rpm database in SQLite, ndb or Berkeley DB format")?;
    Ok(headers.iter().filter_map(|blob| fact(header::read(blob), "a package's header is damaged")).collect())
}

/// Signing keys are kept as if they were packages.
fn fact(found: Option<InstalledPackage>, fault: &str) -> Option<Fact> {
    match found {
        Some(found) if found.package.name == "gpg-pubkey" => None,
        Some(found) => Some(found.into()),
        None => Some(Fact::Unreadable(fault.into())),
    }
}

fn manifest_row(row: &str) -> Option<Fact> {
    let found = match row.split('\t').collect::<Vec<_>>()[..] {
        [name, version, _, _, _, _, _, architecture, epoch, source] => {
            Some(header::package(name, epoch.parse().ok(), version, Some(architecture), Some(source)).into())
        }
        _ => None,
    };
    fact(found, "a row does not have ten columns")
}
