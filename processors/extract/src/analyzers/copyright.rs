//! The licences of Debian packages, which dpkg's database leaves out.

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::layer::Fact;
use std::collections::BTreeSet;

pub const ANALYZER: Analyzer = Analyzer {
    name: "debian-copyright",
    version: 1,
    wants: |path, _| path.starts_with("/usr/share/doc/") && path.ends_with("/copyright"),
    analyze,
};

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let text = candidate.text()?;
    let is_name = |name: &&str| !name.is_empty() && !name.contains(char::is_whitespace);
    let stated = text.lines().filter_map(|line| line.strip_prefix("License:"));
    let alternatives = stated
        .flat_map(|line| line.split(','))
        .flat_map(|part| part.split(" or "))
        .flat_map(|part| part.split(" and "));
    let mut names: BTreeSet<_> =
        alternatives.filter_map(|name| name.split(" with ").next()).map(str::trim).filter(is_name).collect();
    // A file that is not machine-readable still points at the common licences.
    if names.is_empty() {
        let cited = text.split("/usr/share/common-licenses/").skip(1);
        let cited =
            cited.filter_map(|rest| rest.split(|c: char| !c.is_ascii_alphanumeric() && !"-.+".contains(c)).next());
        names.extend(cited.map(|name| name.trim_end_matches('.')).filter(is_name));
    }
    if names.is_empty() {
        return Ok(Vec::new());
    }
    Ok(vec![Fact::Licenses(names.into_iter().map(Into::into).collect())])
}
