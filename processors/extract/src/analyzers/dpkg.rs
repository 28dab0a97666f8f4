//! dpkg's status file and file lists, and the `status.d` of distroless images.

use super::fields::{Paragraph, paragraphs};
use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer { name: "dpkg", version: 1, wants, analyze };

const ADMIN_DIRECTORY: &str = "/var/lib/dpkg/";

enum Role<'a> {
    Status,
    /// Paths, one a line.
    List(&'a str),
    /// A checksum and a path on each line. Distroless has no other list.
    Checksums(&'a str),
}

fn role(path: &str) -> Option<Role<'_>> {
    match path.strip_prefix(ADMIN_DIRECTORY)?.split_once('/') {
        None if path.ends_with("/status") => Some(Role::Status),
        Some(("info", name)) => name.strip_suffix(".list").map(Role::List),
        Some(("status.d", name)) => match name.strip_suffix(".md5sums") {
            Some(owner) => Some(Role::Checksums(owner)),
            None => Some(Role::Status),
        },
        _ => None,
    }
}

fn wants(path: &str, _: &FileEntry) -> bool {
    role(path).is_some()
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let text = candidate.text()?;
    let owned = |owner: &str, paths| vec![Fact::OwnedFiles { owner: owner.to_owned(), paths }];
    Ok(match role(candidate.path) {
        Some(Role::List(owner)) => {
            owned(owner, text.lines().filter(|line| line.starts_with('/')).map(Into::into).collect())
        }
        Some(Role::Checksums(owner)) => {
            let rows = text.lines().filter_map(|line| line.split_once("  "));
            owned(owner, rows.map(|(_checksum, path)| format!("/{path}")).collect())
        }
        _ => paragraphs(&text).filter_map(|stanza| read_stanza(&stanza)).collect(),
    })
}

fn read_stanza(stanza: &Paragraph) -> Option<Fact> {
    let field = |name| stanza.get(name);
    let Some(name) = field("Package") else { return Some(Fact::Unreadable("a paragraph has no Package field".into())) };
    // In every other state the package's files are on disk. Distroless has no Status at all.
    let state = field("Status").and_then(|status| status.split_whitespace().nth(2));
    if matches!(state, Some("not-installed" | "config-files")) {
        return None;
    }
    let mut package = Package::new(Ecosystem::Deb, name, field("Version").unwrap_or_default());
    package.architecture = field("Architecture").map(Into::into);
    if let Some(source) = field("Source") {
        let (source_name, version) = source.split_once('(').unwrap_or((source, ""));
        let version = version.trim_end_matches(')').trim();
        let source_name = source_name.trim();
        if source_name != name {
            package.source_name = Some(source_name.to_owned());
        }
        if !version.is_empty() && version != package.version {
            package.source_version = Some(version.to_owned());
        }
    }
    let names = |fields: &[&'static str]| {
        let relations = fields.iter().filter_map(|name| field(name)).flat_map(|list| list.split([',', '|']));
        relations.filter_map(|relation| relation.trim().split([' ', '(', ':']).next()).map(String::from).collect()
    };
    let requires = names(&["Pre-Depends", "Depends"]);
    let provides = names(&["Provides"]);
    Some(Fact::Installed(Box::new(InstalledPackage { requires, provides, ..package.into() })))
}

#[cfg(test)]
mod tests {
    use super::super::tests::{facts_of, installed};
    use super::*;

    #[test]
    fn the_third_word_of_status_decides() {
        let stanza = |name, status| format!("Package: {name}\nStatus: {status}\nVersion: 1\n\n");
        let states = [
            ("a", "hold ok installed"),
            ("b", "install ok config-files"),
            ("c", "deinstall ok installed"),
            ("d", "install ok unpacked"),
            ("e", "purge ok not-installed"),
        ];
        let status: String = states.iter().map(|(name, status)| stanza(name, status)).collect();
        let names: Vec<_> =
            installed(facts_of("var/lib/dpkg/status", status)).into_iter().map(|found| found.package.name).collect();
        assert_eq!(names, ["a", "c", "d"]);
    }

    #[test]
    fn the_source_package_and_epochs_are_kept_whatever_the_line_endings() {
        let status = "Package: bsdutils\nSource: util-linux (2.38.1-5)\nVersion: 1:2.38.1-5+b1\nArchitecture: amd64\n\
                      Description: text\n Package: not a field\nDepends: libc6 (>= 2.34),\n a | b:any\n";
        let package = Package {
            architecture: Some("amd64".into()),
            source_name: Some("util-linux".into()),
            source_version: Some("2.38.1-5".into()),
            ..Package::new(Ecosystem::Deb, "bsdutils", "1:2.38.1-5+b1")
        };
        let expected = [InstalledPackage { requires: ["libc6", "a", "b"].map(Into::into).into(), ..package.into() }];
        assert_eq!(installed(facts_of("var/lib/dpkg/status.d/bsdutils", status)), expected);
        assert_eq!(installed(facts_of("var/lib/dpkg/status", status.replace('\n', "\r\n"))), expected);
    }

    #[test]
    fn both_kinds_of_file_list_name_their_owner() {
        let expected = |owner: &str| [Fact::OwnedFiles { owner: owner.into(), paths: vec!["/lib/a b.so".into()] }];
        assert_eq!(facts_of("var/lib/dpkg/info/zlib1g:amd64.list", "/lib/a b.so\n"), expected("zlib1g:amd64"));
        assert_eq!(facts_of("var/lib/dpkg/status.d/zlib1g.md5sums", "d41d8c  lib/a b.so\n"), expected("zlib1g"));
    }

    #[test]
    fn a_status_file_of_noise_is_unreadable_and_not_empty() {
        assert!(matches!(facts_of("var/lib/dpkg/status", [0xfe; 99])[..], [Fact::Unreadable(_)]));
    }
}
