//! The `[feeds]` table of the config file.

use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FeedSettings {
    pub osv_url: String,
    pub epss_url: String,
    pub kev_url: String,
    /// A report warns of a feed whose data is older.
    pub stale_days: i64,
}

impl Default for FeedSettings {
    fn default() -> Self {
        let url = |variable, standard: &str| std::env::var(variable).unwrap_or(standard.to_owned());
        Self {
            osv_url: url("PROOFLINE_OSV_URL", "https://storage.googleapis.com/osv-vulnerabilities"),
            epss_url: url("PROOFLINE_EPSS_URL", "https://epss.empiricalsecurity.com/epss_scores-current.csv.gz"),
            kev_url: url(
                "PROOFLINE_KEV_URL",
                "https://www.cisa.gov/sites/default/files/feeds/known_exploited_vulnerabilities.json",
            ),
            stale_days: 14,
        }
    }
}
