//! Which distribution an image is.

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::Distribution;
use proofline_schemas::layer::Fact;

/// `/etc/os-release` is usually a link, and the tree decides later which file it leads to.
pub const ANALYZER: Analyzer =
    Analyzer { name: "os-release", version: 1, wants: |path, _| path.ends_with("/os-release"), analyze };

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let text = candidate.text()?;
    let value = |key: &str| {
        let value = text.lines().rev().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix('='))?;
        let value = value.trim_matches(['"', '\'']);
        if value.is_empty() { None } else { Some(value.to_owned()) }
    };
    let id = value("ID").ok_or(Problem::Unreadable("it has no ID line".into()))?.to_ascii_lowercase();
    let version = value("VERSION_ID");
    let codename = value("VERSION_CODENAME");
    let name = value("PRETTY_NAME");
    Ok(vec![Fact::Distribution(Distribution { id, version, codename, name })])
}

#[cfg(test)]
mod tests {
    use super::super::tests::facts_of;
    use super::*;

    #[test]
    fn quotes_comments_and_line_endings_do_not_matter() {
        let facts =
            facts_of("usr/lib/os-release", "\u{feff}ID='Debian'\r\n# ID=other\r\nID_LIKE=x\r\nVERSION_ID=\"12\"\r\n");
        let expected = Distribution { id: "debian".into(), version: Some("12".into()), ..Default::default() };
        assert_eq!(facts, [Fact::Distribution(expected)]);
    }
}
