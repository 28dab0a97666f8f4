//! CVSS 2, 3 and 4 vectors.

use proofline_schemas::Score;

const BASE_METRICS_2: &[&str] = &["AV", "AC", "Au", "C", "I", "A"];
const BASE_METRICS_3: &[&str] = &["CVSS", "AV", "AC", "PR", "UI", "S", "C", "I", "A"];

/// The base score, from 0 to 10. Version 4 defines a single score, which every metric in the vector feeds.
pub fn score(vector: &str) -> Option<Score> {
    let vector = vector.trim().trim_matches(['(', ')', '/']);
    let scored = match edition(vector) {
        "2.0" => only(BASE_METRICS_2, vector)?,
        "3.0" | "3.1" => only(BASE_METRICS_3, vector)?,
        _ => vector.to_owned(),
    };
    let tenths = (scored.parse::<cvss::Cvss>().ok()?.score() * 10.0).round() as i64;
    Some(Score::hundredths(tenths * 10))
}

/// `None` if a metric is missing, since the parser would score that as harmless.
fn only(names: &[&str], vector: &str) -> Option<String> {
    let metric = |name: &&str| vector.split('/').find(|metric| metric.split(':').next() == Some(name));
    Some(names.iter().map(metric).collect::<Option<Vec<_>>>()?.join("/"))
}

/// Orders vectors by the version of the standard. Version 2 has no prefix.
pub(crate) fn edition(vector: &str) -> &str {
    vector.strip_prefix("CVSS:").and_then(|rest| rest.get(..3)).unwrap_or("2.0")
}
