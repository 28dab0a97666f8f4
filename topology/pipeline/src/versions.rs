//! The version of everything that analyses an image.

use proofline_languages::ANALYSERS;
use std::collections::BTreeMap;

#[derive(PartialEq, Eq)]
struct Version {
    name: &'static str,
    number: i32,
}

/// Released manifests do not list it, and listing it would change every scan id. Any later version is listed.
const IMPLIED: Version = Version { name: "native", number: 2 };

/// The versions that go into every scan id and manifest.
pub fn analyzer_versions() -> BTreeMap<String, i32> {
    let listed = all_versions().into_iter().filter(|version| *version != IMPLIED);
    listed.map(|version| (version.name.to_owned(), version.number)).collect()
}

fn all_versions() -> Vec<Version> {
    let mut versions = vec![
        Version { name: "extract", number: proofline_extract::VERSION },
        Version { name: "entropy", number: proofline_entropy::VERSION },
        Version { name: "graph", number: proofline_graph::VERSION },
    ];
    for analyzer in proofline_extract::analyzers::ALL {
        versions.push(Version { name: analyzer.name, number: analyzer.version });
    }
    for analyser in ANALYSERS {
        versions.push(Version { name: analyser.name, number: analyser.version as i32 });
    }
    versions
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn no_version_hides_another_of_the_same_name() {
        let mut names = BTreeSet::new();
        for Version { name, .. } in all_versions() {
            assert!(names.insert(name), "two analyzers are called {name}, so a manifest would record only one");
        }
    }
}
