//! apk's database of installed packages, in Alpine and Wolfi.

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer {
    name: "apk",
    version: 1,
    wants: |path, _| matches!(path, "/lib/apk/db/installed" | "/usr/lib/apk/db/installed"),
    analyze,
};

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let text = candidate.text()?;
    let lines: Vec<_> = text.lines().collect();
    Ok(lines.split(|line| line.trim().is_empty()).filter(|record| !record.is_empty()).map(read_record).collect())
}

fn read_record(lines: &[&str]) -> Fact {
    let mut found = InstalledPackage::from(Package::new(Ecosystem::Apk, "", ""));
    let mut directory = "";
    // A name may carry a version constraint, and `!name` is a conflict.
    let names = |list: &str| {
        let wanted = list.split_whitespace().filter(|name| !name.starts_with('!'));
        wanted.filter_map(|name| name.split(['=', '<', '>', '~']).next()).map(String::from).collect()
    };
    for (key, value) in lines.iter().filter_map(|line| line.split_once(':')) {
        match key {
            "P" => found.package.name = value.into(),
            "V" => found.package.version = value.into(),
            "A" => found.package.architecture = Some(value.into()),
            "o" => found.package.source_name = Some(value.into()),
            "L" if !value.is_empty() => found.package.licenses = vec![value.into()],
            "D" => found.requires = names(value),
            "p" => found.provides = names(value),
            "F" => directory = value,
            "R" => found.files.push(proofline_image::tree::normalize(&format!("{directory}/{value}"))),
            _ => {}
        }
    }
    if found.package.name.is_empty() {
        return Fact::Unreadable("a record has no P line".into());
    }
    found.package.source_name.take_if(|origin| origin.is_empty() || *origin == found.package.name);
    Fact::Installed(Box::new(found))
}

#[cfg(test)]
mod tests {
    use super::super::tests::facts_of;
    use super::*;

    #[test]
    fn a_record_gives_its_origin_files_and_relations() {
        let database = "P:libssl3\nV:3.1.4-r5\no:openssl\nL:Apache-2.0\nD:so:libc.so.1 musl>=1.2 !old\np:so:libssl.so.3=3\n\
                        F:lib\nR:libssl.so.3\nF:usr/lib\nR:x\n\nV:1\n";
        let package = Package {
            source_name: Some("openssl".into()),
            licenses: vec!["Apache-2.0".into()],
            ..Package::new(Ecosystem::Apk, "libssl3", "3.1.4-r5")
        };
        let expected = InstalledPackage {
            files: vec!["/lib/libssl.so.3".into(), "/usr/lib/x".into()],
            requires: vec!["so:libc.so.1".into(), "musl".into()],
            provides: vec!["so:libssl.so.3".into()],
            ..package.into()
        };
        let facts = facts_of("lib/apk/db/installed", database);
        assert_eq!(facts, [Fact::Installed(Box::new(expected)), Fact::Unreadable("a record has no P line".into())]);
    }
}
