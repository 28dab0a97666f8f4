//! CVSS 2, 3 and 4 vectors.

use proofline_schemas::Score;

const BASE_METRICS: &[&str] = &["AV", "AC", "Au", "PR", "UI", "S", "C", "I", "A"];

/// The base score, from 0 to 10. Version 4 defines a single score, which every metric in the vector feeds.
pub fn score(vector: &str) -> Option<Score> {
    let vector = vector.trim().trim_matches(['(', ')', '/']);
    let vector = vector.strip_prefix("CVSS:2.0/").unwrap_or(vector);
    let is_scored = |metric: &&str| {
        let name = metric.split(':').next().unwrap_or_default();
        vector.starts_with("CVSS:4") || name == "CVSS" || BASE_METRICS.contains(&name)
    };
    let scored = vector.split('/').filter(is_scored).collect::<Vec<_>>().join("/");
    // The parser slices by byte.
    let parsed: polycvss::Vector = Some(scored).filter(|text| text.is_ascii() && text.len() > 9)?.parse().ok()?;
    let tenths = (f64::from(polycvss::Score::from(parsed)) * 10.0).round() as i64;
    Some(Score::hundredths(tenths * 10))
}

/// Orders vectors by the version of the standard. Version 2 has no prefix.
pub(crate) fn edition(vector: &str) -> &str {
    vector.strip_prefix("CVSS:").and_then(|rest| rest.get(..3)).unwrap_or("2.0")
}
