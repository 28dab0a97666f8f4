//! The retention class of each scan: the longest among those of the names that it was ever asked for by.

use crate::config::Retention;
use crate::replay::cursors::Cursors;
use anyhow::Result;
use proofline_core::Log;
use proofline_schemas::events::ScanPlanned;
use proofline_schemas::{ScanId, Timestamp};
use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Short,
    Default,
    Compliance,
}

pub struct Classes<'a> {
    retention: &'a Retention,
    /// With the longest time among its classes, since nothing makes one class outlast another.
    scans: BTreeMap<ScanId, (Class, u32)>,
}

impl<'a> Classes<'a> {
    pub fn of_scans(log: &dyn Log, retention: &'a Retention) -> Result<Self> {
        let mut scans = BTreeMap::<_, (Class, u32)>::new();
        Cursors::default().visit_event(log, "ScanPlanned", |record| {
            let Ok(planned) = record.decode::<ScanPlanned>() else { return Ok(()) };
            let matches = |globs: &[String]| globs.iter().any(|glob| matches(glob, &planned.body.asked.reference));
            let (class, days) = match (matches(&retention.compliance), matches(&retention.short)) {
                (true, _) => (Class::Compliance, retention.compliance_days),
                (false, true) => (Class::Short, retention.short_days),
                (false, false) => (Class::Default, retention.default_days),
            };
            let known = scans.entry(planned.body.subject.scan_id).or_insert((class, days));
            *known = (known.0.max(class), known.1.max(days));
            Ok(())
        })?;
        Ok(Self { retention, scans })
    }

    pub fn has_expired(&self, scan: ScanId, since: Timestamp, now: Timestamp) -> bool {
        let days = self.scans.get(&scan).map_or(self.retention.default_days, |(_, days)| *days);
        since.0 + Retention::DAY * i64::from(days) < now.0
    }

    pub fn keeps_layers(&self, scan: ScanId) -> bool {
        self.scans.get(&scan).is_some_and(|(class, _)| *class == Class::Compliance)
    }
}

/// `*` spans slashes here: a pattern that missed `prod/team/app` would cost its proofs.
fn matches(glob: &str, reference: &str) -> bool {
    fast_glob::glob_match(glob.replace('/', "\u{1}"), reference.replace('/', "\u{1}"))
}
