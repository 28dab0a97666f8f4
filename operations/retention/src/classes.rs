//! The retention class of each scan: the longest among those of the names that it was ever asked for by.

use crate::settings::{RetentionSettings, SECONDS_PER_DAY};
use anyhow::Result;
use proofline_core::{Cursors, Log};
use proofline_schemas::events::{Event, ScanPlanned};
use proofline_schemas::{ScanId, Timestamp};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Class {
    days: u32,
    /// Only the compliance class does.
    keeps_layers: bool,
}

impl Class {
    fn of_reference(settings: &RetentionSettings, reference: &str) -> Self {
        if any_matches(&settings.compliance, reference) {
            Self { days: settings.compliance_days, keeps_layers: true }
        } else if any_matches(&settings.short, reference) {
            Self { days: settings.short_days, keeps_layers: false }
        } else {
            Self { days: settings.default_days, keeps_layers: false }
        }
    }
}

pub struct Classes {
    default_days: u32,
    scans: BTreeMap<ScanId, Class>,
}

impl Classes {
    pub fn of_scans(log: &dyn Log, settings: &RetentionSettings) -> Result<Self> {
        let mut scans = BTreeMap::new();
        Cursors::default().visit_event(log, ScanPlanned::NAME, |record| {
            if let Ok(planned) = record.decode::<ScanPlanned>() {
                let class = Class::of_reference(settings, &planned.body.asked.reference);
                let longest: &mut Class = scans.entry(planned.body.subject.scan_id).or_insert(class);
                // The settings may give any class the most days.
                longest.days = longest.days.max(class.days);
                longest.keeps_layers |= class.keeps_layers;
            }
            anyhow::Ok(())
        })?;
        Ok(Self { default_days: settings.default_days, scans })
    }

    pub fn has_expired(&self, scan: ScanId, since: Timestamp, now: Timestamp) -> bool {
        let days = self.scans.get(&scan).map_or(self.default_days, |class| class.days);
        since.0 + SECONDS_PER_DAY * i64::from(days) < now.0
    }

    pub fn keeps_layers(&self, scan: ScanId) -> bool {
        self.scans.get(&scan).is_some_and(|class| class.keeps_layers)
    }
}

/// `*` spans slashes here: a pattern that missed `prod/team/app` would cost its proofs.
fn any_matches(globs: &[String], reference: &str) -> bool {
    let hide_slashes = |text: &str| text.replace('/', "\u{1}");
    globs.iter().any(|glob| fast_glob::glob_match(hide_slashes(glob), hide_slashes(reference)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compliance_outranks_short_and_a_star_spans_slashes() {
        let settings = serde_json::from_str(r#"{"compliance": ["prod/*"], "short": ["*:pr-*"]}"#).unwrap();
        let class = |reference| Class::of_reference(&settings, reference);
        assert_eq!(class("prod/team/app:pr-1"), Class { days: 2557, keeps_layers: true });
        assert_eq!(class("test/app:pr-1"), Class { days: 7, keeps_layers: false });
        assert_eq!(class("test/app:1"), Class { days: 400, keeps_layers: false });
    }
}
