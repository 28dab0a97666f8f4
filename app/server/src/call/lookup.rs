//! The scan that a caller means. Another tenant's is as absent as one that never was, and no text is taken for a path.

use super::Call;
use crate::problem::{Answer, Problem};
use proofline_schemas::catalog::ScanSummary;
use proofline_service::Revision;
use proofline_service::lookup::find_in_catalog;

pub fn no_such_scan(text: &str) -> String {
    format!("no finished scan matches {text:?}")
}

impl Call<'_> {
    pub fn find_scan(&self, text: &str) -> anyhow::Result<Option<ScanSummary>> {
        let scans_of_image = || match text.parse() {
            Ok(digest) => Ok(self.server.fleet.snapshot(&self.instance)?.scans_of_image(digest)),
            Err(_) => Ok(Vec::new()),
        };
        find_in_catalog(self.instance.catalog()?, text, &scans_of_image)
    }

    pub fn scan(&self, text: &str) -> Answer<ScanSummary> {
        let found = self.find_scan(text).map_err(Problem::of_input)?;
        found.ok_or_else(|| Problem::not_found(no_such_scan(text)))
    }

    /// The latest, unless `number` names another.
    pub fn revision(&self, text: &str, number: Option<i32>) -> Answer<Revision<'_>> {
        let scan = self.scan(text)?;
        let number = self.revision_number(&scan, number)?;
        Ok(Revision::load(&self.instance, scan, Some(number))?)
    }

    /// Refuses a number that the scan has no revision for.
    pub fn revision_number(&self, scan: &ScanSummary, number: Option<i32>) -> Answer<i32> {
        let latest = scan.revision;
        let number = number.unwrap_or(latest);
        if !(1..=latest).contains(&number) {
            return Err(Problem::not_found(format!("the scan has revisions 1 to {latest}, and no revision {number}")));
        }
        Ok(number)
    }

    /// The scan that the path's `{id}` names.
    pub fn scan_in_path(&self) -> Answer<ScanSummary> {
        self.scan(self.parameter("id"))
    }

    pub fn revision_in_path(&self, number: Option<i32>) -> Answer<Revision<'_>> {
        self.revision(self.parameter("id"), number)
    }
}
